"""What a stochastic solver asks of the runtime: run my rule over these rows, on all threads and ranks."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

from hpcopt.arrays import Array
from hpcopt.kernels.combine import Combiner
from hpcopt.kernels.rows import Rows, View


class Rule(Protocol):
    """An update rule: a `kernels.jit.struct` of its constants and per-row state."""

    def run(self, rows: Rows, view: View, order: Array, first: int, last: int) -> None:
        """Take a step for each of the rows order[first:last], reading and adding to the state through `view`."""


class Level(NamedTuple):
    """Workers that change copies of the state unseen by one another: a rank's threads, or the ranks."""

    workers: int
    window: float  # rows that one worker takes before the others see them
    features: int  # the leading features that are copied; threads share the rest


class Sharing(NamedTuple):
    """How changes are combined at each level. The default is their exact sum."""

    threads: Combiner = Combiner()
    ranks: Combiner = Combiner()


class Engine(ABC):
    thread_level: Level
    rank_level: Level
    virtual_seconds: float | None = None  # a simulation's clock, which replaces the wall's

    @property
    def workers(self) -> int:
        return self.thread_level.workers * self.rank_level.workers

    @abstractmethod
    def sweep(self, rule: Rule, table: Array, sharing: Sharing, order: Array, epochs: float, classes: int) -> Array:
        """Update `table` (features, columns) from this rank's rows `order`, which are `epochs` ≤ 1 of its share.

        Every rank calls it with the same table, and has the same table afterwards.
        Return `View.totals`, summed over all workers.
        """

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
