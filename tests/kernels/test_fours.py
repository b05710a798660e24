"""Products of sparse rows are right at every length and offset, for every kind of values."""

import numpy as np
import pytest

from hpcopt.kernels.intrinsics import pointer_to
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import Rows, add_entries, dot_entries


@kernel
def dot_then_add(rows, table, vector, first, last):
    add_entries(pointer_to(vector, 0), rows, np.uint64(first), np.uint64(last), 3.0)
    return dot_entries(table, 1, rows, np.uint64(first), np.uint64(last))


@pytest.mark.parametrize("kind", ["float64", "float32", "ones"])
def test_rows_of_every_length_match_numpy(kind):
    rng = np.random.default_rng(0)
    indices, table = rng.permutation(70_000)[:24].astype(np.uint32), rng.standard_normal((70_000, 3))
    ones = np.lib.stride_tricks.as_strided(np.ones(1), (24,), (0,))
    values = ones if kind == "ones" else rng.standard_normal(24).astype(kind)
    rows = Rows(np.zeros(1, np.uint64), indices, values, np.zeros(0), np.zeros(0))
    for first in range(4):
        for last in range(first, 25):
            own, vector, expected = values[first:last].astype(float), table[:, 0].copy(), table[:, 0].copy()
            expected[indices[first:last]] += 3 * own
            found = dot_then_add(rows, table, vector, first, last)
            assert found == pytest.approx(own @ table[indices[first:last], 1], abs=1e-14)
            np.testing.assert_allclose(vector, expected, rtol=0, atol=1e-14)
