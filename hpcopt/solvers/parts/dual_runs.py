"""The steps of `dual_step` for an order that comes in long runs of neighbours, as it may under lag.

A batch is then a stretch of each of the rows' arrays, so nothing is gathered, and its loads can be spread evenly.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import ahead_by, keep_loop_plain, pointer_to, prefetch
from hpcopt.kernels.jit import inline, struct
from hpcopt.kernels.rows import GAP_SEEN, LOSS_PAID, STATE_AHEAD, Rows, View, prefetch_state, row_at
from hpcopt.solvers.parts.dual_step import LONGEST_BATCH, DualRule, lines_of, run_in_layout


@struct
class RunRule(NamedTuple):
    steps: DualRule  # for one class, and a batch that is a power of two

    def run(self, rows: Rows, view: View, order: Array, first: int, last: int) -> None:
        run_in_layout(self, self.steps, rows, view, order, first, last)

    def run_one_class(self, rows: Rows, view: View, order: Array, leader: int, last: int, layout: int) -> None:
        steps = self.steps
        _, _, amounts, margins = lines_of(steps.scratch, view.thread)
        while leader < last:
            top, size = np.uint64(order[leader]), _neighbours(order, leader, min(steps.batch, last - leader))
            self.prefetch_batch(rows, row_at(order, leader + 2 * LONGEST_BATCH))
            soon = row_at(order, leader + LONGEST_BATCH)
            loaded = due = np.int64(rows.bounds[2 * soon])
            each = (np.int64(rows.bounds[2 * min(soon + size, rows.targets.size)]) - due) // (2 * size) + 1
            targets, shares = pointer_to(rows.targets, top), pointer_to(rows.weights, top)
            slopes, stiffness = pointer_to(steps.slopes, (top, 0)), pointer_to(steps.stiffness, top)
            for k in range(size):
                margins[size + k], amounts[k] = stiffness[k], slopes[k]
            for k in range(size):
                prefetch_state(rows, view, row_at(order, leader + k + STATE_AHEAD))
                loaded, due = _load_entries(rows, loaded, due + each), due + each
                margins[k] = steps.margin_of(rows, view, top + np.uint64(k), layout)
            for k in range(size if steps.last_margins.size else 0):
                steps.last_margins[top + np.uint64(k)] = margins[k]
            if steps.tally:
                spare = ahead_by(margins, 2 * size)
                view.totals[LOSS_PAID] += steps.losses.over_pointers(targets, shares, margins, spare, size, 1)
            view.totals[GAP_SEEN] += steps.ascend.over_pointers(targets, shares, margins, amounts, size, 1)
            for k in range(size):
                amounts[k] = steps.replace_slope(top + np.uint64(k), amounts[k]) * (shares[k] * steps.scale)
            for k in range(size):
                loaded, due = _load_entries(rows, loaded, due + each), due + each
                if amounts[k] != 0:
                    steps.add_row(rows, view, top + np.uint64(k), amounts[k], layout)
            leader += size

    def prefetch_batch(self, rows: Rows, top: int) -> None:
        for i in range(top, top + self.steps.batch + 1, 8):
            keep_loop_plain()
            self.steps.prefetch_row(rows, i)
            prefetch(rows.bounds, 2 * i + 8)


@inline
def _neighbours(order: Array, first: int, most: int) -> int:
    own, size = pointer_to(order, first), 1
    while size < most and own[size] == own[0] + size:
        size += 1
    return size


@inline
def _load_entries(rows: Rows, p: Any, due: Any) -> Any:
    while p < due:
        keep_loop_plain()
        prefetch(rows.indices, p)
        prefetch(rows.values, p)
        prefetch(rows.values, p + 8)
        p += 16
    return p
