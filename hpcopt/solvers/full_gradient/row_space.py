"""For few rows and many features: solve in the span of the rows, where an L2 penalty puts the optimum.

With A·Aᵀ = L·Lᵀ, the n × n matrix L gives the same problem as A. Its weights z stand for w = Aᵀ·L⁻ᵀ·z.
Ranks share the products, and then each solves the small problem.
"""

import copy
import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.options.objective import CORNERED_LOSSES
from hpcopt.problems.base import Certificate
from hpcopt.problems.dense_products import row_products
from hpcopt.problems.design import Design
from hpcopt.problems.gathering import lone_design
from hpcopt.problems.linear import LinearProblem
from hpcopt.solvers.catalog import find_solver
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.full_gradient.multipliers import Multipliers
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.batch_solver import BatchSolver
from hpcopt.solvers.parts.quadratic import Kinks, minimise_quadratic
from hpcopt.solvers.parts.subproblem import MOST_ROWS, newton_passes
from hpcopt.solvers.spec import Needs

_FEW_WEIGHTS = 256  # an iteration of any solver then costs mostly the interpreter's time
_CENTRES = 6
_ITERATIONS = 500  # between two chances to stop


class RowSpace(BatchSolver):
    other_state = ("bound",)

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        design = self.design
        if design.n > MOST_ROWS:
            raise InputError(f"solver row-space takes at most {MOST_ROWS:,} rows. These fit: auto, dual-cd, lbfgs")
        products = row_products(design)
        # More than their rounding. It lowers the small problem's optimum, so a bound on that is one on the true.
        products[np.diag_indices(design.n)] *= 1 + 1e-15 * (design.n + math.sqrt(design.d))
        products[np.diag_indices(design.n)] += 1e-20 * design.mean_squared_norm + 1e-300
        self._factor = np.linalg.cholesky(products)
        # Any penalty factors are in the columns' scales already.
        penalty = problem.penalty._replace(factors=np.empty(0))
        small = problem.variant(design=_triangular_design(design, self._factor), penalty=penalty)
        smooth = "newton" if design.n * problem.classes <= _FEW_WEIGHTS or newton_passes(small) < 30 else "lbfgs"
        self._small, self._method = small, find_solver(smooth if problem.loss.smooth else "multipliers").load()
        self.bound = 0.0 if problem.loss.lower_bound == 0 else -math.inf

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(whole=True)

    def start(self, weights: Array | None) -> None:
        self.x = self.x if weights is None else weights.copy()
        self.epochs += 1  # for the rows' products

    def advance(self, until: float) -> None:
        design, first, team = self.design, self.design.first_penalised, self.design.team
        inner = self._method(self._small, self.engine, self.options)
        if isinstance(inner, Multipliers) and self.problem.loss.name in CORNERED_LOSSES and self.epochs <= 1:
            inner.start_from_slopes(*self._dual_optimum())
        else:
            penalised = self.x.copy()
            penalised[:first] = 0
            z = np.linalg.solve(self._factor, team.concatenate(design.margins(penalised))) if penalised.any() else 0.0
            inner.start(np.vstack([self.x[:first], z + np.zeros((design.n, self.problem.classes))]))
        for _ in range(_ITERATIONS):
            objective, bound = inner.certify(inner.x)
            self.bound = max(self.bound, bound)
            if inner.finished or objective - self.bound <= 0.5 * max(self.options.tol, 1e-13) * abs(objective):
                self.finished = True
                break
            inner.advance(math.inf)
        # Ranks on different CPUs may round differently, and must not drift apart.
        shares, intercept, self.bound, self.finished = team.broadcast(
            (np.linalg.solve(self._factor.T, inner.x[first:]), inner.x[:first], self.bound, self.finished)
        )
        own = design.rows.targets.size
        (plain := copy.copy(design)).rows = design.rows._replace(weights=np.ones(own))
        weights = plain.correlate(shares[sum(team.gather(own)[: team.rank]) :][:own] * design.n)
        weights[:first] = intercept
        self.move_to(weights)
        self.epochs += 1

    def _dual_optimum(self) -> tuple[Array, Array]:
        """Return weights and slopes for a loss with a corner, whose dual is a quadratic within bounds.

        Any intercept is penalised around a centre that follows it, for a few rounds.
        """
        design, loss, rows = self.design, self.problem.loss, self._small.design.rows
        first, scale = design.first_penalised, 1 / (self.problem.penalty.l2 * design.n)
        low = -(1 + rows.targets) / 2 if loss.name == "hinge" else np.full(design.n, -loss.parameter)
        kinks = Kinks(np.zeros(design.n), low * rows.weights, (low + 1) * rows.weights)
        stiffness = scale * design.mean_squared_norm * first
        curvature = scale * self._factor @ self._factor.T + stiffness
        wanted = rows.targets - rows.offsets if design.has_offsets else rows.targets
        pulls, intercept = np.zeros(design.n), 0.0  # the slopes times their rows' weights
        for _ in range(_CENTRES if first else 1):
            pulls = minimise_quadratic(curvature, curvature @ pulls + wanted - intercept, pulls, kinks)
            intercept -= stiffness * pulls.sum()
        weights = np.concatenate([np.full(first, intercept / (design.bias or 1.0)), -scale * pulls @ self._factor])
        slopes = np.clip(pulls / np.where(rows.weights > 0, rows.weights, 1.0), low, low + 1)
        return weights[:, None], slopes[:, None]

    def certify(self, weights: Array) -> Certificate:
        return Certificate(self.problem.objective(weights), self.bound)


def _triangular_design(design: Design, factor: Array) -> Design:
    """Return a lone rank's design whose rows are those of `factor`, each after the intercept's entry."""
    n, first = design.n, design.first_penalised
    full = np.column_stack([np.full((n, first), design.bias), factor])
    rows, columns = np.tril_indices(n, first, n + first)
    return lone_design(design, np.bincount(rows), columns.astype(np.uint32), full[rows, columns], np.bincount(columns))
