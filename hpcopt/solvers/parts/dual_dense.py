"""The steps of `dual_step` for rows that hold all features.

Memory sets their pace. So that it is never idle, a row's product loads half of a later row, and its update the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.fours import add_products, new_sums, plus_products
from hpcopt.kernels.intrinsics import ahead_by, keep_loop_plain, pointer_to, prefetch
from hpcopt.kernels.jit import inline, struct
from hpcopt.kernels.rows import GAP_SEEN, LOSS_PAID, ROWS_AHEAD, Rows, View, four_at, row_at
from hpcopt.solvers.parts.dual_step import DualRule, lines_of

_ENTRIES_AHEAD = 512


@struct
class DenseRule(NamedTuple):
    steps: DualRule  # for one class of plain weights, all of them hot

    def run(self, rows: Rows, view: View, order: Array, first: int, last: int) -> None:
        steps, width, own = self.steps, view.hot.size, pointer_to(view.hot, (0, 0))
        seen = pointer_to(steps.frozen if steps.frozen.size else view.hot, (0, 0))
        _, _, slope, margin = lines_of(steps.scratch, view.thread)
        ahead = min(_ENTRIES_AHEAD // width + 1, ROWS_AHEAD)
        gap = paid = 0.0
        for k in range(first, last):
            steps.prefetch_row(rows, row_at(order, k + ROWS_AHEAD))
            i, soon = np.uint64(order[np.uint64(k)]), row_at(order, k + ahead) * width
            start, slope[0] = np.int64(i) * width, steps.slopes[i, 0]
            margin[0], margin[1] = _dot(seen, rows.values, start, width, soon), steps.stiffness[i]
            if rows.offsets.size:
                margin[0] += rows.offsets[i]
            if steps.last_margins.size:
                steps.last_margins[i] = margin[0]
            target, share = pointer_to(rows.targets, i), pointer_to(rows.weights, i)
            if steps.tally:
                paid += steps.losses.over_pointers(target, share, margin, ahead_by(margin, 2), 1, 1)
            gap += steps.ascend.over_pointers(target, share, margin, slope, 1, 1)
            amount = steps.replace_slope(i, slope[0]) * (share[0] * steps.scale * steps.gain)
            if amount != 0:
                _add(own, amount, rows.values, start, width, soon + width // 2)
        view.totals[GAP_SEEN] += gap
        view.totals[LOSS_PAID] += paid


@inline
def _dot(weights: Any, values: Array, start: int, width: int, soon: int) -> float:
    a, b, c, d, j = new_sums(), new_sums(), new_sums(), new_sums(), 0
    while j + 16 <= width:
        keep_loop_plain()
        prefetch(values, soon + (j >> 1))
        add_products(a, four_at(weights, np.uint64(j)), values, start + j)
        add_products(b, four_at(weights, np.uint64(j + 4)), values, start + j + 4)
        add_products(c, four_at(weights, np.uint64(j + 8)), values, start + j + 8)
        add_products(d, four_at(weights, np.uint64(j + 12)), values, start + j + 12)
        j += 16
    prefetch(values, soon + (j >> 1))
    prefetch(values, soon + width - 1)
    while j + 4 <= width:
        keep_loop_plain()
        add_products(a, four_at(weights, np.uint64(j)), values, start + j)
        j += 4
    total = 0.0
    for k in range(j, width):
        keep_loop_plain()
        total += weights[k] * values[np.uint64(start + k)]
    for lane in range(4):
        total += (a[lane] + b[lane]) + (c[lane] + d[lane])
    return total


@inline
def _add(weights: Any, amount: float, values: Array, start: int, width: int, soon: int) -> None:
    j = 0
    while j + 16 <= width:
        keep_loop_plain()
        prefetch(values, soon + (j >> 1))
        for k in range(j, j + 16, 4):
            _add_four(ahead_by(weights, k), amount, values, start + k)
        j += 16
    prefetch(values, soon + (j >> 1))
    while j + 4 <= width:
        keep_loop_plain()
        _add_four(ahead_by(weights, j), amount, values, start + j)
        j += 4
    for k in range(j, width):
        keep_loop_plain()
        weights[k] += amount * values[np.uint64(start + k)]


@inline
def _add_four(w: Any, amount: float, values: Array, p: int) -> None:
    w[0], w[1], w[2], w[3] = plus_products(four_at(w, np.uint64(0)), (amount, amount, amount, amount), values, p)
