"""A stochastic solver is a table of additive state and a rule that updates it from a run of rows."""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.kernels.random import draw_below, shuffle_blocks, stream_key, widen_order
from hpcopt.kernels.rows import LOSS_PAID, PENALTY_PAID, SECONDS_OBSERVING
from hpcopt.kernels.staleness import DELAY, OVERLAP
from hpcopt.problems.base import Certificate
from hpcopt.solvers.base import Names, P, Solver
from hpcopt.solvers.engine import Engine, Rule, Sharing
from hpcopt.solvers.options import Options
from hpcopt.solvers.spec import Needs

# One worker's operations between two chances to stop.
_PIECE_OPERATIONS = 2e8
# Neighbouring rows are taken together, up to this many entries, so that memory streams.
_RUN_ENTRIES, _RUN_ROWS = 2048, 32
_MOST_CAUTION = 6
_DRAWS = 2**63  # names the stream of independent draws, as an epoch does that of its shuffle


class Runs(NamedTuple):
    """Some runs of neighbouring rows take turns."""

    longest: float  # in turns
    woven: int = 8
    turn: int = 1  # rows


class StochasticSolver(Solver[P]):
    """Visits the rows in a new order each epoch, or draws them. A subclass gives `table`, `rule` and `sharing`."""

    other_state: ClassVar[Names] = ("position", "paid", "caution", "setbacks")
    table: Array  # float64, (d, slots · classes), contiguous
    guarded = False  # the objective should fall, so a rise means that changes are combined too boldly

    def __init__(self, problem: P, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        self.position = 0.0  # passes over the rows, which is `epochs` without full gradients
        self.paid = np.zeros(2)  # weighted sums of the loss and the penalty at the iterates that were used
        self.caution = 0
        self.setbacks = 0
        self._sharing: tuple[int, Sharing] | None = None
        self._order: tuple[int, Array] | None = None
        if options.as_published and not engine.lag:
            raise InputError("--as-published is for run, solve and simulate")
        self.independent = bool(options.as_published) or options.sampling == "replacement"
        # How often each row has been drawn, which only the regret needs.
        self.drawn = np.zeros(self.design.rows.targets.size if self.independent and options.regret else 0)

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(dealt=True)

    @property
    def pass_epochs(self) -> float:
        """More than 1 where a pass takes some rows several times."""
        return 1.0

    @abstractmethod
    def rule(self) -> Rule:
        """Return the update rule for the next sweep."""

    def sharing(self) -> Sharing:
        """Return how workers' changes combine. It is kept until `caution` changes."""
        return Sharing()

    def step_operations(self) -> float:
        """Return about what one step costs."""
        return self.problem.classes * self.design.entries / self.design.n

    def advance(self, until: float) -> None:
        self.sweep(until - self.epochs)

    def sweep(self, most: float) -> Array:
        """Take up to `most` epochs of steps, stopping at the end of a pass. Return the workers' totals."""
        pass_operations = self.step_operations() * self.design.n / self.engine.workers
        pieces = 2 ** math.ceil(math.log2(max(pass_operations / _PIECE_OPERATIONS, 1)))
        start, most = self.position, most / self.pass_epochs
        stop = (math.floor(start * pieces + 1e-9) + 1) / pieces
        stop = stop if start + most > stop - 1e-9 else start + most
        rows = self._drawn_between(start, stop) if self.independent else self._ordered_between(start, stop)
        totals = self.run_rows(rows, stop - start)
        self.position = stop
        self.epochs += (stop - start) * self.pass_epochs
        return totals

    def rows_before(self, position: float) -> int:
        """Return the rows that all workers have taken by then."""
        return round(position * self.design.n / self.engine.round_rows) * self.engine.round_rows

    def _ordered_between(self, start: float, stop: float) -> Array:
        epoch = math.floor(start + 1e-9)
        order = self.order_of(epoch)
        if stop - epoch > 1 - 1e-9:
            self._order = None  # a record, and then the next order, can have its memory
        return order[round((start - epoch) * order.size) : round((stop - epoch) * order.size)]

    def _drawn_between(self, start: float, stop: float) -> Array:
        own, team = self.design.rows.targets.size, self.design.team
        first, last = (
            self.rows_before(position) // team.size if self.engine.lag else round(position * own)
            for position in (start, stop)
        )
        rows = np.empty(last - first, np.int64)
        draw_below(rows, first, own, stream_key(self.options.seed, _DRAWS, team.rank))
        if self.drawn.size:
            self.drawn += np.bincount(rows, minlength=own)
        return rows

    def run_rows(self, rows: Array, epochs: float) -> Array:
        if self._sharing is None or self._sharing[0] != self.caution:
            self._sharing = self.caution, Sharing() if self.engine.lag else self.sharing()
        totals = self.engine.sweep(self.rule(), self.table, self._sharing[1], rows, epochs, self.problem.classes)
        self.book(totals)
        return totals

    def book(self, totals: Array) -> None:
        self.paid += totals[[LOSS_PAID, PENALTY_PAID]]
        self.seconds_observing += float(totals[SECONDS_OBSERVING]) / self.engine.workers

    def order_of(self, epoch: int) -> Array:
        """Return this rank's rows in the order of one pass."""
        if self._order is None or self._order[0] != epoch:
            self._order = epoch, self.shuffled(self.design.rows.targets.size, epoch)
        return self._order[1]

    def shuffled(self, rows: int, epoch: int) -> Array:
        order, key = np.empty(rows, np.int64), stream_key(self.options.seed, epoch, self.design.team.rank)
        longest, woven, turn = self.runs(rows) if self.design.layout.spread.mixed else Runs(1)
        shuffle_blocks(order[: rows // turn], int(max(1, min(longest, rows / 1024))), key, woven)
        if turn > 1:
            widen_order(order, turn, key)
        return order

    def runs(self, rows: int) -> Runs:
        """Return how neighbours among so many rows may be taken together."""
        return Runs(min(_RUN_ENTRIES * self.design.n / self.design.entries, _RUN_ROWS))

    def visits(self) -> Array:
        """Return how often each of this rank's rows has been used."""
        if self.independent:
            return self.drawn.copy()
        epoch = math.floor(self.position + 1e-9)
        order = self.order_of(epoch)
        visits = np.full(order.size, float(epoch))
        visits[order[: round((self.position - epoch) * order.size)]] += 1
        return visits

    def regret_bound(self, comparator: Array, rounds: float) -> float:
        """Return a theorem's bound on the regret so far against these weights, or NaN if none applies to this run.

        `report()["regret_theorem"]` names the theorem.
        """
        return math.nan

    def observe(self, previous: Certificate, latest: Certificate) -> None:
        if not self.guarded or self.engine.workers == 1:
            return
        rise = latest.objective - previous.objective
        self.setbacks = self.setbacks + 2 if rise > 1e-11 * abs(previous.objective) else max(self.setbacks - 1, 0)
        # A serial run rises now and then too, so one small rise is let go.
        if self.setbacks >= 3 or rise > 0.01 * abs(previous.objective):
            self.be_more_cautious()

    def be_more_cautious(self) -> None:
        """Move the combination of changes toward their average."""
        if not self.engine.lag:
            self.caution, self.setbacks = min(self.caution + 1, _MOST_CAUTION), 0

    def trace_columns(self) -> dict[str, float]:
        columns = {"online_loss": float(self.paid[0])}
        if self.engine.workers > 1 and (tally := self.engine.staleness()).any():
            columns |= {"delay": float(tally[DELAY]), "overlap": float(tally[OVERLAP])}
        return columns

    def departures_with(self, own: dict[str, object]) -> list[str]:
        """Return the engine's and the sampling's departures, and those of `own` that are active."""
        return self.engine.departures() + self.own_departures_among(own)

    def own_departures_among(self, own: dict[str, object]) -> list[str]:
        return [name for name, active in {"shuffled rows": not self.independent, **own}.items() if active]

    @property
    def combines(self) -> bool:
        """Whether workers' changes go through `sharing`."""
        return self.engine.workers > 1 and not self.engine.lag

    def state_names(self, kind: str) -> list[str]:
        return super().state_names(kind) + ["drawn"] * bool(kind == "row" and self.independent and self.options.regret)

    def slot(self, number: int) -> Array:
        """Return a view of the table's columns for one slot: (d, classes)."""
        return self.table[:, number * self.problem.classes : (number + 1) * self.problem.classes]
