"""What the driver needs of any solver. In return a solver gets stopping, recording and checkpoints."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

from hpcopt.arrays import Array
from hpcopt.problems.base import Certificate, Problem
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.spec import Needs

P = TypeVar("P", bound=Problem)
Names = tuple[str, ...]


class Solver(ABC, Generic[P]):
    """Every rank calls every method in the same order.

    A checkpoint holds the attributes named below, by this class and its bases; they are part of the file format.
    Arrays are restored in place, so they may be views of a table, and their shapes must not depend on the number of
    ranks or threads. Everything else must follow from the problem and the options.
    """

    feature_state: ClassVar[Names] = ()  # arrays whose first axis is this rank's features; the owners' are stored
    owned_state: ClassVar[Names] = ()  # arrays whose first axis is the features that this rank owns
    row_state: ClassVar[Names] = ()  # arrays whose first axis is this rank's rows
    other_state: ClassVar[Names] = ("epochs",)  # numbers and small arrays, alike on all ranks
    later_state: ClassVar[Names] = ()  # state that the first release did not store; it then stays as made
    record_growth: ClassVar[int] = 2  # of the epochs between a file's early records, if there is an `estimated_gap`
    picked_by_auto = False  # it may then take short cuts that are no part of its method

    def __init__(self, problem: P, engine: Engine, options: Options) -> None:
        self.problem, self.design, self.engine, self.options = problem, problem.design, engine, options
        self.inner = self.design.layout.inner  # of two vectors, over all ranks
        self.epochs = 0.0  # row gradients so far over n; a full gradient is 1
        self.seconds_observing = (
            0.0  # of `advance`, that served only to record regret; the driver takes them off its clock
        )
        self.finished = False  # no further progress is possible

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs()

    @abstractmethod
    def start(self, weights: Array | None) -> None:
        """Begin at feasible `weights`, or at the solver's own start. A resumed run does not call this."""

    def resume(self) -> None:
        """Go on from a checkpoint's state, which other ranks and threads may have made."""

    def idle_state(self) -> Names:
        """Name the arrays of `later_state` that a checkpoint can do without now."""
        return ()

    @abstractmethod
    def advance(self, until: float) -> None:
        """Do a short piece of work and add it to `epochs`, passing `until` only if the piece cannot be split.

        The driver stops or checkpoints only between calls.
        """

    @abstractmethod
    def weights(self) -> Array:
        """Return the current answer, feasible, as a new (d, classes) array. It must not change the state."""

    def lent_weights(self) -> Array | None:
        """Return the same without a copy, if the state holds them as they are. They last until it changes."""
        return None

    def certify(self, weights: Array) -> Certificate:
        """Return the certificate of what `weights()` just gave. It must not change the state."""
        return self.problem.certify(weights)

    def estimated_gap(self) -> float | None:
        """Return a guess at the gap that costs nothing, if there is one. It only decides when to certify."""
        return None

    def epochs_until(self, gap: float) -> float:
        """Return in how many epochs the gap should be safely below `gap`, if it falls within a pass too."""
        return math.inf

    def observe(self, previous: Certificate, latest: Certificate) -> None:
        """React to two successive records."""

    def trace_columns(self) -> dict[str, float]:
        """Return further columns for a record of /trace."""
        return {}

    def report(self) -> dict[str, Any]:
        """Return the constants in use, as JSON values, for the result's `solver_settings`."""
        return {}

    def departures(self) -> list[str] | None:
        """Name each way in which this run differs from the method's paper; None if it has no `--as-published`."""
        return None

    def state_names(self, kind: str) -> list[str]:
        """Return the names that this class and its bases list in one of the `_state` attributes."""
        return [name for cls in type(self).__mro__ for name in vars(cls).get(f"{kind}_state", ())]
