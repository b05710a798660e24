"""The method of multipliers (Rockafellar) for the hinge, quantile and Huber losses, with any penalty or constraint.

Each round is a proximal step of length 1/t on the rows' slopes u_i, which lie in an interval. In the primal, that is
the loss with its corner rounded over a further width t and moved by t·u_i, which a smooth solver minimises.
"""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.problems.base import Certificate
from hpcopt.problems.duality import dual_bound
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.loss import LossFunction
from hpcopt.problems.origin import linear_reach
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.batch_solver import BatchSolver
from hpcopt.solvers.parts.subproblem import solve_subproblem

_NARROWEST = 1e-5


class Multipliers(BatchSolver):
    row_state = ("slopes",)
    other_state = ("width", "objective", "bound")

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        self.slopes = np.zeros((self.design.rows.targets.size, 1))
        self._widest = 2.0 if problem.loss.name == "hinge" else self._first_width()
        self.width, self.objective, self.bound = self._widest, math.inf, math.nan

    def start(self, weights: Array | None) -> None:
        super().start(weights)
        self._certify()

    def start_from_slopes(self, weights: Array, slopes: Array) -> None:
        self.slopes[:] = slopes
        self.start(weights)

    def advance(self, until: float) -> None:
        rounded = self._rounded()
        # A round may begin after the gap has closed, and must not then spend its passes on rounding.
        wanted = 0.02 * max(self.objective - self.bound, self.options.tol * abs(self.objective))
        inner = solve_subproblem(self, rounded, self.x, wanted, newton_up_to=300)
        self.move_to(inner.x)
        objective, bound = inner.certify(inner.x)
        # An unfinished subproblem gives poor multipliers, so the same one is taken up again, a little wider.
        if objective - bound > 10 * wanted and not inner.finished and inner.epochs >= 20:
            self.width = min(self.width * 1.5, self._widest)
        else:
            self.slopes[:] = inner.here.slopes
            self.width = max(self.width / 3, _NARROWEST * self._residual_size()) if inner.epochs < 60 else self.width
        before = self.objective, self.bound
        self._certify(inner.here.slopes, inner.here.gradient)
        self.finished = inner.finished and before == (self.objective, self.bound)

    def certify(self, weights: Array) -> Certificate:
        return Certificate(self.objective, self.bound)

    def _first_width(self) -> float:
        design, loss, l1 = self.design, self.problem.loss, self.problem.penalty.l1
        width = 2 * (linear_reach(design, loss) or 1.0)
        if l1 == 0 or design.layout.features <= design.n:
            return width
        # A wider corner acts as a stronger penalty, which wide data needs at first if its own is tiny.
        pull = (loss.parameter if loss.name == "huber" else 1.0) * math.sqrt(
            design.mean_squared_norm / design.layout.features
        )
        return width * max(pull / (100 * l1), 1.0)

    def _rounded(self) -> LinearProblem:
        loss, rows = self.problem.loss, self.design.rows
        offsets = self.width * self.slopes[:, 0] - rows.targets + (rows.offsets if self.design.has_offsets else 0.0)
        name, width = ("rounded-huber", 1 + self.width) if loss.name == "huber" else ("rounded-quantile", self.width)
        shapes = (1 + rows.targets) / 2 if loss.name == "hinge" else np.full(offsets.size, loss.parameter)
        return self.problem.variant(loss=LossFunction(name, 1 / width, width), targets=shapes, offsets=offsets)

    def _residual_size(self) -> float:
        """Return the width that spans a typical residual. A hinge has its own scale."""
        loss = self.problem.loss
        if loss.name == "hinge":
            return 1.0
        return min(self.objective / (loss.parameter**2 if loss.name == "huber" else 1.0), self._widest) or self._widest

    def _certify(self, slopes: Array | None = None, correlation: Array | None = None) -> None:
        self.objective = self.problem.objective(self.x)
        if self.problem.certifiable:
            bound = dual_bound(self.problem, self.slopes if slopes is None else slopes, correlation)
            self.bound = max(bound, self.bound)
