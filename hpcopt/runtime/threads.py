"""Run an update rule on one rank's threads, without locks.

Threads claim blocks of rows from a shared cursor. Each keeps a private copy of the frequent features, whose cache
lines would otherwise bounce between cores, and merges it after every block. Rare features get atomic adds.

A merge adds to the table atomically. A few threads do better with a journal each, which one writes and all read: the
state is then the table plus the journals, until the sweep ends.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.helpers import Job
from hpcopt.kernels.buffering import keeps_journals
from hpcopt.kernels.combine import Combiner, combine
from hpcopt.kernels.intrinsics import atomic_add, atomic_load, compare_and_swap, prefetch_to_write, sleep_microseconds
from hpcopt.kernels.jit import code_for, kernel
from hpcopt.kernels.rows import Rows, View, new_view
from hpcopt.kernels.staleness import note_steps
from hpcopt.problems.design import Design
from hpcopt.solvers.engine import Engine, Rule, Sharing

# The cursor: the first row not yet claimed, the rows that may be claimed for now, those of the sweep, and those merged.
_NEXT, _LIMIT, _END, _MERGED = range(4)
_UNBOUNDED = 2**62
# Atomic adds wait for one another, so the lines that another core holds must be fetched well before.
_AHEAD = 256
_CACHED_RUN = 1024


class _Buffer(NamedTuple):
    snapshot: Array  # the hot features as last read; empty for a lone thread
    no_features: Array
    combiner: Combiner
    journals: Array  # (threads, hot, columns), or empty
    tally: Array  # of this thread's staleness


def sweep_alone(
    design: Design,
    rule: Rule,
    table: Array,
    sharing: Sharing,
    order: Array,
    epochs: float,
    classes: int,
    engine: Engine,
) -> Array:
    """Sweep on a lone rank. If the solver freezes features, their changes are merged as those of ranks would be."""
    crew = Crew(design, rule, table, sharing.threads, order, classes, engine.tallies)
    if (frozen := sharing.ranks.frozen) is None:
        return crew.run(order.size)
    head, exchanges = table[: len(frozen)], engine.exchanges_in(epochs)
    frozen[:] = head
    for exchange in range(1, exchanges + 1):
        totals = crew.run(order.size * exchange // exchanges)
        head -= frozen
        sharing.ranks.into_head(frozen, head, epochs / exchanges)
        head[:] = frozen
    return totals


class Crew:
    """One sweep's threads. The calling thread is one of them, and works only inside `work`."""

    def __init__(
        self, design: Design, rule: Rule, table: Array, combiner: Combiner, order: Array, classes: int, tallies: Array
    ) -> None:
        self._design = design
        self._cursor = np.zeros(4, np.int64)
        self._helpers: list[Job[None]] = []
        self.shared = design.team.threads > 1
        hot = design.buffering.hot if self.shared else 0
        # A threshold needs the latest value, so it is applied to the table itself.
        journaled = keeps_journals(design.team.size, design.team.threads) and not combiner.proximal
        self._table = table
        self._journals = np.zeros((design.team.threads if journaled else 0, hot, table.shape[1]))
        self._views, self._arguments = [], []
        for thread in range(design.team.threads):
            private, snapshot = np.empty((2, hot, table.shape[1]))
            self._views.append(new_view(private if self.shared else table, table, classes, self.shared, thread))
            buffer = _Buffer(snapshot, np.empty(0, np.uint32), combiner, self._journals, tallies[thread])
            block = design.buffering.block
            self._arguments.append((rule, design.rows, self._views[-1], buffer, order, self._cursor, block))
        self._code = code_for(_work, *self._arguments[0], 0, False)

    @property
    def claimed(self) -> int:
        return int(self._cursor[_NEXT])

    def run(self, end: int) -> Array:
        """Take all rows before `end`, merge them, and return the totals so far."""
        with self.running(end, end):
            self.work(end)
            return self.finish()

    @contextmanager
    def running(self, limit: int, end: int) -> Iterator[None]:
        """Start the other threads on the rows before `end`, for now up to `limit`. Even an error stops them."""
        self._cursor[_LIMIT], self._cursor[_END] = limit, end
        if self.shared and end - self.claimed > self._design.buffering.block:  # or the caller takes all rows at once
            self._helpers = self._design.team.start_helpers(lambda thread: self._work(thread, _UNBOUNDED, True))
        try:
            yield
        finally:
            self._cursor[_LIMIT] = self._cursor[_END] = 0
            for helper in self._helpers:
                helper.finish()

    def allow(self, limit: int) -> None:
        self._cursor[_LIMIT] = limit

    def work(self, until: int) -> None:
        """Take blocks until the first `until` rows, or all that are allowed, have been claimed."""
        self._work(0, until, False)

    def finish(self) -> Array:
        """Wait for the threads' last blocks and return the sum of their totals."""
        for helper in self._helpers:
            helper.result()
        self._helpers = []
        for journal in self._journals:
            self._table[: len(journal)] += journal
            journal[:] = 0
        return np.add.reduce([view.totals for view in self._views])

    def _work(self, thread: int, until: int, patient: bool) -> None:
        self._code(*self._arguments[thread], until, patient)


@kernel
def _work(
    rule: Rule,
    rows: Rows,
    view: View,
    buffer: _Buffer,
    order: Array,
    cursor: Array,
    block: int,
    until: int,
    patient: bool,
) -> None:
    stale, seen = True, 0
    while True:
        first = atomic_load(cursor, _NEXT)
        last = min(first + block, atomic_load(cursor, _LIMIT), until)
        if first >= last:
            if not patient or first >= atomic_load(cursor, _END):
                return
            sleep_microseconds(50)
            stale = True
        elif compare_and_swap(cursor, _NEXT, first, last):
            if view.shared and stale:
                seen = atomic_load(cursor, _MERGED)
                _refresh(view.cold, view.hot, buffer)
            rule.run(rows, view, order, first, last)
            if view.shared:
                _merge(view.cold, view.hot, buffer, view.thread)
                size = last - first
                merged = atomic_add(cursor, _MERGED, size)
                note_steps(buffer.tally, merged - seen, size, atomic_load(cursor, _NEXT) - seen - size)
                seen = merged + size
            stale = False


@kernel
def _refresh(table: Array, private: Array, buffer: _Buffer) -> None:
    shared, own, kept = table.reshape(-1), private.reshape(-1), buffer.snapshot.reshape(-1)
    for first in range(0, own.size, _CACHED_RUN):
        run = range(np.uint64(first), np.uint64(min(first + _CACHED_RUN, own.size)))
        for k in run:
            kept[k] = shared[k]
        for thread in range(len(buffer.journals)):
            journal = buffer.journals[thread].reshape(-1)
            for k in run:
                kept[k] += journal[k]
        for k in run:
            own[k] = kept[k]


@kernel
def _merge(table: Array, private: Array, buffer: _Buffer, thread: int) -> None:
    """Add the private copy's changes to the state, then read the state afresh."""
    how, snapshot, atomic = buffer.combiner, buffer.snapshot, len(buffer.journals) == 0
    if atomic and table.shape[1] == 1 and how.basis.size == 0:
        for j in range(private.shape[0]):
            prefetch_to_write(table, (j + _AHEAD, 0))
            change = (private[j, 0] - snapshot[j, 0]) * (how.shrink[j] if how.damped else 1.0)
            latest = atomic_add(table, (j, 0), change) + change if change != 0 else table[j, 0]
            private[j, 0] = snapshot[j, 0] = latest
        return
    own, kept = private.reshape(-1), snapshot.reshape(-1)
    for k in range(own.size):
        own[k] -= kept[k]
    combine(table if atomic else buffer.journals[thread], private, buffer.no_features, private, how, atomic)
    _refresh(table, private, buffer)
