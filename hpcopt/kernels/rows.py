"""Sparse rows as kernels see them, and one worker's view of the state that they update.

Features are numbered by falling frequency. Each row holds its HOT entries (frequent features, of which a thread keeps
a private copy) before its COLD ones (shared, written atomically). A lone thread's two tables are one.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.fours import add_products, four_indices, new_sums, plus_products
from hpcopt.kernels.intrinsics import add_scaled, atomic_add, keep_loop_plain, pointer_to, prefetch, prefetch_to_write
from hpcopt.kernels.jit import inline, intrinsic, types

HOT, COLD = 0, 1
LOSS_PAID, PENALTY_PAID, GAP_SEEN, SECONDS_OBSERVING = range(4)  # the entries of View.totals

ROWS_AHEAD = 24  # in a shuffled order, a row's own numbers are prefetched this early
STATE_AHEAD = 4  # and the state of its rare features
CACHED_NUMBERS = 1 << 17
# Unsigned positions spare every access the test for a negative index.
_U1, _U2, _U3, _U4 = np.arange(1, 5, dtype=np.uint64)
_Four = tuple[float, float, float, float]
_COUNTED = np.tri(4)  # which of `last_entries` are no repeats
NO_OFFSETS = np.empty(0)


class Entries(Protocol):
    """Those of rows or of columns."""

    @property
    def indices(self) -> Array: ...

    @property
    def values(self) -> Array: ...


class Rows(NamedTuple):
    bounds: Array  # uint64, (2n + 1,): row i is hot from [2i] to [2i + 1], and cold from there to [2i + 2]
    indices: Array  # uint32
    values: Array  # contiguous, or a 1 with a stride of 0
    targets: Array  # (n,): ±1, a class number or a real label
    weights: Array  # (n,): their mean over all ranks is 1
    offsets: Array = NO_OFFSETS  # (n,) or empty: added to the margins, of which a row then has one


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
    scratch = np.zeros(4 * classes + 36)[16:-16]
    return View(hot, cold, shared, scratch[:classes], scratch[3 * classes : -4], scratch[-4:], thread)


@inline
def segment(rows: Rows, view: View, i: int, part: int) -> tuple[Array, Any, Any, bool]:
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
    total = 0.0
    for part in (HOT, COLD):
        table, first, last, _ = segment(rows, view, i, part)
        total += dot_entries(table, column, rows, first, last)
    return total


@inline
def dot_entries(table: Array, column: int, rows: Rows, first: Any, last: int) -> float:
    """Return the entries from the unsigned position `first` to `last` times one column of a table."""
    return _dot(pointer_to(table, (0, column)), table.shape[1], rows, first, last)


@inline
def dot_vector(vector: Array, rows: Entries, first: Any, last: int) -> float:
    """The same with the vector behind a pointer."""
    return _dot(vector, 1, rows, first, last)


@inline
def _dot(state: Array, stride: int, rows: Entries, p: Any, last: int) -> float:
    """There are four sums, so that one addition need not wait for the last."""
    sums = new_sums()
    while p + _U4 < last:
        keep_loop_plain()
        w, x, y, z = four_indices(rows.indices, p)
        add_products(sums, (state[w * stride], state[x * stride], state[y * stride], state[z * stride]), rows.values, p)
        p += _U4
    a, b, c, d = sums[0], sums[1], sums[2], sums[3]
    if p < last:
        (j, values), final = last_entries(rows, p, last), np.uint64(last) - p - _U1
        a, b = a + values[0] * state[j[0] * stride], b + values[1] * _COUNTED[final, 1] * state[j[1] * stride]
        c += values[2] * _COUNTED[final, 2] * state[j[2] * stride]
        d += values[3] * _COUNTED[final, 3] * state[j[3] * stride]
    return (a + b) + (c + d)


@inline
def add_segment(rows: Rows, view: View, i: int, part: int, column: int, scale: float) -> None:
    """Add scale times one part of row i to one column of the state."""
    table, first, last, atomic = segment(rows, view, i, part)
    if not atomic and table.shape[1] == 1:
        add_entries(pointer_to(table, (0, 0)), rows, first, last, scale)
        return
    for p in range(first, last):
        add(table, rows.indices[p], column, scale * rows.values[p], atomic)


@inline
def add_entries(vector: Array, rows: Entries, p: Any, last: int, scale: float) -> None:
    """Add scale times the entries from p to `last`, all of one row, to the vector behind a pointer."""
    scales = scale, scale, scale, scale
    # Many processors let no load pass a store whose address is unknown, so indices are read ahead of the stores.
    while p + _U4 + _U4 < last:
        keep_loop_plain()
        early, late = four_indices(rows.indices, p), four_indices(rows.indices, p + _U4)
        add_next_four(vector, early, scales, rows, p)
        add_next_four(vector, late, scales, rows, p + _U4)
        p += _U4 + _U4
    if p + _U4 < last:
        add_next_four(vector, four_indices(rows.indices, p), scales, rows, p)
        p += _U4
    if p < last:
        j, values = last_entries(rows, p, last)
        add_four(vector, j, scale, values)


@inline
def last_entries(rows: Entries, p: Any, last: int) -> tuple[tuple[Any, Any, Any, Any], _Four]:
    """Return one to four entries, the last repeated to make four. A loop over them would be mispredicted."""
    final, indices, values = np.uint64(last) - _U1, rows.indices, rows.values
    q, r, s = min(p + _U1, final), min(p + _U2, final), final
    found = value_at(values, p), value_at(values, q), value_at(values, r), value_at(values, s)
    return (indices[p], indices[q], indices[r], indices[s]), found


@inline
def four_values(rows: Entries, p: Any) -> _Four:
    values = rows.values
    return value_at(values, p), value_at(values, p + _U1), value_at(values, p + _U2), value_at(values, p + _U3)


@intrinsic
def value_at(typing: Any, values: Any, p: Any) -> Any:
    """Return `Rows.values`[p]. Ones that are not stored are a constant, which saves the load and the product."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if values.layout != "C":
            return context.get_constant(values.dtype, 1.0)
        return builder.load(
            builder.gep(context.make_array(values)(context, builder, arguments[0]).data, [arguments[1]])
        )

    return values.dtype(values, types.intp), build


@inline
def four_at(array: Array, p: Any) -> tuple[Any, Any, Any, Any]:
    """Return four entries from the unsigned position p."""
    return array[p], array[p + _U1], array[p + _U2], array[p + _U3]


@inline
def add_next_four(state: Array, at: tuple[int, ...], factors: _Four, rows: Entries, p: Any) -> None:
    """Add the four values from p, each times its factor."""
    a, b, c, d = at
    old = state[a], state[b], state[c], state[d]
    state[a], state[b], state[c], state[d] = plus_products(old, factors, rows.values, p)


@inline
def add_four(state: Array, at: tuple[int, ...], scale: float, values: tuple[float, ...]) -> None:
    a, b, c, d = at
    state[a], state[b], state[c], state[d] = (
        state[a] + scale * values[0],
        state[b] + scale * values[1],
        state[c] + scale * values[2],
        state[d] + scale * values[3],
    )


@inline
def add_row(rows: Rows, view: View, i: int, column: int, scale: float) -> None:
    """Add scale times row i to one column of the state."""
    add_segment(rows, view, i, HOT, column, scale)
    add_segment(rows, view, i, COLD, column, scale)


@inline
def load_margins(rows: Rows, view: View, i: int, first_column: int) -> None:
    """Fill `view.margins` with row i times the columns of one slot."""
    classes = view.margins.size
    if classes == 1:
        view.margins[0] = dot(rows, view, i, first_column)
        return
    for c in range(classes):
        keep_loop_plain()
        view.margins[c] = 0.0
    for part in (HOT, COLD):
        table, first, last, _ = segment(rows, view, i, part)
        for p in range(first, last):
            add_scaled(
                pointer_to(view.margins, 0), rows.values[p], pointer_to(table, (rows.indices[p], first_column)), classes
            )


@inline
def add_offset(rows: Rows, view: View, i: int) -> None:
    """Complete row i's margin before a loss sees it."""
    if rows.offsets.size:
        view.margins[0] += rows.offsets[i]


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
    if (view.shared or view.cold.size > CACHED_NUMBERS) and i < rows.targets.size:
        own = pointer_to(rows.bounds, 2 * i)
        for p in range(own[1], own[2]):
            keep_loop_plain()
            if view.shared:
                prefetch_to_write(view.cold, (rows.indices[p], 0))
            else:
                prefetch(view.cold, (rows.indices[p], 0))


@inline
def prefetch_by_feature(rows: Rows, constants: Array, order: Array, k: int) -> None:
    """Start loading a vector's entries for the rare features of a row soon after the k-th of `order`."""
    if constants.size > CACHED_NUMBERS:
        i = order[min(k + 2, order.size - 1)]
        for p in range(rows.bounds[2 * i + 1], rows.bounds[2 * i + 2]):
            keep_loop_plain()
            prefetch(constants, rows.indices[p])


@inline
def next_row(rows: Rows, view: View, order: Array, k: int) -> int:
    """Like `row_of`, and start loading the state that the next rows need."""
    prefetch_state(rows, view, row_at(order, k + STATE_AHEAD))
    return row_of(rows, order, k)


@inline
def row_of(rows: Rows, order: Array, k: int) -> int:
    """Return the k-th row of `order`, and start loading those that come soon after."""
    prefetch_numbers(rows, row_at(order, k + ROWS_AHEAD))
    prefetch_entries(rows, row_at(order, k + ROWS_AHEAD // 2), 0)
    return order[np.uint64(k)]


@inline
def prefetch_numbers(rows: Rows, i: int) -> None:
    prefetch(rows.bounds, 2 * i)
    prefetch(rows.targets, i)
    prefetch(rows.weights, i)
    if rows.offsets.size:
        prefetch(rows.offsets, i)


@inline
def prefetch_entries(rows: Rows, i: int, loaded: Any) -> Any:
    """Start loading row i. Return the end of what was asked for, the next `loaded`."""
    own = pointer_to(rows.bounds, 2 * i)
    p, end = np.int64(own[0]), min(np.int64(own[2]) + 8, np.int64(own[0]) + 256)
    p = loaded if np.uint64(loaded - p) < np.uint64(72) else p
    while p < end:
        keep_loop_plain()
        # Long strides overshoot into the next rows of the run, but the loop's end is then seldom mispredicted.
        for offset in range(0, 64, 16):
            prefetch(rows.indices, p + offset)
            prefetch(rows.values, p + offset)
            prefetch(rows.values, p + offset + 8)
        p += 64
    return p


@inline
def row_at(order: Array, k: int) -> int:
    return order[np.uint64(min(k, order.size - 1))]
