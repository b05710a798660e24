"""A quadratic model on the features in use and a few more, whose Hessian comes from a sample of the rows.

With s rows and k features, a step to its minimum leaves about k/s of the error in the objective (Roosta-Khorasani and
Mahoney). The gradient is exact. Each step draws other rows, the more readily the more curvature they add.
"""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import COLD, HOT
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.placed import placed_gram
from hpcopt.problems.terms import Evaluation
from hpcopt.problems.thinning import evenly_spread
from hpcopt.solvers.parts.quadratic import Kinks, minimise_quadratic, slope_errors, terms_of
from hpcopt.solvers.parts.set_plan import SetPlan

_ROUGH = 0.03  # of the slopes' errors may stay, unless the step is to be the last
_FLAT = 0.2  # the share of the sample that pays no heed to the bends


class SetModel:
    """Its methods are collective."""

    def __init__(self, problem: LinearProblem, plan: SetPlan, here: Evaluation, seed: int) -> None:
        self._problem, self._plan, self._here = problem, plan, here
        rows, pool = problem.design.rows, evenly_spread(problem.design, plan.pool, seed)
        weights, bends, kept = rows.weights[pool], np.empty((pool.size, 1)), pool.size
        problem.loss.total("bend", rows.targets[pool], weights, here.margins[pool], bends)
        if plan.share < plan.pool:
            kept = _thin(pool, problem.design.norms, weights, bends[:, 0], plan.share / plan.pool)
        self._sample, self._bends = pool[:kept], bends[:kept, 0] / plan.pool

    def minimum(self, x: Array, damping: float, tol: float) -> Array:
        problem, plan, design, team = self._problem, self._plan, self._problem.design, self._problem.design.team
        places, factors = self._places(), self._bends * design.rows.weights[self._sample] / design.n
        curvature = placed_gram(design, places, plan.size, self._sample, factors, plan.way)
        l2, kinks = terms_of(problem.penalty, plan.rows)
        own = np.column_stack([x[plan.rows], self._here.gradient[plan.rows], l2, *kinks])
        start, gradient, l2, *limits = np.ascontiguousarray(team.concatenate(own).T)
        gradient, kinks = gradient + l2 * start, Kinks(*limits)
        curvature.flat[:: plan.size + 1] = self._damped(curvature.diagonal(), damping) + l2
        rough = 0.0 if plan.may_finish else _ROUGH * slope_errors(start, gradient, kinks).max()
        slack = max(0.1 * tol * problem.penalty.l1, rough)
        found = start if team.rank else minimise_quadratic(curvature, gradient, start, kinks, slack)
        target, held = np.zeros(x.shape), np.flatnonzero(places)
        # Ranks on different CPUs may round differently, and must not drift apart.
        target[held, 0] = team.broadcast(found)[places[held] - 1]
        return target

    def foretold_slopes(self, here: Evaluation, there: Evaluation) -> Array:
        """Return the slopes `there` as the model has them."""
        slopes, sample = here.slopes.copy(), self._sample
        moved = slopes[sample, 0] + self._bends * (there.margins[sample, 0] - here.margins[sample, 0])
        slopes[sample, 0] = np.clip(moved, *self._problem.loss.slope_range(self._problem.design.rows.targets[sample]))
        return slopes

    def _damped(self, diagonal: Array, damping: float) -> Array:
        """Where no sampled row bends the loss along a feature, the data's own scale stands in."""
        problem, team = self._problem, self._problem.design.team
        if not team.agreed(diagonal.min() <= 1e-12 * diagonal.max()):
            return diagonal * (1 + damping)
        typical = team.concatenate(problem.spectrum.diagonal[self._plan.rows]) + 1e-100
        unseen = (diagonal == 0) * (self._plan.share < 1) * problem.loss.curvature
        return diagonal + damping * np.maximum(diagonal, typical) + unseen * typical

    def _places(self) -> Array:
        """Number the set as the owners list it, in rank order."""
        design, team, plan = self._problem.design, self._problem.design.team, self._plan
        first = sum(team.gather(plan.rows.size)[: team.rank]) + 1
        places = np.zeros(plan.owned[-1] + 1 if team.size == 1 else design.layout.owned_rows.size, np.uint32)
        places[plan.owned] = np.arange(first, first + plan.owned.size)
        return np.append(design.layout.from_owned(places), np.uint32(0))


@kernel
def _thin(rows: Array, norms: Array, weights: Array, bends: Array, share: float) -> int:
    """Move about that share of the rows to the front, with their bends over their chances. Return how many."""
    kept, due, mean = 0, 0.5, 1e-300
    for k in range(rows.size):
        weights[k] *= bends[k] * (norms[rows[k], HOT] + norms[rows[k], COLD])
        mean += weights[k] / rows.size
    for k in range(rows.size):
        chance = min(share * (_FLAT + (1 - _FLAT) * weights[k] / mean), 1.0)
        rows[kept], bends[kept], due = rows[k], bends[k] / chance, due + chance
        kept, due = kept + (due >= 1), due - (due >= 1)
    return kept
