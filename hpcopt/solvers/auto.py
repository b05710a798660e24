"""Choose a solver from the problem and the machine."""

import math
from typing import NamedTuple

from hpcopt.options.run import Options
from hpcopt.problems.base import Problem
from hpcopt.problems.linear import LinearProblem
from hpcopt.solvers.catalog import solver_names
from hpcopt.solvers.engine import Engine


class Stage(NamedTuple):
    solver: str
    why: str = ""
    patience: float = math.inf  # epochs after which slow progress hands over to the next stage


def plan_stages(problem: Problem, engine: Engine, options: Options) -> list[Stage]:
    """Return the solver to start with, then those to fall back on."""
    if options.solver != "auto":
        return [Stage(options.solver)]
    if not isinstance(problem, LinearProblem):
        return [Stage(solver_names(options.problem)[0], f"the usual method for {options.problem}")]
    if problem.penalty.l2 > 0 and (engine.rank_level.workers == 1 or not problem.loss.smooth):
        return [Stage("dual-cd", "an L2 penalty")]
    return [Stage("lbfgs", "a smooth loss")]
