"""Run a published method on the threads of one process, or on real ranks of one thread each."""

from collections import deque
from functools import partial
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import View, new_view
from hpcopt.problems.design import Design
from hpcopt.runtime.exchange.sweep import Sweep
from hpcopt.runtime.exchange.topologies import parent_of
from hpcopt.runtime.live import LiveEngine
from hpcopt.runtime.published.rounds import (
    Logbook,
    Plan,
    Timing,
    count_staleness,
    lag_of,
    plan_rounds,
    schedule_datasets,
    step_at,
    timing_of,
)
from hpcopt.runtime.published.threads import SharedVector
from hpcopt.solvers.engine import Rule, Sharing
from hpcopt.solvers.options import Options


class _Versions:
    """The master's versions as they arrive. Nothing of the rank's own is added to them."""

    def __init__(self, table: Array) -> None:
        self.latest, self._arrived, self._dropped = np.empty_like(table), deque([table.copy()]), 0

    def keep_latest(self) -> None:
        self._arrived.append(self.latest.copy())

    def has(self, answers: int) -> bool:
        return self._dropped + len(self._arrived) > answers

    def after(self, answers: int) -> Array:
        """Return what came with that answer of the sweep, and forget the earlier ones."""
        while self._dropped < answers:
            self._arrived.popleft()
            self._dropped += 1
        return self._arrived[0]


class _Sum:
    """The master's merge."""

    shared_only, wants_squares, early_bytes, reach = False, False, (8, 8), None

    def __init__(self, timing: Timing, classes: int, update_rows: int, frozen: Array) -> None:
        self.frozen = frozen
        self._timing, self._classes, self._update_rows, self._rows = timing, classes, update_rows, 0

    def into_head(self, record: Array, changes: Array, epochs: float) -> None:
        record += changes
        self._rows += self._update_rows
        _tell_applied(self._timing, new_view(record, record, self._classes), self._rows)

    def into_tail(self, record: Array, rows: Array, changes: Array, squares: Array, epochs: float) -> None:
        raise AssertionError("all features are in the head")


class PublishedEngine(LiveEngine):
    def __init__(self, design: Design, options: Options) -> None:
        super().__init__(design, options)
        team = design.team
        if design.n < team.size:
            raise InputError(f"--as-published needs a row for each rank, and there are {design.n} for {team.size}")
        depths = np.zeros(team.size * team.threads, np.int64)
        for rank in range(1, team.size):
            depths[rank] = depths[parent_of(rank, options.topology == "cyclic")] + 1
        self._cyclic = options.topology == "cyclic" or team.size == 1
        self.lag = self._lag = lag_of(depths, self._cyclic)
        self.drop_buffers()
        # The answers that a rank's own batches run ahead of, beyond the last.
        self._max_delay = 0 if self._cyclic else int(self._lag.delays.max())
        self._delay_counts = np.zeros(self._max_delay + 1, np.int64)
        self._shared = SharedVector(design, self.tallies, bounded=bool(options.theorem_constants))
        self._logbook = Logbook(design.row_ids)

    def sweep(self, rule: Rule, table: Array, sharing: Sharing, order: Array, epochs: float, classes: int) -> Array:
        team = self._team
        if team.threads == 1:
            plan = plan_rounds(self._lag, order.size // self.batch)
            self._logbook.add(plan, order, slice(team.rank, team.rank + 1), self.batch)
        if team.size == 1 or order.size == 0:
            return self._shared.sweep(rule, table, order, self.batch, classes)
        if team.rank == 0:
            count_staleness(self.tallies[0], plan)
        return team.reduce(self._exchange(rule, table, order, plan, classes))

    def report(self) -> tuple[dict[str, Any], dict[str, Array]]:
        self.exchanges = self._design.n / self.round_rows
        attributes, datasets = super().report()
        if self._team.threads == 1:
            datasets |= schedule_datasets(self._team.concatenate(self._logbook.entries))
        return attributes, datasets

    def _exchange(self, rule: Rule, table: Array, order: Array, plan: Plan, classes: int) -> Array:
        team, batch, rounds, timing = self._team, self.batch, len(plan.seen), timing_of(rule)
        node, view = self._node_for(table.shape[1]), new_view(table, table, classes)
        versions, update_rows = _Versions(table), batch * self._lag.batches
        merge = _Sum(timing, classes, update_rows, versions.latest)

        def has(answers: int) -> bool:
            node.poll()
            return versions.has(answers)

        # A bound of 0 on the delay would make the cycle hold its answers until the round's end.
        node.begin(table, False, Sweep(merge, rounds, 1.0, 1), versions.keep_latest)
        for turn, seen in enumerate(plan.seen[:, team.rank].tolist()):
            answers = turn if self._cyclic else seen
            team.wait_until(partial(has, answers))
            table[:] = node.accounted[:] = versions.after(answers)
            self._delay_counts[turn - answers] += 1
            first, earlier = turn * batch, (turn * team.size + team.rank) * batch
            step_at(rule, timing, self._design.rows, view, order, first, first + batch, earlier, seen * update_rows)
            node.publish()
        team.wait_until(node.poll)
        table[:] = versions.after(rounds)
        return view.totals.copy()


@kernel
def _tell_applied(timing: Timing, view: View, rows: int) -> None:
    timing.applied(view, rows)
