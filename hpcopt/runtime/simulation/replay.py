"""Run an update rule as a timetable says, with three tables however many workers there are.

The master goes through its versions in order. Every piece that starts from a version is run while the master is at that
version, on a copy with the worker's own unacknowledged changes laid over it. The piece's changes are then lifted off
and kept, sparse, until the version that applies them. So no earlier state is ever needed.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hpcopt.arrays import Array
from hpcopt.kernels.combine import Combiner, combine
from hpcopt.kernels.jit import exact_inline, exact_kernel, kernel
from hpcopt.kernels.rows import Rows, View, new_view
from hpcopt.problems.design import Design
from hpcopt.runtime.simulation.timetable import Timetable
from hpcopt.solvers.engine import Rule

# Progress: pieces run, pieces applied, entries of the pool in use, row entries since all features were compared, and
# whether the rule was seen to write beyond its rows' features.
_RUN, _APPLIED, _USED, _UNCHECKED, _DENSE = range(5)


class Pieces(NamedTuple):
    """The pieces that have rows, one worker's after another's."""

    workers: Array
    bounds: Array  # (pieces + 1,): into the order of rows
    seen: Array
    applied: Array
    by_seen: Array
    by_applied: Array


class _Tables(NamedTuple):
    master: Array
    before: Array  # what the piece started from; between pieces it equals the master's, and so does the view
    total: Array  # of the changes of one version
    marks: Array  # uint64: a bit for each feature in `total`
    features: Array
    changes: Array
    data_features: int  # a table's further rows belong to no feature, and any step may change them


class _Pool(NamedTuple):
    """The changes of the pieces that have been run and not yet applied."""

    starts: Array  # (pieces,)
    sizes: Array
    features: Array
    changes: Array


def pieces_of(rows: Array, times: Timetable) -> Pieces:
    """`rows` is the size of every piece in the timetable."""
    kept = rows.reshape(times.seen.shape) > 0
    seen, applied = times.seen[kept], times.applied[kept]
    bounds = np.concatenate([[0], np.cumsum(rows[rows > 0])])
    orders = np.argsort(seen, kind="stable"), np.argsort(applied, kind="stable")
    return Pieces(np.nonzero(kept)[0].copy(), bounds, seen, applied, *orders)


class Replay:
    def __init__(self, design: Design) -> None:
        self._design = design
        self._progress = np.zeros(5, np.int64)

    def sweep(
        self, rule: Rule, table: Array, combiner: Combiner, order: Array, pieces: Pieces, classes: int
    ) -> tuple[Array, Array]:
        """Return `View.totals`, and how many features each piece changed."""
        height, count, progress = len(table), pieces.seen.size, self._progress
        view = new_view(table, table, classes)
        marks, features = np.zeros(height // 64 + 1, np.uint64), np.empty(height, np.uint32)
        total, changes = np.zeros((2, *table.shape))
        tables = _Tables(table.copy(), table.copy(), total, marks, features, changes, min(self._design.d, height))
        pool = _Pool(np.zeros(count, np.int64), np.zeros(count, np.int64), features[:0], changes[:0])
        progress[[_RUN, _APPLIED, _USED, _UNCHECKED]] = 0, 0, 0, table.size
        while progress[_APPLIED] < count:
            pool = self._with_room(pool, pieces, height)
            _replay(rule, self._design.rows, view, order, pieces, tables, pool, combiner, progress)
        return view.totals.copy(), pool.sizes

    def _with_room(self, pool: _Pool, pieces: Pieces, height: int) -> _Pool:
        waiting = pieces.by_applied[self._progress[_APPLIED] :]
        sizes = pool.sizes[waiting]
        starts, used = np.cumsum(sizes) - sizes, int(sizes.sum())
        kept = np.repeat(pool.starts[waiting] - starts, sizes) + np.arange(used)
        room = 2 * used + 4 * height + 16 * pieces.seen.size
        features, changes = np.empty(room, np.uint32), np.empty((room, pool.changes.shape[1]))
        features[:used], changes[:used] = pool.features[kept], pool.changes[kept]
        pool.starts[waiting], self._progress[_USED] = starts, used
        return pool._replace(features=features, changes=changes)


@kernel
def _replay(
    rule: Rule,
    rows: Rows,
    view: View,
    order: Array,
    pieces: Pieces,
    tables: _Tables,
    pool: _Pool,
    combiner: Combiner,
    progress: Array,
) -> None:
    """Go on until all is applied or the pool may overflow."""
    count = pieces.seen.size
    while progress[_RUN] < count:
        piece = pieces.by_seen[progress[_RUN]]
        _catch_up(view.cold, pieces, tables, pool, combiner, progress, pieces.seen[piece])
        if progress[_USED] + len(view.cold) > pool.features.size:
            return
        _overlay(view.cold, pieces, tables, pool, piece)
        rule.run(rows, view, order, pieces.bounds[piece], pieces.bounds[piece + 1])
        _lift(view.cold, rows, order, pieces, tables, pool, progress, piece)
        progress[_RUN] += 1
    _catch_up(view.cold, pieces, tables, pool, combiner, progress, pieces.applied[pieces.by_applied[count - 1]])


@exact_kernel
def _overlay(table: Array, pieces: Pieces, tables: _Tables, pool: _Pool, piece: int) -> None:
    for earlier in range(_first_unacknowledged(pieces, piece), piece):
        for k in range(pool.starts[earlier], pool.starts[earlier] + pool.sizes[earlier]):
            j = pool.features[k]
            for c in range(table.shape[1]):
                table[j, c] = tables.before[j, c] = table[j, c] + pool.changes[k, c]


@exact_kernel
def _lift(
    table: Array, rows: Rows, order: Array, pieces: Pieces, tables: _Tables, pool: _Pool, progress: Array, piece: int
) -> None:
    """Move the piece's changes to the pool, and bring the view back to the master's state."""
    used = progress[_USED]
    for k in range(pieces.bounds[piece], pieces.bounds[piece + 1]):
        first, last = np.int64(rows.bounds[2 * order[k]]), np.int64(rows.bounds[2 * order[k] + 2])
        progress[_UNCHECKED] += last - first
        for p in range(first, last):
            used = _take(table, tables.before, pool, used, np.int64(rows.indices[p]))
    for j in range(tables.data_features, len(table)):
        used = _take(table, tables.before, pool, used, j)
    # Comparing all features is done when the rows have paid for it, and always once it has found something.
    if progress[_DENSE] or progress[_UNCHECKED] >= table.size or progress[_RUN] == pieces.seen.size - 1:
        in_rows, progress[_UNCHECKED] = used, 0
        for j in range(tables.data_features):
            used = _take(table, tables.before, pool, used, j)
        progress[_DENSE] |= used > in_rows
    pool.starts[piece], pool.sizes[piece], progress[_USED] = progress[_USED], used - progress[_USED], used
    for own in range(_first_unacknowledged(pieces, piece), piece + 1):
        for k in range(pool.starts[own], pool.starts[own] + pool.sizes[own]):
            _reset(table, tables, np.int64(pool.features[k]))


@exact_kernel
def _catch_up(
    table: Array, pieces: Pieces, tables: _Tables, pool: _Pool, combiner: Combiner, progress: Array, version: int
) -> None:
    """Bring the master to `version`."""
    count, at = pieces.seen.size, progress[_APPLIED]
    while at < count and pieces.applied[pieces.by_applied[at]] <= version:
        current = pieces.applied[pieces.by_applied[at]]
        while at < count and pieces.applied[pieces.by_applied[at]] == current:
            _add_to_total(tables, pool, pieces.by_applied[at])
            at += 1
        size = _empty_total(tables)
        combine(tables.master, tables.changes[:0], tables.features[:size], tables.changes[:size], combiner, False)
        for k in range(size):
            _reset(table, tables, np.int64(tables.features[k]))
    if at > progress[_APPLIED]:
        for j in range(combiner.basis.shape[1]):
            _reset(table, tables, j)
    progress[_APPLIED] = at


@exact_inline
def _first_unacknowledged(pieces: Pieces, piece: int) -> int:
    first, worker = piece, pieces.workers[piece]
    while first > 0 and pieces.workers[first - 1] == worker and pieces.applied[first - 1] > pieces.seen[piece]:
        first -= 1
    return first


@exact_inline
def _take(table: Array, before: Array, pool: _Pool, used: int, j: int) -> int:
    changed = False
    for c in range(table.shape[1]):
        changed |= table[j, c] != before[j, c]
    # A NaN differs from itself, so a diverging rule could otherwise fill the pool.
    if not changed or used == pool.features.size:
        return used
    pool.features[used] = j
    for c in range(table.shape[1]):
        pool.changes[used, c] = table[j, c] - before[j, c]
        before[j, c] = table[j, c]
    return used + 1


@exact_inline
def _reset(table: Array, tables: _Tables, j: int) -> None:
    for c in range(table.shape[1]):
        table[j, c] = tables.before[j, c] = tables.master[j, c]


@exact_inline
def _add_to_total(tables: _Tables, pool: _Pool, piece: int) -> None:
    for k in range(pool.starts[piece], pool.starts[piece] + pool.sizes[piece]):
        j = np.int64(pool.features[k])
        tables.marks[j >> 6] |= np.uint64(1) << np.uint64(j & 63)
        for c in range(pool.changes.shape[1]):
            tables.total[j, c] += pool.changes[k, c]


@exact_inline
def _empty_total(tables: _Tables) -> int:
    """Move the total to `features`, in increasing order, and `changes`. Return its size."""
    size = 0
    for word in range(tables.marks.size):
        while tables.marks[word]:
            j = 64 * word + np.int64(trailing_zeros(tables.marks[word]))
            tables.marks[word] &= tables.marks[word] - np.uint64(1)
            tables.features[size] = j
            for c in range(tables.total.shape[1]):
                tables.changes[size, c], tables.total[j, c] = tables.total[j, c], 0.0
            size += 1
    return size
