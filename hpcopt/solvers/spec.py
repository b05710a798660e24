"""What a solver takes, known without importing it."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from hpcopt.options.objective import CONSTRAINTS, CORNERED_LOSSES, LOG_LINK_LOSSES, LOSSES

ANY_LOSS = (*LOSSES, "custom")
SMOOTH_LOSSES = tuple(loss for loss in ANY_LOSS if loss not in CORNERED_LOSSES)
# Under a log link the curvature has no bound, so no step is safe without a search.
STEPPED_LOSSES = tuple(loss for loss in ANY_LOSS if loss not in LOG_LINK_LOSSES)
# The portfolio loss lives on the simplex, which neither a sparse step nor a box keeps to.
MARGIN_LOSSES = tuple(loss for loss in STEPPED_LOSSES if loss != "portfolio")
SMOOTH_MARGIN_LOSSES = tuple(loss for loss in MARGIN_LOSSES if loss in SMOOTH_LOSSES)
SEARCHED_LOSSES = (*SMOOTH_MARGIN_LOSSES, *LOG_LINK_LOSSES)
DUAL_LOSSES = tuple(loss for loss in ANY_LOSS if loss not in ("portfolio", "custom"))
NO_SET: tuple[str | None, ...] = (None,)
BOX_SETS: tuple[str | None, ...] = (None, "box", "nonnegative")
ANY_SET: tuple[str | None, ...] = (None, *CONSTRAINTS, "custom")
# The options of a solver that draws its rows at random, and of one that also runs as its paper has it.
SAMPLED: dict[str, tuple[str, ...]] = {"sampling": ()}
PUBLISHED = {**SAMPLED, "as_published": ()}


class Needs(NamedTuple):
    """What a method asks of the way that rows and features are spread over ranks."""

    dealt: bool = False  # each rank's rows are a fair sample
    whole: bool = False  # every rank holds every feature
    prompt: bool = False  # all features travel at every exchange
    in_order: bool = False  # the rows stay in the input's order


@dataclass(frozen=True, kw_only=True)
class SolverSpec:
    name: str
    where: str  # "module:Class", under hpcopt.solvers
    method: str  # for the manual
    cost: str  # of one step, for the manual
    problem: str = "linear"
    losses: tuple[str, ...] = STEPPED_LOSSES
    l1: bool = True
    l2: Literal["any", "needed", "or L1", "no"] = "any"  # L1 stands in for it under a smooth loss only
    constraints: tuple[str | None, ...] = NO_SET  # None stands for no constraint
    intercept: bool = True
    uneven: bool = False  # it honours a `Penalty`'s factors and limits
    threads: bool = True
    ranks: bool = True
    regret: Literal["no", "on request", "default"] = "no"
    # Its peak memory, in vectors of weights: of those that a rank holds, more for each thread, and of those it owns.
    vectors: int = 16
    thread_vectors: int = 1
    owned_vectors: int = 0
    max_epochs: float = 10_000.0
    options: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # name -> its words, or () for any value

    def load(self) -> Any:
        """Import the solver's class."""
        module, name = self.where.split(":")
        return getattr(importlib.import_module(f"hpcopt.solvers.{module}"), name)
