"""A run's options, with those that only some solvers take."""

from dataclasses import dataclass
from typing import Any

from hpcopt.errors import InputError
from hpcopt.options.declare import Choice, boolean, fields_of, integer, number, option, text
from hpcopt.options.run import RunOptions
from hpcopt.options.source import SourceOptions
from hpcopt.solvers.dual_averaging import AveragingOptions
from hpcopt.solvers.full_gradient import FullGradientOptions
from hpcopt.solvers.online import OnlineOptions
from hpcopt.solvers.stochastic import StochasticOptions


@dataclass(frozen=True, kw_only=True)
class TuningOptions(OnlineOptions, FullGradientOptions, StochasticOptions, AveragingOptions):
    """All default to None. Each family says which of its solvers take which."""

    step: float | None = option(None, number(above=True), "the step or its constant (default: from the data)", "X")
    step_rule: str | None = option(None, text, "how the step changes; each solver has its own rules", "RULE")
    average: bool | None = option(None, boolean, "return the averaged iterate, not the last")
    momentum: float | None = option(None, number(0, 1), "the weight of the previous move", "X")
    batch_size: int | None = option(None, integer(1), "rows in a mini-batch", "ROWS")
    as_published: bool | None = option(None, boolean, "run the paper's algorithm, with none of hpcopt's changes")
    sampling: str | None = option(
        None, Choice("shuffle", "replacement"), "take each row once an epoch (default), or draw rows independently"
    )

    @property
    def rule(self) -> str | None:
        """The step rule by its one name. `step_rule` stays as it was given, since stored runs are compared by it."""
        return "constant" if self.step_rule == "fixed" else self.step_rule


@dataclass(frozen=True, kw_only=True)
class Options(TuningOptions, RunOptions):
    def __post_init__(self) -> None:
        super().__post_init__()
        if self.graph and self.edges:
            raise InputError("--graph and --edges both name the network; give one")
        if (self.graph or self.edges) and not self.takes_graph():
            raise InputError("--graph and --edges are for --schedule gossip, and for hpcopt simulate")

    def takes_graph(self) -> bool:
        return self.schedule == "gossip"

    @property
    def may_centre(self) -> bool:
        return not self.as_published

    def tuning(self) -> dict[str, Any]:
        """Return the solver's own options that were given."""
        return {name: getattr(self, name) for name in fields_of(TuningOptions) if getattr(self, name) is not None}


@dataclass(frozen=True, kw_only=True)
class JobOptions(Options, SourceOptions):
    """The options of a command that reads its own data."""
