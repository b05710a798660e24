"""What a stochastic solver asks of the runtime: run my rule over these rows, on all threads and ranks."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.combine import Combiner
from hpcopt.kernels.rows import Rows, View
from hpcopt.kernels.staleness import DELAY, OVERLAP, add_steps, new_tallies, pooled
from hpcopt.options.run import ParallelOptions
from hpcopt.problems.design import Design


class Rule(Protocol):
    """An update rule: a `kernels.jit.struct` of its constants and per-row state."""

    def run(self, rows: Rows, view: View, order: Array, first: int, last: int) -> None:
        """Take a step for each of the rows order[first:last], reading and adding to the state through `view`."""


class Level(NamedTuple):
    """Workers that change copies of the state unseen by one another: a rank's threads, or the ranks."""

    workers: int
    window: float  # rows that one worker takes before the others see them
    features: int  # the leading features that are copied; threads share the rest


class Merge(Protocol):
    """How the owners of features bring the record up to date with the sum of the ranks' changes.

    `changes` and `squares` may be overwritten.
    """

    @property
    def frozen(self) -> Array | None:
        """Leading rows that are to hold the record as it last arrived, without the rank's own changes."""

    @property
    def shared_only(self) -> bool:
        """Whether it leaves alone a feature that only one rank holds."""

    @property
    def wants_squares(self) -> bool:
        """Whether it compares the ranks' changes, which only a `shared_only` one may."""

    @property
    def early_bytes(self) -> tuple[int, int]:
        """The bytes of a number of the head, and of the tail, before the sweep's last exchange: 2, 4 or 8."""

    @property
    def reach(self) -> int | None:
        """The leading rows that may move with no change of their own, if `into_tail` serves for any rows; else None."""

    def into_head(self, record: Array, changes: Array, epochs: float) -> None:
        """Apply the changes that `epochs` of rows made to the head."""

    def into_tail(self, record: Array, rows: Array, changes: Array, squares: Array, epochs: float) -> None:
        """Apply changes to increasing `rows`, in a sweep of `epochs`. `squares` sums each rank's squared change."""


class Sharing(NamedTuple):
    """How changes are combined at each level. The default is their exact sum."""

    threads: Combiner = Combiner()
    ranks: Merge = Combiner()


class Lag(NamedTuple):
    """The delays that are to be expected where all steps go to one vector. On ranks they are exact."""

    delays: Array  # (workers,), in updates
    batches: int  # in one update
    overlap: int  # the most batches that one overlaps

    @property
    def unseen(self) -> int:
        """The most batches that reach the vector between one's read and its write."""
        return (int(self.delays.max()) + 1) * self.batches - 1


class Engine(ABC):
    thread_level: Level
    rank_level: Level
    exchanges: float  # an epoch
    mean_delay_bound: float  # the exchanges of other ranks that a rank lacks at worst, on average over those ranks
    virtual_seconds: float | None = None  # a simulation's clock, which replaces the wall's
    lag: Lag | None = None  # only of an engine that keeps to the papers
    batch = 1  # there, the rows that a worker evaluates at one point; the solver sets it
    gossips = False  # each rank has a copy of its own, and averages it with its neighbours'
    _design: Design
    _delay_counts: Array  # by delay in exchanges, along the last axis

    @property
    def workers(self) -> int:
        return self.thread_level.workers * self.rank_level.workers

    @property
    def round_rows(self) -> int:
        """The rows of all ranks in a sweep are a multiple of this."""
        return self.batch * self.rank_level.workers if self.lag else 1

    @abstractmethod
    def sweep(self, rule: Rule, table: Array, sharing: Sharing, order: Array, epochs: float, classes: int) -> Array:
        """Update `table` (features, columns) from this rank's rows `order`, which are `epochs` ≤ 1 of its share.

        The ranks that hold a feature agree on its row before and after.
        Return `View.totals`, summed over all workers.
        """

    def exchanges_in(self, epochs: float) -> int:
        return max(math.ceil(epochs * self.exchanges - 1e-9), 1)

    def plan_ranks(self, design: Design, options: ParallelOptions, ranks: int, exchanges: float) -> None:
        delay, self.exchanges = options.delay_limit, exchanges
        self.mean_delay_bound = max(delay - 0.5 * (options.topology == "cyclic"), 0.0) * (ranks > 1)
        self.rank_level = Level(ranks, min((delay + 1) / exchanges, 1.0) * design.n / ranks, design.d)
        self.tallies = new_tallies(self.thread_level.workers)
        self.earlier_staleness = np.zeros(2, np.int64)  # the largest delay and overlap before a resume

    def drop_buffers(self) -> None:
        self.thread_level, self.rank_level = (
            Level(level.workers, 0, 0) for level in (self.thread_level, self.rank_level)
        )

    def staleness(self) -> Array:
        """Return the tally of this process's steps, with the maxima of all ranks. Every rank calls it."""
        tally, ranks = pooled(self.tallies), self.rank_level.workers
        if ranks > 1 and not self.lag:
            # A step lacks the other ranks' rows of its own exchange, and of those that it is ahead of.
            counts, rows = np.atleast_2d(self._delay_counts).sum(axis=0), self._design.n / ranks / self.exchanges
            ahead = np.flatnonzero(counts)
            unseen = np.ceil((ahead + 1) * rows * (ranks - 1)).astype(np.int64)
            within, tally = tally, new_tallies(1)[0]
            add_steps(tally, unseen, np.ceil(counts[ahead] * rows).astype(np.int64), 2 * unseen.max(initial=0))
            tally[[DELAY, OVERLAP]] += within[[DELAY, OVERLAP]]
        tally[DELAY:] = self._design.team.reduce(np.maximum(tally[DELAY:], self.earlier_staleness), "max")
        return tally

    def departures(self) -> list[str]:
        """Name what this engine does that the papers' workers do not."""
        layout, threads, ranks = self._design.layout, self.thread_level.workers > 1, self.rank_level.workers > 1
        active = {
            "private buffers": threads,
            "own pending changes": ranks,
            "many steps an exchange": ranks and self.exchanges * self.rank_level.workers + 1 < self._design.n,
            "held-back rare features": ranks and layout.head < layout.features,
        }
        return [] if self.lag else [name for name, on in active.items() if on]

    def account(self, epochs: float) -> None:  # noqa: B027
        """Hear the epochs of all work so far. A simulation charges for those that were not in its sweeps."""

    def resume_at(self, epochs: float, seconds: float) -> None:  # noqa: B027
        """Hear where a resumed run's trace ends."""

    @abstractmethod
    def traffic(self) -> Array:
        """Return the bytes and the messages that this process has sent in sweeps."""

    @abstractmethod
    def close(self) -> None:
        """Free what the ranks hold together."""

    @abstractmethod
    def report(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return attributes and datasets for the result file. Every rank calls it."""
