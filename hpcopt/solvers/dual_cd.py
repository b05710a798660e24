"""Dual coordinate ascent (Hsieh et al.; Shalev-Shwartz and Zhang), for any objective with an L2 penalty.

Each row has a slope u_i. The state is v = −Σ weight_i·u_i·a_i / (l2·n), and the weights are v thresholded by
l1/l2 and clipped to the bounds. A step maximises the dual over one u_i. An intercept is penalised around a centre
that follows it from pass to pass, so that at the limit it is free.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.combine import threshold
from hpcopt.kernels.intrinsics import prefetch
from hpcopt.kernels.jit import kernel, struct
from hpcopt.kernels.rows import COLD, GAP_SEEN, HOT, LOSS_PAID, Rows, View, add, load_margins, next_row, segment
from hpcopt.options.run import Options
from hpcopt.problems.base import Certificate
from hpcopt.problems.duality import dual_bound
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.loss import LossCall
from hpcopt.problems.penalty import Penalty, prox
from hpcopt.solvers.engine import Engine, Sharing
from hpcopt.solvers.sharing import Gain, overlap, undoing
from hpcopt.solvers.stochastic import StochasticSolver


@struct
class DualRule(NamedTuple):
    ascend: LossCall
    loss: LossCall
    penalty: Penalty  # with l1 divided by l2
    first_penalised: int
    gain: Gain
    scale: float  # 1 / (l2·n)
    slopes: Array  # (rows, classes)
    stiffness: Array  # (rows,): weight_i·scale·Σ gain_j·a_ij²
    plain: bool  # the weights are v itself
    tally: bool  # also add up the online loss

    def run(self, rows: Rows, view: View, order: Array, first: int, last: int) -> None:
        classes = view.slopes.size
        gap = 0.0
        for k in range(first, last):
            i = next_row(rows, view, order, k)
            soon = order[min(k + 8, last - 1)]
            prefetch(self.slopes, (soon, 0))
            prefetch(self.stiffness, soon)
            if self.plain:
                load_margins(rows, view, i, 0)
            else:
                self.load_thresholded_margins(rows, view, i)
            if self.tally:
                view.totals[LOSS_PAID] += rows.weights[i] * self.loss.evaluate(rows.targets[i], view)
            for c in range(classes):
                view.slopes[c] = self.slopes[i, c]
            gap += rows.weights[i] * self.ascend.ascend(rows.targets[i], view, self.stiffness[i])
            for c in range(classes):
                new = view.slopes[c]
                view.slopes[c] = (self.slopes[i, c] - new) * (rows.weights[i] * self.scale)
                self.slopes[i, c] = new
            if classes > 1 or view.slopes[0] != 0:
                self.spread(rows, view, i)
        view.totals[GAP_SEEN] += gap

    def spread(self, rows: Rows, view: View, i: int) -> None:
        for part in (HOT, COLD):
            table, start, end, atomic = segment(rows, view, i, part)
            if view.slopes.size == 1 and self.gain.by_feature.size == 0:
                amount = view.slopes[0] * self.gain.of_part(part)
                for p in range(start, end):
                    add(table, rows.indices[p], 0, amount * rows.values[p], atomic)
                continue
            for p in range(start, end):
                j = rows.indices[p]
                value = rows.values[p] * self.gain.of_part(part) * self.gain.of_feature(j)
                for c in range(view.slopes.size):
                    add(table, j, c, value * view.slopes[c], atomic)

    def load_thresholded_margins(self, rows: Rows, view: View, i: int) -> None:
        penalty = self.penalty
        for c in range(view.margins.size):
            total = 0.0
            for part in (HOT, COLD):
                table, start, end, _ = segment(rows, view, i, part)
                for p in range(start, end):
                    j = rows.indices[p]
                    weight = threshold(table[j, c], penalty.l1, penalty.low, penalty.high)
                    total += rows.values[p] * (weight if j >= self.first_penalised else table[j, c])
            view.margins[c] = total


class DualCoordinateAscent(StochasticSolver[LinearProblem]):
    feature_state = ("table",)
    row_state = ("slopes",)
    other_state = ("centre", "seen_gaps")

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        self.table = np.zeros((self.design.d, problem.classes))
        self.slopes = np.zeros((self.design.rows.targets.size, problem.classes))
        self.centre = np.zeros(problem.classes)
        self.seen_gaps = np.zeros(3)  # the rows' mean gap in the last two whole passes and the current one
        self._scale = 1 / (problem.penalty.l2 * self.design.n)
        self._shrinkage = problem.penalty._replace(l1=problem.penalty.l1 / problem.penalty.l2, l2=0.0)
        self._gain = Gain()
        self._stiffness = np.empty(0)

    def start(self, weights: Array | None) -> None:
        if weights is None:
            return
        # The slopes at a point that is not optimal can give far worse weights, so take the best multiple of them.
        evaluation = self.problem.evaluate(weights)
        shares = (1.0, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01, 0.0)
        unbalanced = self.problem.variant(penalty=self.problem.penalty._replace(free=0))
        share = max(shares, key=lambda t: dual_bound(unbalanced, t * evaluation.slopes, t * evaluation.gradient))
        self.slopes[:] = share * evaluation.slopes
        self.table[:] = -share / self.problem.penalty.l2 * evaluation.gradient
        if self.design.first_penalised:
            self.centre[:] = weights[0]
            self.table[0] += self.centre
        self.epochs += 1

    def advance(self, until: float) -> None:
        self.seen_gaps[2] += self.sweep(until - self.epochs)[GAP_SEEN] / self.design.n
        if self.position == round(self.position):
            self.seen_gaps[:] = *self.seen_gaps[1:], 0.0
            if self.design.first_penalised:
                pull = self.table[0] - self.centre
                self.centre += pull
                self.table[0] += pull

    def rule(self) -> DualRule:
        problem = self.problem
        return DualRule(
            problem.loss.compiled("ascend"),
            problem.loss.evaluate,
            self._shrinkage,
            self.design.first_penalised,
            self._gain,
            self._scale,
            self.slopes,
            self._stiffness,
            problem.penalty.smooth,
            self.options.out is not None,
        )

    def sharing(self) -> Sharing:
        """Give a feature as much gain as there are workers that change it unseen, which keeps the dual rising."""
        design, threads, ranks = self.design, self.engine.thread_level, self.engine.rank_level
        self._gain = Gain(float(threads.workers))
        if ranks.workers == 1:
            squares = design.norms[:, HOT] * self._gain.hot + design.norms[:, COLD]
        else:
            by_feature = overlap(ranks.workers, design.counts * (4.0**self.caution * ranks.window / design.n))
            self._gain = Gain(self._gain.hot, by_feature)
            squares = np.empty(len(self.slopes))
            design.map(lambda *part: _gained_squares(design.rows, self._gain, *part, squares))
        self._stiffness = squares * design.rows.weights * self._scale
        return undoing(self._gain, self.engine, self.problem.classes)

    def weights(self) -> Array:
        return self.table.copy() if self._shrinkage.smooth else prox(self._shrinkage, self.table, 1.0)

    def certify(self, weights: Array) -> Certificate:
        # Among ranks the table has been through many more roundings, so the bound starts again from the slopes.
        correlation = self.table * -self.problem.penalty.l2 if self.engine.rank_level.workers == 1 else None
        return Certificate(self.problem.objective(weights), dual_bound(self.problem, self.slopes, correlation))

    def estimated_gap(self) -> float:
        earlier, latest = self.seen_gaps[:2]
        return float(latest * min(latest / earlier, 1.0) ** 0.6) if earlier > 0 else math.inf

    def observe(self, previous: Certificate, latest: Certificate) -> None:
        fall = previous.lower_bound - latest.lower_bound
        if self.engine.workers > 1 and fall > 0.5 * (previous.objective - previous.lower_bound):
            self.be_more_cautious()

    def trace_columns(self) -> dict[str, float]:
        return super().trace_columns() if self.options.out is not None else {}

    def report(self) -> dict[str, Any]:
        return {"caution": self.caution}


@kernel
def _gained_squares(rows: Rows, gain: Gain, first: int, last: int, squares: Array) -> None:
    for i in range(first, last):
        squares[i] = 0.0
        for part in (HOT, COLD):
            for p in range(rows.bounds[2 * i + part], rows.bounds[2 * i + part + 1]):
                squares[i] += gain.of_part(part) * gain.of_feature(rows.indices[p]) * np.float64(rows.values[p]) ** 2
