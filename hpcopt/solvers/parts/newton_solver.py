"""Steps toward the minimum of a quadratic model, with Levenberg-Marquardt damping and a line search.

At its minimum the model's own slopes balance the penalty, however large a column is. They therefore prove the accuracy
some steps before the loss's slopes would.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from hpcopt.arrays import Array
from hpcopt.problems.base import Certificate
from hpcopt.problems.duality import dual_bound
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.terms import Evaluation
from hpcopt.solvers.base import Names
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.batch_solver import BatchSolver
from hpcopt.solvers.parts.line_search import DECREASE, Line, wolfe_step

_LEAST_DAMPING = 1e-13
# Shares of the first slope: a whole step that leaves more is worth a search and another pass, and a search leaves less.
_SLOPE_LEFT, _FLATNESS = 0.3, 0.02
_SLIGHT = 1e-9  # along a step that gains this share of the loss, slopes may be mostly rounding
_Foretelling = Callable[[Evaluation, Evaluation], Array]


class NewtonSolver(BatchSolver):
    other_state: ClassVar[Names] = ("damping",)

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        # Relative to the diagonal. It rises when the model overreaches.
        self.damping = 1e-4 if problem.loss.name in ("rounded-quantile", "rounded-huber", "huber") else _LEAST_DAMPING
        self.last_step: tuple[float, Array] | None = None  # if it was small: the gap that it left, and its slopes
        self._foretells = not problem.loss.name.startswith("rounded")  # whose own slopes become multipliers
        # With kinks in loss and penalty, and fewer rows than weights, an exact search creeps from kink to kink.
        few_weights = self.design.layout.features * problem.classes <= self.design.n
        self._searches = problem.loss.name != "huber" or problem.penalty.smooth or few_weights

    def step_toward(self, target: Array, foretold: _Foretelling, left: float) -> tuple[float, float]:
        """Return the step's length and gain. A whole one's `foretold` slopes leave a gap of up to `left` gains."""
        trial, move, length, self.last_step = target, target - self.x, 1.0, None
        of_penalty = self.problem.penalty_change(self.x, target)
        promised = self.inner(move, self.here.gradient) + of_penalty
        while promised < 0 and length > (1e-3 if self.damping < 1 else 1e-12):
            there = self.evaluate(trial)
            change = self.loss_change(move if trial is target else trial - self.x, self.here, there) + of_penalty
            falls = change <= DECREASE * length * promised
            if trial is target and (best := self._best_length(move, there, promised, falls)) != 1:
                length = best
            elif falls:
                if length == 1 and self._foretells and -left * change < self.options.tol * abs(there.value):
                    self.last_step = -left * change, foretold(self.here, there)
                self.move_to(trial, there)
                raised = min(max(self.damping / length, 1e-6), 1.0)
                self.damping = max(self.damping / 10, _LEAST_DAMPING) if length > 0.2 else raised
                return length, -change
            else:
                shortening = length * promised / (2 * (length * promised - change)) if np.isfinite(change) else 0.0
                length *= min(max(shortening, 0.05), 0.5)
            trial = self.problem.feasible(self.x + length * move)
            of_penalty = self.problem.penalty_change(self.x, trial)
            del there  # so that the next evaluation can have its memory
        self.finished = promised >= 0 or self.damping == 1
        self.damping = min(max(self.damping * 1e3, 1e-3), 1.0)
        return 0.0, 0.0

    def certify(self, weights: Array) -> Certificate:
        if not self.last_step:
            return super().certify(weights)
        objective, bound = self.problem.objective(weights, self.here), dual_bound(self.problem, self.last_step[1])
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
        chord, bend = promised - self.inner(move, self.here.gradient), self._l2_bend(move)
        left = (self.inner(move, there.gradient) + chord + bend / 2) / promised
        if falls and left > -_SLOPE_LEFT and (left < _SLOPE_LEFT or longest == 1):
            return 1.0
        line = Line(self.problem, self.here, there.margins - self.here.margins, chord - bend / 2, bend)
        secant = 1 / (1 - min(left, 0.9)) if left > -100 else 0.01
        return wolfe_step(line, min(secant, longest), _FLATNESS, longest) or 1.0

    def _l2_bend(self, move: Array) -> float:
        penalty = self.problem.penalty
        if penalty.uneven:
            return self.inner(move, self.each.l2 * move)
        return penalty.l2 and penalty.l2 * self.inner(move, move, self.design.first_penalised)
