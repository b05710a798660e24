"""A sparse row's outer product with itself."""

from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import keep_loop_plain, pointer_to
from hpcopt.kernels.jit import inline
from hpcopt.kernels.rows import Rows, four_at, four_values, value_at

_FOUR = np.uint64(4)


@inline
def add_pairs(half: Array, rows: Rows, start: Any, end: Any, factor: float) -> None:
    """Add each pair of these entries once, in either order, and half of each square. Positions are unsigned."""
    p = start + (end - start) % _FOUR
    for q in range(start, p):
        line, scaled = pointer_to(half, (rows.indices[q], 0)), factor * value_at(rows.values, q)
        for earlier in range(start, q):
            keep_loop_plain()
            line[rows.indices[earlier]] += scaled * value_at(rows.values, earlier)
        line[rows.indices[q]] += scaled * value_at(rows.values, q) / 2
    while p < end:
        _add_four_lines(half, rows, start, p, factor)
        p += _FOUR


@inline
def _add_four_lines(half: Array, rows: Rows, start: Any, p: Any, factor: float) -> None:
    """The four entries from p share the loads of the earlier ones, and one mispredicted end of the loop."""
    at, values = four_at(rows.indices, p), four_values(rows, p)
    a, b = pointer_to(half, (at[0], 0)), pointer_to(half, (at[1], 0))
    c, d = pointer_to(half, (at[2], 0)), pointer_to(half, (at[3], 0))
    s, t, u, v = factor * values[0], factor * values[1], factor * values[2], factor * values[3]
    for q in range(start, p):
        keep_loop_plain()
        j, value = rows.indices[q], value_at(rows.values, q)
        a[j], b[j], c[j], d[j] = a[j] + s * value, b[j] + t * value, c[j] + u * value, d[j] + v * value
    j, value = at[0], values[0]
    a[j], b[j], c[j], d[j] = a[j] + s * value / 2, b[j] + t * value, c[j] + u * value, d[j] + v * value
    j, value = at[1], values[1]
    b[j], c[j], d[j] = b[j] + t * value / 2, c[j] + u * value, d[j] + v * value
    j, value = at[2], values[2]
    c[j], d[j] = c[j] + u * value / 2, d[j] + v * value
    d[at[3]] += v * values[3] / 2
