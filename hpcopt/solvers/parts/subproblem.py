"""Solve a smooth subproblem for an outer method, by the full-gradient solver that suits it."""

import math

from hpcopt.arrays import Array
from hpcopt.problems.dense_products import DENSE_COST
from hpcopt.problems.duality import penalty_gap
from hpcopt.problems.hessian import hessian_passes
from hpcopt.problems.linear import LinearProblem
from hpcopt.solvers.catalog import find_solver
from hpcopt.solvers.parts.batch_solver import BatchSolver

# A subproblem cannot be checkpointed halfway, so one worker spends at most this many operations on it.
_MOST_OPERATIONS = 2e10
_NEWTON_WEIGHTS = 2000  # with more, a Hessian is on offer only if it is no larger than the matrix
MOST_WEIGHTS = 4096  # of `newton`
MOST_ROWS = 4096  # of `row-space`


def newton_passes(problem: LinearProblem) -> float:
    """Return what a Newton iteration costs in passes over the data, or infinity where it is not on offer."""
    weights = problem.design.layout.features * problem.classes
    small = weights <= _NEWTON_WEIGHTS or (weights <= MOST_WEIGHTS and weights**2 <= problem.design.entries)
    fits = small and problem.penalty.separable
    return 1 + hessian_passes(problem) if fits and not problem.loss.own_address else math.inf


def row_space_passes(problem: LinearProblem) -> float:
    """Return about what the whole solve costs in passes over the data, or infinity where it is not on offer."""
    design, classes = problem.design, problem.classes
    if design.n > min(MOST_ROWS, design.d // 2) or not (problem.penalty.smooth and problem.penalty.l2 > 0):
        return math.inf
    product = design.n * design.d * ((design.dense is None) + DENSE_COST * design.n / 2)
    iterations = 10 * DENSE_COST * (design.n * classes) ** 3 if classes == 1 else 100 * design.n**2 * classes
    return 2 + (product + design.team.size * iterations) / (2 * design.pass_work * classes)


def most_passes(outer: BatchSolver, problem: LinearProblem) -> float:
    """Return how many passes over `problem` one round of an outer method may take."""
    operations = problem.design.entries * problem.classes / outer.engine.workers
    budget = math.inf if outer.options.max_epochs is None else outer.options.max_epochs - outer.epochs
    return min(max(_MOST_OPERATIONS / max(operations, 1), 20), 300, budget)


def solve_subproblem(
    outer: BatchSolver, problem: LinearProblem, weights: Array, gap: float, newton_up_to: float
) -> BatchSolver:
    """Work from `weights` until the subproblem's own gap is at most `gap`, and add the passes to `outer.epochs`.

    Newton's method is used if one of its iterations costs no more than `newton_up_to` passes.
    """
    name = "newton" if newton_passes(problem) <= newton_up_to else "lbfgs" if problem.penalty.separable else "fista"
    solver = find_solver(name).load()(problem, outer.engine, outer.options)
    assert isinstance(solver, BatchSolver)
    solver.start(weights)
    most = most_passes(outer, problem)
    while True:
        solver.advance(most)
        if solver.finished or solver.epochs >= most:
            break
        if penalty_gap(problem, solver.x, solver.here.gradient) <= gap:
            objective, bound = solver.certify(solver.x)
            if objective - bound <= gap:
                break
    outer.epochs += solver.epochs
    return solver
