"""A first step on tall data: the same method on a sample of the rows, which spares it the roughest steps."""

import math

from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.thinning import thinned
from hpcopt.solvers.parts.batch_solver import BatchSolver

_ONE_IN, _ROWS_A_FEATURE = 16, 5
_LEAST_WORK = 1 << 18  # of a rank's pass; with less, the sample's steps cost mostly the interpreter's time
_ROUGH = 0.01  # the gain at which the sample's steps end
_LEAST_BUDGET = 8  # epochs


def may_start_on_a_sample(solver: BatchSolver) -> bool:
    """Only `auto` may, and from zero. Without a penalty, a sample may have no optimum. It is collective."""
    penalty, budget = solver.problem.penalty, solver.options.max_epochs
    fresh = solver.picked_by_auto and solver.epochs <= 1 and (budget is None or budget >= _LEAST_BUDGET)
    return fresh and not solver.design.team.combined(bool(penalty.open or penalty.uneven or solver.x.any()))


def start_on_a_sample(solver: BatchSolver, steps: int, step_work: float) -> bool:
    """Move to the sample's answer if it is worth finding and proves better, and say so. It is collective.

    Each of the sample's `steps` costs `step_work` beside its passes.
    """
    problem, design = solver.problem, solver.design
    work = design.pass_work * problem.classes / solver.engine.rank_level.workers
    worthwhile = design.n >= _ONE_IN * _ROWS_A_FEATURE * design.d > 0 and work >= max(_LEAST_WORK, step_work / 4)
    if not worthwhile or (sample := thinned(problem, _ONE_IN)) is None:
        return False
    pilot = _solved_roughly(solver, sample, steps)
    solver.epochs += pilot.epochs * sample.design.n / design.n
    there = solver.evaluate(pilot.x)
    if better := design.team.agreed(problem.objective(pilot.x, there) < problem.objective(solver.x, solver.here)) > 0:
        solver.move_to(pilot.x, there)
    return better


def _solved_roughly(solver: BatchSolver, sample: LinearProblem, steps: int) -> BatchSolver:
    # A penalty as weak as 1/n would let the sample's rare features overfit.
    l2 = sample.penalty.l2
    sample.penalty = sample.penalty._replace(l2=max(l2, min(_ONE_IN * l2, 1 / sample.design.n)))
    pilot, objective = type(solver)(sample, solver.engine, solver.options), math.inf
    pilot.start(None)
    for _ in range(steps):
        pilot.advance(math.inf)
        before, objective = objective, sample.objective(pilot.x, pilot.here)
        if sample.design.team.agreed(pilot.finished or before - objective <= _ROUGH * abs(objective)):
            break
    return pilot
