"""Products of some sparse rows with a table of weights, or with their slopes.

One class has loops of its own: on short rows, loops over the classes would take most of the time.
"""

from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import keep_loop_plain, pointer_to
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.rows import (
    Rows,
    View,
    add,
    add_entries,
    add_slopes,
    dot_vector,
    prefetch_state,
    segment,
)
from hpcopt.problems.loss import LossCall

_BLOCK_ROWS = 32
_ONE, _TWO = np.uint64(1), np.uint64(2)


@kernel
def row_margins(rows: Rows, point: View, first: int, last: int, margins: Array) -> None:
    _margins(rows, point, first, last, margins)


@kernel
def add_correlations(rows: Rows, sums: View, first: int, last: int, slopes: Array) -> None:
    _correlate(rows, sums, first, last, slopes)


@kernel
def evaluate_rows(
    rows: Rows,
    loss: LossCall,
    point: View,
    sums: View,
    gradient: bool,
    first: int,
    last: int,
    margins: Array,
    slopes: Array,
) -> float:
    """Return the rows' weighted loss. A `point` without features needs margins that are 0 already."""
    total = 0.0
    # Three loops over a block that stays in the cache, so that the loss takes vector instructions.
    for start in range(first, last, _BLOCK_ROWS):
        end = min(start + _BLOCK_ROWS, last)
        if point.hot.size:
            _margins(rows, point, start, end, margins)
        for i in range(start, end if rows.offsets.size else start):
            margins[i, 0] += rows.offsets[i]
        total += loss.over_rows(rows.targets, rows.weights, margins, slopes, start, end)
        if gradient:
            _correlate(rows, sums, start, end, slopes)
    return total


@kernel
def total_loss(rows: Rows, loss: LossCall, point: View, first: int, last: int, margins: Array, slopes: Array) -> float:
    """The same without a gradient. The margins and slopes are room for some of the rows."""
    total = 0.0
    for start in range(first, last, len(margins)):
        end = min(start + len(margins), last)
        block = Rows(
            rows.bounds[2 * start :],
            rows.indices,
            rows.values,
            rows.targets[start:],
            rows.weights[start:],
            rows.offsets[start:],
        )
        if not point.hot.size:
            margins.fill(0.0)
        total += evaluate_rows(block, loss, point, point, False, 0, end - start, margins, slopes)
    return total


@kernel
def add_squares(rows: Rows, sums: View, first: int, last: int, factors: Array) -> None:
    for i in range(first, last):
        prefetch_state(rows, sums, i + 2)
        factor = rows.weights[i] * factors[i]
        for part in range(2):
            table, start, end, atomic = segment(rows, sums, i, part)
            for p in range(start, end):
                add(table, rows.indices[p], 0, factor * rows.values[p] * rows.values[p], atomic)


@inline
def _margins(rows: Rows, point: View, first: int, last: int, margins: Array) -> None:
    """The point's two tables are one. For one class, an empty cold one stands for zeros."""
    if margins.shape[1] == 1:
        weights, out = pointer_to(point.hot, (0, 0)), pointer_to(margins, (0, 0))
        parts = _TWO if point.cold.size else _ONE
        for i in range(np.uint64(first), np.uint64(last)):
            prefetch_state(rows, point, np.int64(i) + 2)
            out[i] = dot_vector(weights, rows, rows.bounds[_TWO * i], rows.bounds[_TWO * i + parts])
        return
    for row in range(first, last):
        prefetch_state(rows, point, row + 2)
        for column in range(0, margins.shape[1], 4):
            _four_margins(rows, point.cold, np.uint64(row), column, margins)


@inline
def _four_margins(rows: Rows, weights: Array, i: Any, column: int, margins: Array) -> None:
    """Sums in registers do not wait for memory. Past the last class, it is taken again."""
    last = margins.shape[1] - 1
    places = (
        np.uint64(column),
        np.uint64(min(column + 1, last)),
        np.uint64(min(column + 2, last)),
        np.uint64(min(column + 3, last)),
    )
    a = b = c = d = 0.0
    for p in range(rows.bounds[_TWO * i], rows.bounds[_TWO * (i + _ONE)]):
        keep_loop_plain()
        line, value = pointer_to(weights, (rows.indices[p], 0)), rows.values[p]
        a += value * line[places[0]]
        b += value * line[places[1]]
        c += value * line[places[2]]
        d += value * line[places[3]]
    margins[i, places[0]], margins[i, places[1]], margins[i, places[2]], margins[i, places[3]] = a, b, c, d


@inline
def _correlate(rows: Rows, sums: View, first: int, last: int, slopes: Array) -> None:
    """Unless they are shared, the two tables of `sums` are one."""
    if slopes.shape[1] == 1 and not sums.shared:
        table = pointer_to(sums.cold, (0, 0))
        for i in range(np.uint64(first), np.uint64(last)):
            prefetch_state(rows, sums, np.int64(i) + 2)
            scale = rows.weights[i] * slopes[i, 0]
            if scale != 0:
                add_entries(table, rows, rows.bounds[_TWO * i], rows.bounds[_TWO * (i + _ONE)], scale)
        return
    for row in range(first, last):
        prefetch_state(rows, sums, row + 2)
        for c in range(sums.slopes.size):
            keep_loop_plain()
            sums.slopes[c] = slopes[row, c]
        add_slopes(rows, sums, row, 0, rows.weights[row])
