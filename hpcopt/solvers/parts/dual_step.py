"""The compiled steps of `dual_cd`."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.combine import threshold
from hpcopt.kernels.fours import add_products, four_indices, new_sums
from hpcopt.kernels.intrinsics import ahead_by, compare_and_swap, keep_loop_plain, pointer_to, prefetch
from hpcopt.kernels.jit import inline, struct
from hpcopt.kernels.rows import (
    CACHED_NUMBERS,
    COLD,
    GAP_SEEN,
    HOT,
    LOSS_PAID,
    STATE_AHEAD,
    Rows,
    View,
    add,
    add_entries,
    add_offset,
    add_to_classes,
    dot_vector,
    load_margins,
    prefetch_entries,
    prefetch_numbers,
    prefetch_state,
    row_at,
    segment,
    value_at,
)
from hpcopt.problems.loss import LossCall
from hpcopt.problems.penalty import Penalty

LONGEST_BATCH = 32
ALONE, PARTLY_FROZEN, SHARED, THRESHOLDED = range(4)
_ROWS_AHEAD = 36
_Ahead = tuple[Any, Any]  # the last four rows whose numbers were asked for, and the end of the entries that were
_Tables = tuple[Any, Any, int]  # pointers to the frozen weights and to all, and how many are frozen
_Shrinkage = tuple[float, float, float, int]  # the threshold, the bounds and the first penalised feature


@struct
class DualRule(NamedTuple):
    ascend: LossCall  # the loop, for one class; otherwise for one row
    losses: LossCall  # the loop over `evaluate`
    penalty: Penalty  # with l1 divided by l2
    first_penalised: int
    gain: float  # of a thread's own changes to the buffered features
    frozen: Array  # among ranks: the stiff features' weights, which a rank's own steps do not move
    scale: float  # 1 / (l2·n)
    slopes: Array  # (rows, classes)
    stiffness: Array  # (rows,): the dual's curvature along each row
    last_margins: Array  # (rows,), for the hinge; otherwise empty
    plain: bool  # the weights are v itself
    tally: bool  # also add up the online loss
    contended: bool  # two threads may step on one row at once
    batch: int  # rows that step from the same weights
    scratch: Array  # from `new_scratch`

    def run(self, rows: Rows, view: View, order: Array, first: int, last: int) -> None:
        if view.slopes.size > 1:
            self.run_classes(rows, view, order, first, last)
        else:
            run_in_layout(self, self, rows, view, order, first, last)

    def run_one_class(self, rows: Rows, view: View, order: Array, first: int, last: int, layout: int) -> None:
        """A batch's losses and steps take vector instructions."""
        targets, shares, slopes, margins = lines_of(self.scratch, view.thread)
        gap, paid, ahead = 0.0, 0.0, (np.int64(-1), np.int64(0))
        # Where the margins wait for weights, the rows are loaded during the steps, when memory has nothing else to do.
        wide = view.cold.size > CACHED_NUMBERS
        for leader in range(first, last, self.batch):
            size = min(self.batch, last - leader)
            for k in range(size):
                prefetch_state(rows, view, row_at(order, leader + k + STATE_AHEAD))
                if not wide:
                    ahead = self.look_ahead(rows, order, leader + k, ahead)
                i = np.uint64(order[np.uint64(leader + k)])
                margin = self.margin_of(rows, view, i, layout)
                margins[k], margins[size + k] = margin, self.stiffness[i]
                targets[k], shares[k], slopes[k] = rows.targets[i], rows.weights[i], self.slopes[i, 0]
                if self.last_margins.size:
                    self.last_margins[i] = margin
            if self.tally:
                paid += self.losses.over_pointers(targets, shares, margins, ahead_by(margins, 2 * size), size, 1)
            gap += self.ascend.over_pointers(targets, shares, margins, slopes, size, 1)
            for k in range(size):
                if wide:
                    ahead = self.look_ahead(rows, order, leader + k + self.batch, ahead)
                i = np.uint64(order[np.uint64(leader + k)])
                amount = self.replace_slope(i, slopes[k]) * (shares[k] * self.scale)
                if amount != 0:
                    self.add_row(rows, view, i, amount, layout)
        view.totals[GAP_SEEN] += gap
        view.totals[LOSS_PAID] += paid

    def replace_slope(self, i: Any, new: float) -> float:
        """Return its fall. Of two threads that try at once, one leaves it alone."""
        old = self.slopes[i, 0]
        if self.contended:
            return old - new if compare_and_swap(self.slopes, (i, 0), old, new) else 0.0
        self.slopes[i, 0] = new
        return old - new

    def margin_of(self, rows: Rows, view: View, i: Any, layout: int) -> float:
        seen, cold = pointer_to(self.frozen if self.frozen.size else view.hot, (0, 0)), pointer_to(view.cold, (0, 0))
        start, middle, end = _bounds(rows, i)
        if layout == ALONE:
            margin = dot_vector(seen, rows, start, end)
        elif layout == PARTLY_FROZEN:
            margin = _dot_either((seen, cold, self.frozen.size), None, rows, start, end)
        elif layout == THRESHOLDED:
            shrinkage = self.penalty.l1, self.penalty.low, self.penalty.high, self.first_penalised
            margin = _dot_either((seen, cold, self.frozen.size or view.hot.size), shrinkage, rows, start, end)
        else:
            margin = dot_vector(seen, rows, start, middle) + dot_vector(cold, rows, middle, end)
        return margin + rows.offsets[i] if rows.offsets.size else margin

    def add_row(self, rows: Rows, view: View, i: Any, amount: float, layout: int) -> None:
        start, middle, end = _bounds(rows, i)
        if layout == SHARED or (layout == THRESHOLDED and view.shared):
            add_entries(pointer_to(view.hot, (0, 0)), rows, start, middle, amount * self.gain)
            for p in range(middle, end):
                add(view.cold, rows.indices[p], 0, amount * value_at(rows.values, p), True)
        else:
            add_entries(pointer_to(view.cold, (0, 0)), rows, start, end, amount)

    def run_classes(self, rows: Rows, view: View, order: Array, first: int, last: int) -> None:
        classes, gap, ahead = view.slopes.size, 0.0, (np.int64(-1), np.int64(0))
        hot = self.frozen if self.frozen.size else view.hot
        seen = View(hot, view.cold, view.shared, view.margins, view.slopes, view.totals, view.thread)
        for k in range(first, last):
            ahead, i = self.look_ahead(rows, order, k, ahead), order[k]
            prefetch_state(rows, view, row_at(order, k + STATE_AHEAD))
            if self.plain:
                load_margins(rows, seen, i, 0)
            else:
                self.load_thresholded_margins(rows, seen, i)
            add_offset(rows, view, i)
            if self.tally:
                view.totals[LOSS_PAID] += self.losses.at_view(rows, i, view)
            for c in range(classes):
                keep_loop_plain()
                view.slopes[c] = self.slopes[i, c]
            gap += rows.weights[i] * self.ascend.ascend(rows.targets[i], view, self.stiffness[i])
            for c in range(classes):
                keep_loop_plain()
                new = view.slopes[c]
                view.slopes[c] = (self.slopes[i, c] - new) * (rows.weights[i] * self.scale)
                self.slopes[i, c] = new
            self.add_to_all_classes(rows, view, i)
        view.totals[GAP_SEEN] += gap

    def look_ahead(self, rows: Rows, order: Array, k: int, ahead: _Ahead) -> _Ahead:
        """Start loading the rows after the k-th, unless the last call, which gave `ahead`, has done so."""
        if k + _ROWS_AHEAD >= order.size:
            return ahead
        later, (group, loaded) = pointer_to(order, k), ahead
        far = later[_ROWS_AHEAD]
        if far >> 2 != group:
            self.prefetch_row(rows, far | 3)
        return far >> 2, prefetch_entries(rows, later[_ROWS_AHEAD // 3], loaded)

    def prefetch_row(self, rows: Rows, i: int) -> None:
        prefetch_numbers(rows, i)
        prefetch(self.slopes, (i, 0))
        prefetch(self.stiffness, i)

    def add_to_all_classes(self, rows: Rows, view: View, i: int) -> None:
        for part in (HOT, COLD):
            table, start, end, atomic = segment(rows, view, i, part)
            for p in range(start, end):
                value = rows.values[p] * (self.gain if part == HOT else 1.0)
                add_to_classes(table, rows.indices[p], 0, value, view.slopes, atomic)

    def load_thresholded_margins(self, rows: Rows, view: View, i: int) -> None:
        penalty = self.penalty
        for c in range(view.margins.size):
            total = 0.0
            for part in (HOT, COLD):
                table, start, end, _ = segment(rows, view, i, part)
                for p in range(start, end):
                    keep_loop_plain()
                    j = rows.indices[p]
                    weight = threshold(table[j, c], penalty.l1, penalty.low, penalty.high)
                    total += rows.values[p] * (weight if j >= self.first_penalised else table[j, c])
            view.margins[c] = total


@inline
def run_in_layout(rule: Any, steps: DualRule, rows: Rows, view: View, order: Array, first: int, last: int) -> None:
    """Each layout gets a loop of its own, which then keeps all that it needs in registers."""
    if not steps.plain:
        rule.run_one_class(rows, view, order, first, last, THRESHOLDED)
    elif view.shared:
        rule.run_one_class(rows, view, order, first, last, SHARED)
    elif 0 < steps.frozen.size < view.cold.size:
        rule.run_one_class(rows, view, order, first, last, PARTLY_FROZEN)
    else:
        rule.run_one_class(rows, view, order, first, last, ALONE)


def new_scratch(threads: int) -> Array:
    return np.empty((threads, 8, LONGEST_BATCH))


@inline
def _bounds(rows: Rows, i: Any) -> tuple[Any, Any, Any]:
    own = pointer_to(rows.bounds, i + i)
    return own[0], own[1], own[2]


@inline
def lines_of(scratch: Array, thread: int) -> tuple[Any, Any, Any, Any]:
    first = pointer_to(scratch, (thread, 0, 0))
    return first, ahead_by(first, LONGEST_BATCH), ahead_by(first, 2 * LONGEST_BATCH), ahead_by(first, 3 * LONGEST_BATCH)


@inline
def _dot_either(tables: _Tables, how: _Shrinkage | None, rows: Rows, p: Any, end: Any) -> float:
    """Choosing a table for each entry costs less than the mispredicted end of a second loop."""
    sums = new_sums()
    while p + np.uint64(4) <= end:
        keep_loop_plain()
        j = four_indices(rows.indices, p)
        a, b = _weight(tables, how, j[0]), _weight(tables, how, j[1])
        add_products(sums, (a, b, _weight(tables, how, j[2]), _weight(tables, how, j[3])), rows.values, p)
        p += np.uint64(4)
    total = (sums[0] + sums[1]) + (sums[2] + sums[3])
    for q in range(p, end):
        keep_loop_plain()
        total += value_at(rows.values, q) * _weight(tables, how, rows.indices[q])
    return total


@inline
def _weight(tables: _Tables, how: _Shrinkage | None, j: int) -> float:
    state = (tables[0] if j < tables[2] else tables[1])[j]
    if how is None:
        return state
    return threshold(state, how[0], how[1], how[2]) if j >= how[3] else state
