"""Run sweeps on simulated ranks, in one process that holds all rows."""

import math
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.sharding.deal import owners
from hpcopt.errors import InputError
from hpcopt.problems.design import Design
from hpcopt.runtime.exchange.sweep import Sweep
from hpcopt.runtime.live import poll_rows
from hpcopt.runtime.simulation.network import Network
from hpcopt.runtime.simulation.options import SimulationOptions
from hpcopt.runtime.simulation.replay import Pieces, Replay, pieces_of
from hpcopt.runtime.simulation.timetable import Costs, Timetable, timetable
from hpcopt.runtime.simulation.traffic import Traffic
from hpcopt.runtime.threads import sweep_alone
from hpcopt.solvers.catalog import needs_of
from hpcopt.solvers.engine import Engine, Level, Rule, Sharing

# A timetable takes about 100 bytes for each.
_MOST_PIECES = 2 * 10**7


class SimulatedEngine(Engine):
    """Its time is counted in row gradients."""

    virtual_seconds: float

    def __init__(self, design: Design, options: SimulationOptions, network: Network) -> None:
        self._design, self._options, self._network = design, options, network
        workers = options.workers
        self._batch = options.batch_size if options.matched_batch else None
        self._max_delay = options.delay_limit
        exchanges = (
            design.n / (workers * self._batch)
            if self._batch
            else options.exchanges_per_epoch * design.layout.spread.haste
        )
        if workers > 1 and workers * exchanges > _MOST_PIECES:
            raise InputError(
                f"{workers} workers with {exchanges:,.0f} exchanges an epoch are too many to simulate; "
                "give fewer --exchanges"
            )
        self.thread_level = Level(1, design.buffering.block, design.buffering.hot)
        self.plan_ranks(design, options, workers, exchanges)
        in_runs = (design.row_ids * workers + workers - 1) // design.n
        self._owners = (owners(design.row_ids, workers) if needs_of(options).dealt else in_runs).astype(np.uint16)
        self._rows = np.bincount(self._owners, minlength=workers)
        self._message_cost, self._byte_cost = options.costs(design.entries / design.n)
        self._replay, self._traffic = Replay(design, network.cyclic), Traffic(design, network, self._owners)
        self._plan: tuple[tuple[object, ...], Timetable, Pieces] | None = None
        self.virtual_seconds = self._began = self._epochs = 0.0
        self._computed = np.zeros(workers)
        self._sent, self._summed = np.zeros((2, 2, workers), np.int64)  # bytes and messages, in sweeps and outside
        self._delay_counts = np.zeros((workers, self._max_delay + 1), np.int64)

    def sweep(self, rule: Rule, table: Array, sharing: Sharing, order: Array, epochs: float, classes: int) -> Array:
        self._epochs += min(epochs, (order.size + 1) / self._design.n)
        if self.workers == 1 or order.size == 0:
            self._spend(order.size * self._network.row_costs, order.size * self._network.row_costs[0])
            return sweep_alone(self._design, rule, table, sharing, order, epochs, classes, self)
        # Real ranks take equal parts of their rows, so in part of a pass a few rows go to their owner's neighbour.
        shares = np.diff(np.cumsum([0, *self._rows]) * order.size // self._design.n)
        rows = self._piece_sizes(shares, self.exchanges_in(epochs))
        exchanges, columns = rows.shape[1], table.shape[1]
        tiers = [self._design.layout.tier_of(exchange, exchanges) for exchange in range(1, exchanges + 1)]
        whole = columns, columns
        early = tuple(columns * length / 8 for length in sharing.ranks.early_bytes) if exchanges > 1 else whole
        # Times do not depend on the numbers, so sweeps of one length share a timetable.
        if self._plan is None or self._plan[0] != (order.size, exchanges, columns, early):
            costs = self._costs(early, tiers)
            costs.tail[-1:] = self._costs(whole, tiers[-1:]).tail
            times = timetable(self._network, costs, rows, self._max_delay)
            self._plan = (order.size, exchanges, columns, early), times, pieces_of(rows, times.seen)
        _, times, pieces = self._plan
        dealt, sweep = order[np.argsort(self._owners[order], kind="stable")], (sharing.ranks, exchanges, epochs)
        totals = self._replay.sweep(rule, table, Sweep(*sweep, self._max_delay), dealt, pieces, classes)
        self._spend(shares * self._network.row_costs, times.duration)
        self._sent += self._sent_by(early, tiers[:-1]) + self._sent_by(whole, tiers[-1:])
        np.add.at(self._delay_counts, (np.arange(self.workers)[:, None], times.delays), 1)
        return totals

    def account(self, epochs: float) -> None:
        """Work outside the sweeps is passes over all rows, each of which ends in an exchange of all features."""
        passes, self._epochs = epochs - self._epochs, epochs
        if passes > 1e-6:
            computed, sums = passes * self._rows * self._network.row_costs, math.ceil(passes - 1e-6)
            summing = timetable(self._network, self._costs((1, 1), [-1]), np.zeros((self.workers, 1, 1), np.int64), 0)
            self._spend(computed, computed.max() + sums * summing.duration)
            self._summed += sums * self._sent_by((1, 1), [-1])

    def resume_at(self, epochs: float, seconds: float) -> None:
        self._epochs, self._began, self.virtual_seconds = epochs, seconds, seconds

    def traffic(self) -> Array:
        return self._sent.sum(axis=1)

    def close(self) -> None:
        self._plan = None

    def report(self) -> tuple[dict[str, Any], dict[str, Array]]:
        attributes = {
            "ranks": self.workers,
            "threads": 1,
            "topology": self._options.topology,
            "max_delay": self._max_delay,
            "exchanges_per_epoch": self.exchanges,
            "simulated": True,
        }
        columns = {
            "compute_seconds": self._computed,
            "wait_seconds": np.maximum(self.virtual_seconds - self._began - self._computed, 0.0),
            "bytes_sent": self._sent[0],
            "messages_sent": self._sent[1],
            "collective_bytes": self._summed[0],
            "rows": self._rows,
            "delay_counts": self._delay_counts,
            "parent": self._network.parents,
        }
        return attributes, {f"ranks/{name}": column.copy() for name, column in columns.items()}

    def _spend(self, computed: Array, duration: float) -> None:
        self._computed += computed
        self.virtual_seconds += float(duration)

    def _costs(self, columns: tuple[float, ...], tiers: list[int]) -> Costs:
        """`columns` are the head's and the tail's. The busiest worker's link sets the time of the tail's two trips."""
        tail = ([self._byte_cost, self._message_cost] @ self._traffic.of_tail(columns[1])).max(axis=1)
        return Costs(self._message_cost, self._byte_cost * self._traffic.head_bytes(columns[0]), tail[tiers])

    def _sent_by(self, columns: tuple[float, ...], tiers: list[int]) -> Array:
        tail = self._traffic.of_tail(columns[1])
        times = np.bincount(np.array(tiers, np.int64) % len(tail), minlength=len(tail))
        return len(tiers) * self._traffic.of_head(columns[0]) + np.tensordot(times, tail, 1)

    def _piece_sizes(self, shares: Array, exchanges: int) -> Array:
        """Return (workers, exchanges, pieces): as on a real rank, a long exchange looks for news on the way."""
        if self._batch:
            ends = np.minimum(np.arange(math.ceil(shares.max() / self._batch) + 1) * self._batch, shares[:, None])
            return np.diff(ends)[:, :, None]
        rows = np.diff(shares[:, None] * np.arange(exchanges + 1) // exchanges)
        poll = poll_rows(self._design, shares.mean() / exchanges)
        return np.diff(np.minimum(np.arange(math.ceil(rows.max() / poll) + 1) * poll, rows[:, :, None]))
