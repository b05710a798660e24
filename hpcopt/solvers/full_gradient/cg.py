"""Nonlinear conjugate gradients: p ← −∇F(x) + γ·p, then a Wolfe search along p."""

from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.problems.linear import LinearProblem
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.line_search import Line, wolfe_step
from hpcopt.solvers.parts.stepped_solver import SteppedSolver

# Points on a line are cheap, and conjugacy rests on finding its minimum.
_FLATNESS = 1e-3


class ConjugateGradient(SteppedSolver):
    feature_state = ("direction",)
    default_rule = "wolfe"

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        self.direction = np.zeros_like(self.x)  # zero stands for steepest descent
        self._formula = options.conjugacy or "polak-ribiere"

    def advance(self, until: float) -> None:
        gradient = self.smooth_gradient(self.x, self.here)
        steepest = not self.inner(self.direction, gradient) < 0
        direction = -gradient if steepest else self.direction
        self.epochs += 1
        step = wolfe_step(Line.along(self.problem, self.x, self.here, direction), self.step, _FLATNESS)
        if self.negligible(step * direction):
            self.finished, self.direction = steepest, np.zeros_like(direction)
            return
        point = self.x + step * direction
        self.move_to(point, self.evaluate(point))
        latest = self.smooth_gradient(point, self.here)
        self.step, self.direction = step, self._conjugacy(direction, gradient, latest) * direction - latest

    def _conjugacy(self, direction: Array, old: Array, new: Array) -> float:
        """Return γ, or 0 to restart once successive gradients are far from orthogonal (Powell)."""
        squares, overlap = self.inner(new, new), self.inner(new, old)
        if not abs(overlap) < 0.2 * squares:
            return 0.0
        divisor = self.inner(direction, new - old) if self._formula == "hestenes-stiefel" else self.inner(old, old)
        return (squares if self._formula == "fletcher-reeves" else squares - overlap) / divisor if divisor > 0 else 0.0

    def report(self) -> dict[str, Any]:
        return {**super().report(), "conjugacy": self._formula}
