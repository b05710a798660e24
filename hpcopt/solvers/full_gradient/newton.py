"""Proximal Newton with a dense Hessian, for few features. Scaling and correlation of the columns do not slow it.

With L1 or bounds, coordinate descent and linear solves minimise the quadratic model.
"""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.kernels.cholesky import solve_definite
from hpcopt.problems.base import Certificate
from hpcopt.problems.duality import penalty_gap
from hpcopt.problems.linear import LinearProblem
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.lazy_hessian import LazyHessian
from hpcopt.solvers.parts.newton_solver import NewtonSolver
from hpcopt.solvers.parts.pilot import may_start_on_a_sample, start_on_a_sample
from hpcopt.solvers.parts.quadratic import minimise_quadratic, terms_of
from hpcopt.solvers.parts.subproblem import MOST_WEIGHTS
from hpcopt.solvers.spec import Needs

_LEFT_BY_A_STEP = 0.1  # of its gain, at most; the lazy Hessian leaves about a hundredth
_FIRST_STEPS = 8


class Newton(NewtonSolver):
    other_state = ("hessian", "largest_bend")
    row_state = ("bends",)
    later_state = ("hessian", "largest_bend", "bends")

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        if (weights := self.design.layout.features * problem.classes) > MOST_WEIGHTS:
            raise InputError(
                f"solver newton takes at most {MOST_WEIGHTS:,} weights, and this problem has {weights:,}. "
                "These fit: auto, lbfgs, saga"
            )
        self._hessian = lazy = LazyHessian(problem)
        self.hessian, self.bends, self.largest_bend = lazy.matrix, lazy.bends, lazy.largest

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(whole=True)

    def advance(self, until: float) -> None:
        curved = self.problem.loss.name != "squared"
        if curved and may_start_on_a_sample(self) and start_on_a_sample(self, 6, self.x.size**3 / 30):
            return
        self.step_toward(self._minimise_model().reshape(self.x.shape), self._hessian.foretold_slopes, _LEFT_BY_A_STEP)

    def estimated_gap(self) -> float | None:
        if not self.problem.certifiable:
            return None
        gap = penalty_gap(self.problem, self.x, self.here.gradient)
        return min(gap, self.last_step[0]) if self.last_step else gap

    def certify(self, weights: Array) -> Certificate:
        # Large columns make the first steps' dual bounds worse than 0, and each would cost a pass.
        early = self.epochs < _FIRST_STEPS and self.problem.loss.lower_bound == 0 and self.problem.penalty.l2 > 0
        if early and not self.last_step:
            objective = self.problem.objective(weights, self.here)
            if self.design.team.agreed((self.estimated_gap() or 0.0) > 10 * objective):
                return Certificate(objective, 0.0)
        return super().certify(weights)

    def _minimise_model(self) -> Array:
        problem, penalty, x = self.problem, self.problem.penalty, self.x.reshape(-1)
        curvature = self._hessian.at(self.here)
        # Where no row bends the loss along a feature, the data's own scale stands in.
        typical = curvature.diagonal()
        if problem.design.team.agreed(typical.min() < 1e-12 * typical.max() or typical.max() == 0):
            typical = np.maximum(typical, np.repeat(problem.spectrum.diagonal, problem.classes) + 1e-100)
        curvature[np.diag_indices(x.size)] += self.damping * typical + self.each.l2.reshape(-1)
        gradient = self.smooth_gradient(self.x, self.here).reshape(-1)
        if penalty.smooth:
            found = x - solve_definite(curvature, gradient)
        else:
            found = minimise_quadratic(curvature, gradient, x, terms_of(penalty, np.arange(x.size))[1])
        # Ranks on different CPUs may round differently, and must not drift apart.
        return self.design.team.broadcast(found)
