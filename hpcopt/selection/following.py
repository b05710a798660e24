"""Solve a problem under falling penalties, each from the last one's optimum."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.driver.descent import Descent, minimise
from hpcopt.driver.reporter import Silence
from hpcopt.errors import InputError, RunError
from hpcopt.options.objective import ObjectiveOptions
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.penalty import feasible_scale
from hpcopt.problems.terms import over_features
from hpcopt.runtime.live import LiveEngine
from hpcopt.selection.kfold import ends_at_optimum, pause
from hpcopt.selection.progress import Progress
from hpcopt.selection.small_lasso import SmallLasso, is_small_lasso
from hpcopt.solvers.auto import Stage
from hpcopt.solvers.catalog import find_solver, objection
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.full_gradient.working_set import WorkingSet
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.batch_solver import BatchSolver

_TINY = 1e-150


class Point(NamedTuple):
    weights: Array
    trace: list[dict[str, float]]
    solvers: list[str]
    converged: bool


def zeroing_penalty(problem: LinearProblem, options: Options, source: str) -> tuple[float, Array]:
    """Return the least l1 at which all penalised weights are zero, and the optimum there.

    For a loss with a corner it may be larger than the least.
    """
    objective = {name: getattr(options, name) for name in ObjectiveOptions.__dataclass_fields__}
    exact = Options(**objective, tol=1e-12 if problem.loss.smooth else 1e-6, max_epochs=2000, seed=options.seed)
    engine, weights = LiveEngine(problem.design, exact), problem.start()
    l1 = _strongest_pull(problem, weights)
    # The intercept and the features without a penalty change the pulls, so they are fitted under one that is ample.
    while (problem.penalty.free or problem.penalty.freed) and l1 > _TINY:
        weights = minimise(_at(problem, 100 * l1, 0.0), engine, exact, weights).weights
        ample, l1 = 100 * l1, _strongest_pull(problem, weights)
        if l1 < 0.9 * ample:
            break
    engine.close()
    if not l1 > _TINY:
        raise InputError(f"{source}: no penalised feature improves on a model without any, so there is no path")
    return l1, weights


def follow(
    problem: LinearProblem, options: Options, grid: Array, weights: Array, progress: Progress, name: str
) -> Iterator[Point]:
    """Yield the solution at each (l1, l2) of the grid. A checkpoint holds the model, for the path of the same `name`.

    That is the last point's model where a budget is meant to end each fit, whose answer depends on where it began.
    """
    if model := progress.unfinished.pop(name, None):
        weights = problem.weights_of(model)
    engine, last, exact = LiveEngine(problem.design, options), None, ends_at_optimum(options)
    options = dataclasses.replace(options, out=None, resume=False)  # nobody watches a single point
    by_sets = options.solver == "auto" and not objection(find_solver("working-set"), options, problem.design.team.size)
    small = SmallLasso(problem, weights, options.tol) if exact and is_small_lasso(problem, options) else None
    progress.fitting = name, lambda: problem.model(last.latest if last and exact else weights)
    for l1, l2 in grid.tolist():
        if small and (found := small.solve(_at(problem, l1, l2))):
            weights, record = found
            yield Point(weights, [record], ["working-set"], True)
        else:
            small, last = None, _Onward(_at(problem, l1, l2), engine, options, last)
            if by_sets and last.stages[0].solver in ("newton", "dual-cd"):  # neither gains much from a near start
                others = [stage for stage in last.stages if stage.solver != "working-set"]
                last.stages = [Stage("working-set", patience=3000), *others]
            last.begin(weights)
            last.finish(lambda: pause(progress, engine))
            if last.status == "diverged":
                raise RunError(f"{last.solvers_run[-1]} diverged at l1 {l1:g}: {last.reason}")
            # Near a corner a solver can end a little worse than it began, which would blur the first point's zeros.
            began = _at(problem, l1, l2).objective(weights) if exact and not problem.loss.smooth else math.inf
            if began <= last.trace[-1]["objective"]:
                last.trace[-1]["objective"] = began
            else:
                weights = last.weights
            yield Point(weights, last.trace, last.solvers_run, last.status == "converged")
        pause(progress, engine)
    progress.fitting = None
    engine.close()


class _Onward(Descent):
    """Keeps the last point's working set solver, whose gradient screens the features for this one."""

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options, last: Descent | None) -> None:
        self._kept = last.solver if last and isinstance(last.solver, WorkingSet) else None
        super().__init__(problem, engine, options, Silence(), stages=list(last.stages) if last and self._kept else None)

    @property
    def latest(self) -> Array:
        """A full-gradient solver may have taken many steps since the last record."""
        ahead = self.status == "running" and isinstance(self.solver, BatchSolver)
        return self.solver.weights() if ahead else self.weights

    def create_solver(self) -> None:
        if self._kept and self.stages[0].solver == "working-set":
            assert isinstance(self.problem, LinearProblem)
            self.solver = self._kept
            self._kept.follow(self.problem)
        else:
            super().create_solver()


def _at(problem: LinearProblem, l1: float, l2: float) -> LinearProblem:
    return problem.variant(penalty=problem.penalty._replace(l1=l1, l2=l2))


def _strongest_pull(problem: LinearProblem, weights: Array) -> float:
    """Return the largest slope along a weight that is free to leave zero that way, over its penalty factor."""
    probe = _at(problem, _TINY, 0.0)
    low, high, limits = probe.penalty.low, probe.penalty.high, probe.penalty.limits
    # Only the side of a bound matters here.
    sides = np.array([[-math.inf], [math.inf]])
    probe.penalty = probe.penalty._replace(
        low=-math.inf if low < 0 else 0.0,
        high=math.inf if high > 0 else 0.0,
        limits=np.where(limits * np.sign(sides) > 0, sides, 0.0) if len(limits) else limits,
    )
    return _TINY / over_features(probe, feasible_scale, -problem.evaluate(weights).gradient, how="min")
