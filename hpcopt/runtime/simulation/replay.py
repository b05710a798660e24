"""Run an update rule as a timetable says, with a few tables however many workers there are.

The record goes through its versions in order. Every piece that starts from a version is run while the record is at that
version, on a copy with the worker's own unapplied changes laid over it. The piece's changes are then lifted off and
kept, sparse and by rising feature, so that those which are due are always the first.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.text.bits import trailing_zeros
from hpcopt.kernels.jit import exact_inline, exact_kernel, kernel
from hpcopt.kernels.rows import Rows, View, new_view
from hpcopt.problems.design import Design
from hpcopt.runtime.exchange.sweep import Sweep
from hpcopt.solvers.engine import Rule

# Progress: pieces run, entries of the pool in use, row entries since all features were compared, and whether the rule
# was seen to write beyond its rows' features.
_RUN, _USED, _UNCHECKED, _DENSE = range(4)


class Pieces(NamedTuple):
    """The pieces that have rows, one worker's after another's."""

    workers: Array
    exchanges: Array  # from 1
    firsts: Array  # (workers + 1,): each worker's first piece
    bounds: Array  # (pieces + 1,): into the order of rows
    seen: Array
    by_seen: Array


class _Tables(NamedTuple):
    record: Array
    before: Array  # what the piece started from; between pieces it equals the record, and so does the view
    own: Array  # one worker's changes that are due
    total: Array  # and all workers'
    squares: Array
    marks: Array  # uint64: a bit for each feature in `total`
    features: Array


class _Pool(NamedTuple):
    """The changes of the pieces that have been run and not yet applied."""

    starts: Array  # (pieces,)
    ends: Array
    oldest: Array  # (workers,): the first piece that may have any
    features: Array
    changes: Array


def pieces_of(rows: Array, seen: Array) -> Pieces:
    """`rows` is the size of every piece in the timetable."""
    workers, exchanges, _ = np.nonzero(rows)
    firsts, seen = np.searchsorted(workers, np.arange(len(rows) + 1)), seen[rows > 0]
    bounds = np.concatenate([[0], np.cumsum(rows[rows > 0])])
    return Pieces(workers.copy(), exchanges + 1, firsts, bounds, seen, np.argsort(seen, kind="stable"))


class Replay:
    def __init__(self, design: Design, cyclic: bool) -> None:
        self._design, self._cyclic = design, cyclic
        self._progress = np.zeros(4, np.int64)

    def sweep(self, rule: Rule, table: Array, sweep: Sweep, order: Array, pieces: Pieces, classes: int) -> Array:
        """Return `View.totals`."""
        layout, height, workers = self._design.layout, len(table), pieces.firsts.size - 1
        self._rule, self._sweep, self._order, self._pieces = rule, sweep, order, pieces
        self._view = new_view(table, table, classes)
        marks, features = np.zeros(height // 64 + 1, np.uint64), np.empty(height, np.uint32)
        own, total, squares = np.zeros((3, *table.shape))
        self._tables = _Tables(table.copy(), table.copy(), own, total, squares, marks, features)
        starts, ends = np.zeros((2, pieces.seen.size), np.int64)
        self._pool = _Pool(starts, ends, pieces.firsts[:-1].copy(), features[:0], total[:0])
        self._progress[[_RUN, _USED, _UNCHECKED]] = 0, 0, table.size
        turns = workers if self._cyclic else 1
        for exchange in range(1, sweep.exchanges + 1):
            for turn in range(turns):
                self._run_pieces_of((exchange - 1) * turns + turn)
                self._apply_head(*((turn, turn + 1) if self._cyclic else (0, workers)), exchange, 1 / turns)
            if (end := layout.tiers[layout.tier_of(exchange, sweep.exchanges)]) > layout.head:
                rows, changes, squares = self._due(0, workers, exchange, layout.head, end)
                sweep.merge.into_tail(self._tables.record, rows, changes, squares, sweep.epochs)
                _show(table, self._tables, rows, 0)
        return self._view.totals.copy()

    def _run_pieces_of(self, version: int) -> None:
        if (frozen := self._sweep.merge.frozen) is not None:
            frozen[:] = self._tables.record[: len(frozen)]
        state = self._rule, self._design.rows, self._view, self._order, self._pieces, self._tables
        while not _run(*state, self._pool, self._progress, version):
            self._make_room()

    def _apply_head(self, first: int, last: int, exchange: int, share: float) -> None:
        sweep, head, record = self._sweep, self._design.layout.head, self._tables.record
        rows, changes, squares = self._due(first, last, exchange, 0, head)
        if sweep.merge.reach is None:
            sweep.merge.into_head(record[:head], changes, share * sweep.epochs / sweep.exchanges)
        else:
            sweep.merge.into_tail(record, rows, changes, squares, sweep.epochs)
        _show(self._view.cold, self._tables, rows, sweep.merge.reach or 0)

    def _due(self, first: int, last: int, exchange: int, start: int, end: int) -> tuple[Array, Array, Array]:
        """Take some workers' changes to features start..end−1 out of the pool. Return rows, sums and squares."""
        _collect(self._pieces, self._tables, self._pool, first, last, exchange, end)
        tables = self._tables
        rows = tables.features[: _list_marked(tables.marks, start, end, tables.features)]
        if self._sweep.merge.reach is None:
            rows = np.arange(start, end, dtype=np.uint32)
        changes, squares = tables.total.take(rows, axis=0), tables.squares.take(rows, axis=0)
        tables.total[rows] = tables.squares[rows] = 0.0
        return rows, changes, squares

    def _make_room(self) -> None:
        pool = self._pool
        sizes = pool.ends - pool.starts
        starts, used = np.cumsum(sizes) - sizes, int(sizes.sum())
        kept = np.repeat(pool.starts - starts, sizes) + np.arange(used)
        room = 2 * used + 4 * len(self._tables.record) + 16 * sizes.size
        features, changes = np.empty(room, np.uint32), np.empty((room, pool.changes.shape[1]))
        features[:used], changes[:used] = pool.features[kept], pool.changes[kept]
        self._pool, self._progress[_USED] = _Pool(starts, starts + sizes, pool.oldest, features, changes), used


@kernel
def _run(
    rule: Rule,
    rows: Rows,
    view: View,
    order: Array,
    pieces: Pieces,
    tables: _Tables,
    pool: _Pool,
    progress: Array,
    version: int,
) -> bool:
    """Run the pieces that start from `version`. Say whether that was done before the pool might overflow."""
    while progress[_RUN] < pieces.seen.size and pieces.seen[pieces.by_seen[progress[_RUN]]] <= version:
        piece = pieces.by_seen[progress[_RUN]]
        if progress[_USED] + len(view.cold) > pool.features.size:
            return False
        _overlay(view.cold, tables, pool, pool.oldest[pieces.workers[piece]], piece)
        rule.run(rows, view, order, pieces.bounds[piece], pieces.bounds[piece + 1])
        _lift(view.cold, rows, order, pieces, tables, pool, progress, piece)
        progress[_RUN] += 1
    return True


@exact_kernel
def _overlay(table: Array, tables: _Tables, pool: _Pool, oldest: int, piece: int) -> None:
    for earlier in range(oldest, piece):
        for k in range(pool.starts[earlier], pool.ends[earlier]):
            j = pool.features[k]
            for c in range(table.shape[1]):
                table[j, c] = tables.before[j, c] = table[j, c] + pool.changes[k, c]


@exact_kernel
def _lift(
    table: Array, rows: Rows, order: Array, pieces: Pieces, tables: _Tables, pool: _Pool, progress: Array, piece: int
) -> None:
    """Move the piece's changes to the pool, and bring the view back to the record."""
    for k in range(pieces.bounds[piece], pieces.bounds[piece + 1]):
        first, last = np.int64(rows.bounds[2 * order[k]]), np.int64(rows.bounds[2 * order[k] + 2])
        progress[_UNCHECKED] += last - first
        for p in range(first, last):
            _mark_if_changed(table, tables, np.int64(rows.indices[p]))
    # Comparing all features is done when the rows have paid for it, and always once it has found something.
    if progress[_DENSE] or progress[_UNCHECKED] >= table.size or progress[_RUN] == pieces.seen.size - 1:
        progress[_UNCHECKED] = 0
        for j in range(len(table)):
            progress[_DENSE] |= _mark_if_changed(table, tables, j)
    start = progress[_USED]
    end = progress[_USED] = start + _list_marked(tables.marks, 0, len(table), pool.features[start:])
    pool.starts[piece], pool.ends[piece] = start, end
    for k in range(start, end):
        for c in range(table.shape[1]):
            pool.changes[k, c] = table[pool.features[k], c] - tables.before[pool.features[k], c]
    for own in range(pool.oldest[pieces.workers[piece]], piece + 1):
        _show(table, tables, pool.features[pool.starts[own] : pool.ends[own]], 0)


@exact_kernel
def _collect(pieces: Pieces, tables: _Tables, pool: _Pool, first: int, last: int, exchange: int, end: int) -> None:
    """Add to the total what workers first..last−1 did to the features below `end`, up to an exchange."""
    for w in range(first, last):
        for summed in (False, True):
            piece = pool.oldest[w]
            while piece < pieces.firsts[w + 1] and pieces.exchanges[piece] <= exchange:
                k = pool.starts[piece]
                while k < pool.ends[piece] and pool.features[k] < end:
                    j = np.int64(pool.features[k])
                    _mark(tables.marks, j)
                    for c in range(pool.changes.shape[1]):
                        if summed:
                            tables.total[j, c] += tables.own[j, c]
                            tables.squares[j, c] += tables.own[j, c] ** 2
                        tables.own[j, c] = 0.0 if summed else tables.own[j, c] + pool.changes[k, c]
                    k += 1
                if summed:
                    pool.starts[piece] = k
                    pool.oldest[w] += piece == pool.oldest[w] and k == pool.ends[piece]
                piece += 1


@exact_kernel
def _show(table: Array, tables: _Tables, rows: Array, leading: int) -> None:
    """Copy the record's `rows` and its `leading` ones to the view."""
    for k in range(rows.size + leading):
        j = np.int64(rows[k]) if k < rows.size else k - rows.size
        for c in range(table.shape[1]):
            table[j, c] = tables.before[j, c] = tables.record[j, c]


@exact_inline
def _mark(marks: Array, j: int) -> bool:
    """Say whether the mark is new."""
    word, bit = marks[j >> 6], np.uint64(1) << np.uint64(j & 63)
    marks[j >> 6] = word | bit
    return word & bit == 0


@exact_inline
def _mark_if_changed(table: Array, tables: _Tables, j: int) -> bool:
    changed = False
    for c in range(table.shape[1]):
        changed |= table[j, c] != tables.before[j, c]
    return changed and _mark(tables.marks, j)


@exact_kernel
def _list_marked(marks: Array, start: int, end: int, features: Array) -> int:
    """Move the marks, which all lie in start..end−1, to `features`, and return their number."""
    size = 0
    for word in range(start >> 6, (end >> 6) + 1):
        while marks[word]:
            features[size] = 64 * word + trailing_zeros(marks[word])
            marks[word] &= marks[word] - np.uint64(1)
            size += 1
    return size
