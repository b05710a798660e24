"""Text becomes exactly the float64 that Python makes of it."""

from decimal import Decimal, localcontext

import numpy as np
import pytest

from hpcopt.datasets.text.libsvm import LibsvmSource
from tests.datasets.reference import read, write

HARD = """0 -0 -0.0 1. .5 +.5e+1 1E5 00012.5000 0e999 1e22 1e23 8.41e21 9007199254740992 9007199254740993
9007199254740993.0000000000000000001 18446744073709551615 18446744073709551616 1.7976931348623157e308
2.2250738585072014e-308 2.2250738585072011e-308 4.9e-324 2.4703282292062327e-324 2.4703282292062328e-324 1e-400
0.000000000000000000000000000000123456789012345678 0.49999999999999999999 0.50000000000000000001 1e000000001
123456789012345678901234567890 7.3177701707893310e+15 0.1000000000000000055511151231257827021181583404541015625"""


def assert_read_exactly(folder, texts):
    shard = read(write(folder, "".join(f"1 1:{text}\n" for text in texts)))
    expected = np.array([float(text) for text in texts])
    wrong = np.flatnonzero(shard.values.view(np.int64) != expected.view(np.int64))
    assert not wrong.size, texts[wrong[0]]


def random_doubles(count):
    values = np.random.default_rng(1).integers(0, 2**64, count, np.uint64).view(np.float64)
    return values[np.abs(values) < 1e308].tolist()


def test_hard_cases(tmp_path):
    assert_read_exactly(tmp_path, HARD.split())


@pytest.mark.parametrize("style", ["{!r}", "{:.6g}", "{:.16g}", "{:.18e}", "{:.25e}"])
def test_every_exponent(tmp_path, style):
    assert_read_exactly(tmp_path, [style.format(value) for value in random_doubles(20_000)])


def test_next_to_halfway_between_two_doubles(tmp_path):
    with localcontext(prec=800):
        middles = [(Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2 for x in random_doubles(2000)]
        assert_read_exactly(tmp_path, [f"{middle:.{digits}e}" for middle in middles for digits in (16, 17, 18, 19, 40)])


def test_usual_numbers_never_need_python(tmp_path, monkeypatch):
    monkeypatch.delattr(LibsvmSource, "parse_line")
    values = (np.random.default_rng(2).normal(size=5000) * 10.0 ** np.arange(-10, 10).repeat(250)).tolist()
    styles = ["{!r}", "{:.17g}", "{:.18e}", "{:f}", "{:.22f}"]
    assert_read_exactly(tmp_path, [style.format(value) for value in [0.5, 1.0, *values] for style in styles])
