"""Follow a small least-squares path on its columns. A descent's records and estimates would cost more than the sums."""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.driver.descent import Stopwatch
from hpcopt.kernels.vectors import inner
from hpcopt.problems.column_store import combination, pass_cost
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.penalty import Penalty
from hpcopt.problems.terms import Evaluation
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.column_model import ModelSolver, Slopes
from hpcopt.solvers.parts.column_sweeps import Goal
from hpcopt.solvers.parts.coordinate_descent import LEAST_BEND
from hpcopt.solvers.parts.quadratic import terms_of

_MOST_ENTRIES = 1 << 23  # all are copied, and one thread sweeps over them
_MOST_ROUNDS = 6
_NEAR = 0.95  # of its penalty: a feature whose expected pull is this strong takes part in the sweeps


def is_small_lasso(problem: LinearProblem, options: Options) -> bool:
    design = problem.design
    plain = options.solver == "auto" and options.loss == "squared" and not problem.penalty.open
    return plain and design.team.size == 1 and 0 < design.entries <= _MOST_ENTRIES


class SmallLasso:
    """Between the penalties at which features come and go, the weights and the gradient are linear in the penalty."""

    def __init__(self, problem: LinearProblem, weights: Array, tol: float) -> None:
        self._design = design = problem.design
        self._tol, self._models = tol, ModelSolver(design)
        self._models.store.fetch(features := np.arange(design.d))
        self._columns = self._models.store.columns(features)
        self._pass_cost = pass_cost(self._columns, design.n)
        self._shares = design.rows.weights / design.n
        self._bends = self._shares + LEAST_BEND
        # The last two optima, each with its l1 and gradient.
        x = weights[:, 0].copy()
        here = self._evaluate(x)
        self._optima, self._value = [(math.nan, x, here.gradient[:, 0])], here.value

    def solve(self, problem: LinearProblem) -> tuple[Array, dict[str, float]] | None:
        """Return the certified weights and their record, or None where a few rounds do not give that."""
        penalty, watch, self._models.work = problem.penalty, Stopwatch(), 0.0
        x, gradient = self._expected(penalty)
        size = float(np.abs(x[penalty.free :]).sum())
        # The certificate shrinks all slopes until the worst one is feasible.
        gap = self._tol * (self._value + penalty.l1 * size)
        slack = min(gap / (4 * size + 1e-300), penalty.l1 * math.sqrt(self._tol) / 4)
        for rounds in range(1, _MOST_ROUNDS + 1):
            self._improve(penalty, x, gradient, max(slack, 1e-14 * penalty.l1))
            here, weights = self._evaluate(x), x[:, None]
            gradient, (objective, bound) = here.gradient[:, 0], problem.certify(weights, here)
            if objective - bound <= self._tol * objective:
                objective, error, _ = problem.rounding(weights, objective, self._tol * objective / 100)
                if not (gap := max(objective - bound, 0.0) + 2 * error) <= self._tol * objective:
                    return None
                self._optima, self._value = [self._optima[-1], (penalty.l1, x, gradient)], here.value
                epochs = (self._models.work + rounds * self._pass_cost) / (2 * self._design.entries)
                record = {"seconds": watch.seconds(), "epochs": epochs, "objective": objective, "gap": gap}
                return weights, record | {"bytes_sent": 0.0}
            slack /= 4
        return None

    def _expected(self, penalty: Penalty) -> tuple[Array, Array]:
        (earlier, old_x, old_gradient), (l1, x, gradient) = self._optima[0], self._optima[-1]
        if not earlier > l1 or penalty.constrained:
            return x.copy(), gradient
        onward = (l1 - penalty.l1) / (earlier - l1)
        return x + onward * (x - old_x), gradient + onward * (gradient - old_gradient)

    def _improve(self, penalty: Penalty, x: Array, gradient: Array, slack: float) -> None:
        design = self._design
        limits = _NEAR * penalty.l1 * (penalty.factors if penalty.factors.size else 1.0)
        wanted = (x != 0) | (np.abs(gradient) > limits)
        wanted[: penalty.free] = False
        if not (active := np.flatnonzero(wanted)).size:
            return
        (l2, kinks), start = terms_of(penalty, active), x[active]
        shift = float(gradient[0]) / design.bias if penalty.free else None
        slopes = Slopes(gradient[active] + l2 * start, shift, l2, kinks)
        step = self._models.minimise(active, self._bends, slopes, start, Goal(slack, 0.0))
        x[active] = step.weights
        if penalty.free:
            x[0] += step.lift / design.bias

    def _evaluate(self, x: Array) -> Evaluation:
        rows = self._design.rows
        margins = combination(self._columns, x, self._shares.size)
        if self._design.has_offsets:
            margins += rows.offsets
        slopes = margins - rows.targets
        pulls = slopes * self._shares
        gradient = self._models.store.correlations(self._columns, pulls)
        return Evaluation(inner(pulls, slopes) / 2, gradient[:, None], margins[:, None], slopes[:, None])
