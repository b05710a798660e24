"""Sparse rows as kernels see them, and one worker's view of the state that they update.

Features are numbered by falling frequency. Each row holds its HOT entries (frequent features, of which a thread keeps
a private copy) before its COLD ones (shared, written atomically). A lone thread's two tables are one.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import add_scaled, atomic_add, keep_loop_plain, pointer_to, prefetch, prefetch_to_write
from hpcopt.kernels.jit import inline

HOT, COLD = 0, 1
LOSS_PAID, PENALTY_PAID, GAP_SEEN = range(3)  # the entries of View.totals

_CACHED_NUMBERS = 1 << 17


class Rows(NamedTuple):
    bounds: Array  # uint64, (2n + 1,): row i is hot from [2i] to [2i + 1], and cold from there to [2i + 2]
    indices: Array  # uint32
    values: Array
    targets: Array  # (n,): ±1, a class number or a real label
    weights: Array  # (n,): their mean over all ranks is 1


class View(NamedTuple):
    """State tables have one row a feature. A solver's slot s of class c is column s·classes + c."""

    hot: Array  # (hot features or more, columns)
    cold: Array  # (features, columns)
    shared: bool  # other threads write to `cold`
    margins: Array  # (classes,) scratch, followed in memory by twice as much for the loss to use
    slopes: Array  # (classes,) scratch
    totals: Array  # sums that the worker reports
    thread: int


def new_view(hot: Array, cold: Array, classes: int, shared: bool = False, thread: int = 0) -> View:
    # The padding keeps different threads' scratch off one cache line.
    scratch = np.zeros(4 * classes + 35)[16:-16]
    return View(hot, cold, shared, scratch[:classes], scratch[3 * classes : -3], scratch[-3:], thread)


@inline
def segment(rows: Rows, view: View, i: int, part: int) -> tuple[Array, int, int, bool]:
    """Return the table, the range of entries and the need for atomics of row i's HOT or COLD part."""
    table = view.hot if part == HOT else view.cold
    at = np.uint64(2 * i + part)
    return table, rows.bounds[at], rows.bounds[at + np.uint64(1)], part == COLD and view.shared


@inline
def add(table: Array, j: int, column: int, amount: float, atomic: bool) -> None:
    keep_loop_plain()
    if atomic:
        atomic_add(table, (j, column), amount)
    else:
        table[j, np.uint64(column)] += amount


@inline
def dot(rows: Rows, view: View, i: int, column: int) -> float:
    """Return row i times one column of the state."""
    # Two sums take turns, so that one addition need not wait for the last.
    total = other = 0.0
    for part in (HOT, COLD):
        table, first, last, _ = segment(rows, view, i, part)
        for p in range(first, last):
            keep_loop_plain()
            total, other = other, total + rows.values[p] * table[rows.indices[p], np.uint64(column)]
    return total + other


@inline
def add_row(rows: Rows, view: View, i: int, column: int, scale: float) -> None:
    """Add scale times row i to one column of the state."""
    for part in (HOT, COLD):
        table, first, last, atomic = segment(rows, view, i, part)
        for p in range(first, last):
            add(table, rows.indices[p], column, scale * rows.values[p], atomic)


@inline
def load_margins(rows: Rows, view: View, i: int, first_column: int) -> None:
    """Fill `view.margins` with row i times the columns of one slot."""
    classes = view.margins.size
    if classes == 1:
        view.margins[0] = dot(rows, view, i, first_column)
        return
    for c in range(classes):
        view.margins[c] = 0.0
    for part in (HOT, COLD):
        table, first, last, _ = segment(rows, view, i, part)
        for p in range(first, last):
            add_scaled(
                pointer_to(view.margins, 0), rows.values[p], pointer_to(table, (rows.indices[p], first_column)), classes
            )


@inline
def add_to_classes(table: Array, j: int, first_column: int, scale: float, amounts: Array, atomic: bool) -> None:
    if atomic:
        for c in range(amounts.size):
            add(table, j, first_column + c, scale * amounts[c], True)
    else:
        add_scaled(pointer_to(table, (j, first_column)), scale, pointer_to(amounts, 0), amounts.size)


@inline
def add_slopes(rows: Rows, view: View, i: int, first_column: int, scale: float) -> None:
    """Add scale times the outer product of row i and `view.slopes` to the columns of one slot."""
    classes = view.slopes.size
    if classes == 1:
        if view.slopes[0] != 0:
            add_row(rows, view, i, first_column, scale * view.slopes[0])
        return
    for part in (HOT, COLD):
        table, first, last, atomic = segment(rows, view, i, part)
        for p in range(first, last):
            j, value = rows.indices[p], scale * rows.values[p]
            add_to_classes(table, j, first_column, value, view.slopes, atomic)


@inline
def prefetch_state(rows: Rows, view: View, i: int) -> None:
    """Start loading the state of row i's rare features, where it may not be in this core's cache."""
    if (view.shared or view.cold.size > _CACHED_NUMBERS) and i < rows.targets.size:
        for p in range(rows.bounds[2 * i + 1], rows.bounds[2 * i + 2]):
            keep_loop_plain()
            if view.shared:
                prefetch_to_write(view.cold, (rows.indices[p], 0))
            else:
                prefetch(view.cold, (rows.indices[p], 0))


@inline
def next_row(rows: Rows, view: View, order: Array, k: int) -> int:
    """Return the k-th row of `order`, and start loading those that come soon after."""
    final = order.size - 1
    far = order[min(k + 8, final)]
    prefetch(rows.bounds, 2 * far)
    prefetch(rows.targets, far)
    prefetch(rows.weights, far)
    near = order[min(k + 4, final)]
    first = np.int64(rows.bounds[2 * near])
    for p in range(first, min(np.int64(rows.bounds[2 * near + 2]) + 8, first + 256), 16):
        keep_loop_plain()
        prefetch(rows.indices, p)
        prefetch(rows.values, p)
        prefetch(rows.values, p + 8)
    prefetch_state(rows, view, order[min(k + 2, final)])
    return order[k]
