"""The copy of the rows, against NumPy."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from hpcopt.problems.mixing import Waves
from hpcopt.problems.renumber import copy_rows
from hpcopt.team import Team
from tests.support.launch import run


def check_copy(given, wanted, reserved, hot):
    rng, features = np.random.default_rng(hot), 50
    columns = [rng.permutation(features)[:length] for length in rng.integers(0, 23, 300)]
    indptr, numbers = np.cumsum([0, *map(len, columns)]), rng.permutation(features).astype(np.uint32) + reserved
    old = np.concatenate(columns).astype(np.uint32), rng.standard_normal(indptr[-1]).astype(given)
    shard = SimpleNamespace(indptr=indptr, indices=old[0], values=old[1], rows=len(columns), disposable=False)
    waves = Waves(len(columns), sum(map(len, columns)), True)
    bounds, indices, values, norms = copy_rows(shard, waves, Team(1), numbers, hot, reserved, np.dtype(wanted))
    for i, row in enumerate(waves.order):
        own = slice(*indptr[row : row + 2])
        expected = dict(zip(numbers[old[0][own]], old[1][own].astype(wanted), strict=True))
        start, middle, end = bounds[2 * i : 2 * i + 3].tolist()
        assert not indices[start : start + reserved].any() and end - start == reserved + len(expected)
        for part, found in enumerate((slice(start + reserved, middle), slice(middle, end))):
            share = {j: value for j, value in expected.items() if (j >= hot) == part}
            assert dict(zip(indices[found], values[found], strict=True)) == share
            assert norms[i, part] == pytest.approx(sum(float(value) ** 2 for value in share.values()), rel=1e-14)


@pytest.mark.parametrize(("given", "wanted"), ["dd", "ff", "fd", "df"])
def test_rows_keep_their_entries_with_the_hot_ones_first(given, wanted):
    for reserved, hot in ((0, 0), (0, 20), (1, 9), (1, 51)):
        check_copy(given, wanted, reserved, hot)


def test_so_they_do_on_a_processor_without_permutations(monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "")
    run([sys.executable, "-c", f"from {__name__} import check_copy; check_copy('d', 'd', 1, 20)"], timeout=120)
