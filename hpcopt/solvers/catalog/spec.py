"""What a solver takes, known without importing it."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from hpcopt.options.declare import flag_of
from hpcopt.options.objective import CONSTRAINTS, LOSSES
from hpcopt.options.run import Options

if TYPE_CHECKING:
    from hpcopt.solvers.base import Solver

ANY_LOSS = (*LOSSES, "custom")
SMOOTH_LOSSES = tuple(loss for loss in ANY_LOSS if loss != "hinge")
NO_SET: tuple[str | None, ...] = (None,)
BOX_SETS: tuple[str | None, ...] = (None, "box", "nonnegative")
ANY_SET: tuple[str | None, ...] = (None, *CONSTRAINTS, "custom")


@dataclass(frozen=True, kw_only=True)
class SolverSpec:
    name: str
    where: str  # "module:Class", under hpcopt.solvers
    method: str  # for the manual
    cost: str  # of one step, for the manual
    problem: str = "linear"
    losses: tuple[str, ...] = ANY_LOSS
    l1: bool = True
    l2: Literal["any", "needed", "no"] = "any"
    constraints: tuple[str | None, ...] = NO_SET  # None stands for no constraint
    intercept: bool = True
    threads: bool = True
    ranks: bool = True
    regret: Literal["no", "on request", "default"] = "no"
    max_epochs: float = 10_000.0
    options: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # name -> its words, or () for any value

    def load(self) -> "type[Solver]":
        module, name = self.where.split(":")
        return getattr(importlib.import_module(f"hpcopt.solvers.{module}"), name)

    def objection(self, options: Options, ranks: int) -> str | None:
        """Say what keeps this solver from the problem and the machine, if anything does."""
        if options.problem != self.problem:
            return f"does not solve --problem {options.problem}"
        if self.problem == "linear" and (objection := self._objection_to_objective(options)):
            return objection
        if ranks > 1 and not self.ranks:
            return "runs on one rank only"
        if (options.threads or 1) > 1 and not self.threads:
            return "runs on one thread only"
        if options.regret and self.regret == "no":
            return "has no regret to record"
        for name, value in options.tuning().items():
            if name not in self.options:
                return f"does not take {flag_of(name)}"
            if self.options[name] and value not in self.options[name]:
                return f"has no {flag_of(name)} {value} (it has {', '.join(self.options[name])})"
        return None

    def _objection_to_objective(self, options: Options) -> str | None:
        has_l2 = options.l2_for(1) > 0
        if options.loss_name not in self.losses:
            return f"does not take the {options.loss_name} loss"
        if options.constraint_kind not in self.constraints:
            kind = options.constraint_kind
            return f"does not take the {kind} constraint" if kind else f"needs --constraint {self.constraints[0]}"
        if options.l1 > 0 and not self.l1:
            return "does not take an L1 penalty"
        if self.l2 == ("no" if has_l2 else "needed"):
            return "does not take an L2 penalty" if has_l2 else "needs an L2 penalty"
        if options.intercept and not self.intercept:
            return "does not fit an intercept"
        return None
