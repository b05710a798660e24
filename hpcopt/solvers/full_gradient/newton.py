"""Proximal Newton with a dense Hessian, for few features. Scaling and correlation of the columns do not slow it.

Steps have Levenberg-Marquardt damping and a line search. With L1 or bounds, coordinate descent and linear solves
minimise the quadratic model. At its minimum the model's own slopes balance the penalty, however large a column is.
They therefore prove the accuracy some steps before the loss's slopes would.
"""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.kernels.cholesky import solve_definite
from hpcopt.problems.base import Certificate
from hpcopt.problems.duality import dual_bound, penalty_gap
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.terms import Evaluation
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.batch_solver import BatchSolver
from hpcopt.solvers.parts.lazy_hessian import LazyHessian
from hpcopt.solvers.parts.line_search import DECREASE, Line, wolfe_step
from hpcopt.solvers.parts.pilot import may_start_on_a_sample, start_on_a_sample
from hpcopt.solvers.parts.quadratic import minimise_quadratic, terms_of
from hpcopt.solvers.parts.subproblem import MOST_WEIGHTS
from hpcopt.solvers.spec import Needs

_LEAST_DAMPING = 1e-13
# Shares of the first slope: a whole step that leaves more is worth a search and another pass, and a search leaves less.
_SLOPE_LEFT, _FLATNESS = 0.3, 0.02
_LEFT_BY_A_STEP = 0.1  # of its gain, at most; the lazy Hessian leaves about a hundredth
_FIRST_STEPS = 8
_SLIGHT = 1e-9  # along a step that gains this share of the loss, slopes may be mostly rounding


class Newton(BatchSolver):
    other_state = ("damping", "hessian", "largest_bend")
    row_state = ("bends",)
    later_state = ("hessian", "largest_bend", "bends")

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        if (weights := self.design.layout.features * problem.classes) > MOST_WEIGHTS:
            raise InputError(
                f"solver newton takes at most {MOST_WEIGHTS:,} weights, and this problem has {weights:,}. "
                "These fit: auto, lbfgs, saga"
            )
        # Levenberg and Marquardt's, relative to the diagonal. It rises when the model overreaches.
        self.damping = 1e-4 if problem.loss.name in ("rounded-quantile", "rounded-huber", "huber") else _LEAST_DAMPING
        self._hessian = lazy = LazyHessian(problem)
        self.hessian, self.bends, self.largest_bend = lazy.matrix, lazy.bends, lazy.largest
        self._last_step: tuple[float, Array] | None = None  # if it was small: the gap that it left, and its slopes
        self._foretells = not problem.loss.name.startswith("rounded")  # whose own slopes become multipliers
        # With kinks in loss and penalty, and fewer rows than weights, an exact search creeps from kink to kink.
        self._searches = problem.loss.name != "huber" or problem.penalty.smooth or weights <= self.design.n

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(whole=True)

    def advance(self, until: float) -> None:
        curved = self.problem.loss.name != "squared"
        if curved and may_start_on_a_sample(self) and start_on_a_sample(self, self.design.d, 6, self.x.size**3 / 30):
            return
        target = trial = self._minimise_model().reshape(self.x.shape)
        move, length, self._last_step = target - self.x, 1.0, None
        promised = self.inner(move, self.here.gradient) + self.problem.penalty_change(self.x, target)
        while promised < 0 and length > (1e-3 if self.damping < 1 else 1e-12):
            there = self.evaluate(trial)
            change = self.loss_change(trial - self.x, self.here, there) + self.problem.penalty_change(self.x, trial)
            falls = change <= DECREASE * length * promised
            if trial is target and (best := self._best_length(move, there, promised, falls)) != 1:
                length = best
            elif falls:
                if length == 1 and self._foretells and -_LEFT_BY_A_STEP * change < self.options.tol * abs(there.value):
                    self._last_step = -_LEFT_BY_A_STEP * change, self._hessian.foretold_slopes(self.here, there)
                self.move_to(trial, there)
                raised = min(max(self.damping / length, 1e-6), 1.0)
                self.damping = max(self.damping / 10, _LEAST_DAMPING) if length > 0.2 else raised
                return
            else:
                shortening = length * promised / (2 * (length * promised - change)) if np.isfinite(change) else 0.0
                length *= min(max(shortening, 0.05), 0.5)
            trial = self.problem.feasible(self.x + length * move)
            del there  # so that the next evaluation can have its memory
        self.finished = promised >= 0 or self.damping == 1
        self.damping = min(max(self.damping * 1e3, 1e-3), 1.0)

    def estimated_gap(self) -> float | None:
        if not self.problem.certifiable:
            return None
        gap = penalty_gap(self.problem, self.x, self.here.gradient)
        return min(gap, self._last_step[0]) if self._last_step else gap

    def certify(self, weights: Array) -> Certificate:
        objective = self.problem.objective(weights, self.here)
        if not self._last_step:
            # Large columns make the first steps' dual bounds worse than 0, and each would cost a pass.
            early = self.epochs < _FIRST_STEPS and self.problem.loss.lower_bound == 0 and self.problem.penalty.l2 > 0
            hopeless = early and self.design.team.agreed((self.estimated_gap() or 0.0) > 10 * objective)
            return Certificate(objective, 0.0) if hopeless else super().certify(weights)
        bound = dual_bound(self.problem, self._last_step[1])
        if objective - bound <= self.options.tol * abs(objective):
            return Certificate(objective, bound)
        return Certificate(objective, max(super().certify(weights).lower_bound, bound))

    def _best_length(self, move: Array, there: Evaluation, promised: float, falls: bool) -> float:
        """Return the multiple of the move to try, given its end. Far from a logistic optimum it is well above 1.

        Up to 1, an L1 penalty lies below its chord, which stands in for it. Beyond, zeros and bounds would be crossed,
        and a damped step would run on to the loss's next kink, where the model is at its worst.
        """
        if not self._searches or -promised < _SLIGHT * abs(self.here.value):
            return 1.0
        longest = math.inf if self.problem.penalty.smooth and self.damping == _LEAST_DAMPING else 1.0
        chord, bend = promised - self.inner(move, self.here.gradient), self.inner(move, self.each.l2 * move)
        left = (self.inner(move, there.gradient) + chord + bend / 2) / promised
        if falls and left > -_SLOPE_LEFT and (left < _SLOPE_LEFT or longest == 1):
            return 1.0
        line = Line(self.problem, self.here, there.margins - self.here.margins, chord - bend / 2, bend)
        secant = 1 / (1 - min(left, 0.9)) if left > -100 else 0.01
        return wolfe_step(line, min(secant, longest), _FLATNESS, longest) or 1.0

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
