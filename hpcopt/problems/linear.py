"""A linear model's objective, P(w) = weighted mean of loss(y_i, a_i·w) + g(w), and its gradient."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.kernels.rows import View, new_view
from hpcopt.problems.base import Certificate, Model, Problem, Rounding
from hpcopt.problems.dense_passes import evaluate_dense
from hpcopt.problems.design import Design, normalised_weights
from hpcopt.problems.duality import dual_bound, weightless_classes
from hpcopt.problems.loss import LossFunction, over_rows
from hpcopt.problems.penalty import CUSTOM, Penalty, penalty_change, penalty_value, prox
from hpcopt.problems.products import evaluate_rows, total_loss
from hpcopt.problems.rounding import error_and_zero, rough_error, steepness
from hpcopt.problems.spectrum import Spectrum
from hpcopt.problems.terms import Evaluation, over_features
from hpcopt.problems.unpenalised import separates

_SAMPLED_RUNS, _SAMPLED_ROWS = 6, 96
_ROWS_AT_ONCE = 512
_NEVER = -60.0  # a margin whose probability no sum notices
_Point = tuple[Array, Array]  # the weights, for the hot entries and for the cold; empty ones stand for zeros


class LinearProblem(Problem):
    def __init__(
        self, design: Design, loss: LossFunction, penalty: Penalty, labels: Array | None, description: dict[str, Any]
    ) -> None:
        """`labels` are a classifier's, in sorted order."""
        self.design, self.loss, self.penalty, self.labels = design, loss, penalty, labels
        self.classes = len(labels) if labels is not None and loss.name == "multinomial" else 1
        self.kept_alive: object = None
        self._description = description

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.design)

    @property
    def certifiable(self) -> bool:
        # Balancing or shrinking the slopes of a user's loss needs a bound on it.
        needs_bound = self.penalty.free > 0 or self.penalty.l2 == 0
        if self.loss.own_address and (self.penalty.open or (self.loss.lower_bound is None and needs_bound)):
            return False
        return self.penalty.shape != CUSTOM or self.penalty.l2 > 0

    def variant(
        self,
        *,
        design: Design | None = None,
        loss: LossFunction | None = None,
        penalty: Penalty | None = None,
        targets: Array | None = None,
        offsets: Array | None = None,
        row_weights: Array | None = None,
    ) -> Self:
        """Return a problem with these parts replaced. The matrix is not copied. Row weights may be zero."""
        other = copy.copy(self)
        other.loss, other.penalty = loss or self.loss, penalty or self.penalty
        if design is not None or row_weights is not None:
            vars(other).pop("spectrum", None)
        other.design = design = copy.copy(design or self.design)
        if targets is not None:
            design.rows = design.rows._replace(targets=targets)
        if offsets is not None:
            design.rows, design.has_offsets = design.rows._replace(offsets=offsets), True
        if row_weights is not None:
            design.rows = design.rows._replace(weights=normalised_weights(row_weights, row_weights.size, design))
        return other

    def start(self) -> Array:
        return self.feasible(np.zeros((self.design.d, self.classes)))

    def feasible(self, weights: Array) -> Array:
        return prox(self.penalty, weights, 0.0) if self.penalty.constrained else weights

    def margins(self, weights: Array) -> Array:
        """Return what the loss sees of this rank's rows, offsets included: (rows, classes)."""
        margins = self.design.margins(weights)
        return margins + self.design.rows.offsets[:, None] if self.design.has_offsets else margins

    def evaluate(self, weights: Array, gradient: bool = True) -> Evaluation:
        """Pass once over all ranks' rows. `weights` is contiguous, (d, classes)."""
        design = self.design
        margins, slopes = np.empty((2, design.rows.targets.size, self.classes))
        point = self._point(weights)

        def visit(sums: View | None, first: int, last: int) -> float:
            return self._evaluate_rows(point, sums, first, last, margins, slopes)

        if gradient:
            total, value = design.accumulate(self.classes, visit)
            return Evaluation(value, total, margins, slopes)
        own = sum(design.map(lambda first, last: visit(None, first, last)))
        return Evaluation(design.team.combined(own) / design.n, np.empty(0), margins, slopes)

    def _evaluate_rows(
        self, point: _Point, sums: View | None, first: int, last: int, margins: Array, slopes: Array
    ) -> float:
        """Return some rows' weighted loss, and add their gradient to any `sums`."""
        rows, loss, weights, total = self.design.rows, self.loss.loop("evaluate"), point[0], 0.0
        if not weights.size:
            margins[first:last] = 0
        if self.design.dense is None:
            view = new_view(*point, self.classes)
            return evaluate_rows(rows, loss, view, sums or view, sums is not None, first, last, margins, slopes)
        if self.classes == 1:
            vectors = weights.reshape(-1), sums.hot[:, 0] if sums else np.empty(0)
            return evaluate_dense(self.design.dense, rows, loss, *vectors, first, last, margins, slopes)
        for some, block in self.design.blocks(first, last):
            if weights.size:
                margins[some] = np.dot(weights.T, block.T).T
            total += over_rows(loss, rows.targets, rows.weights, margins, slopes, some.start, some.stop)
            if sums:
                sums.hot[:] += np.dot((slopes[some] * rows.weights[some, None]).T, block).T
        return total

    def objective(self, weights: Array, evaluation: Evaluation | None = None) -> float:
        if evaluation:
            loss = evaluation.value
        else:
            point = self._point(weights)
            own = sum(self.design.map(lambda first, last: self._total_loss(point, first, last)))
            loss = self.design.team.combined(own) / self.design.n
        return loss + over_features(self, penalty_value, weights)

    def _total_loss(self, point: _Point, first: int, last: int) -> float:
        if self.design.dense is not None:
            margins, slopes = np.empty((2, last, self.classes))
            return self._evaluate_rows(point, None, first, last, margins, slopes)
        view, (margins, slopes) = new_view(*point, self.classes), np.empty((2, _ROWS_AT_ONCE, self.classes))
        return total_loss(self.design.rows, self.loss.loop("evaluate"), view, first, last, margins, slopes)

    def _point(self, weights: Array) -> _Point:
        """Every run begins at zero, and an L1 penalty keeps rare features there. Their margins need no pass."""
        if not _any(weights):
            return weights[:0], weights[:0]
        few = self.classes == 1 and self.penalty.l1 > 0 and not _any(weights[self.design.buffering.hot :])
        return weights, weights[:0] if few and self.design.buffering.hot < self.design.d else weights

    def sampled_objective(self, weights: Array) -> float:
        """Return a guess at the objective, from a few short runs of each rank's rows."""
        rows, own, sums = self.design.rows, self.design.rows.targets.size, np.zeros(2)
        for first in range(0, own, max(-(-own // _SAMPLED_RUNS), _SAMPLED_ROWS)):
            last = min(first + _SAMPLED_ROWS, own)
            sums[0] += self._total_loss((weights, weights), first, last)
            sums[1] += rows.weights[first:last].sum()
        loss, mass = self.design.team.reduce(sums)
        return float(loss / (mass or 1.0)) + over_features(self, penalty_value, weights)

    def penalty_change(self, old: Array, new: Array) -> float:
        return over_features(self, penalty_change, old, new)

    def certify(self, weights: Array, evaluation: Evaluation | None = None) -> Certificate:
        """Bound the optimum by the slopes at `weights`. Pass their `evaluation` if it is at hand."""
        known = evaluation or self.evaluate(
            weights, gradient=self.certifiable and not (self.penalty.free or self.penalty.open)
        )
        objective = self.objective(weights, known)
        if not (self.certifiable and np.isfinite(objective)):
            return Certificate(objective)
        return Certificate(objective, dual_bound(self, known.slopes, known.gradient, known))

    def rounding(self, weights: Array, objective: float, negligible: float) -> Rounding:
        design = self.design
        excess = design.rounded_intercepts(weights)[1]
        moved = float(np.abs(excess).max()) * steepness(self, objective)
        error = design.team.agreed(rough_error(self, weights, objective) + moved)
        if error <= negligible:
            return Rounding(objective, error)
        stored = weights.copy()
        stored[: design.first_penalised] += excess / (design.bias or 1.0)
        evaluation = self.evaluate(stored, gradient=False)
        error, zero = error_and_zero(self, stored, evaluation.slopes)
        never_negative = self.loss.lower_bound == 0 and not self.penalty.value_address
        return Rounding(self.objective(stored, evaluation), error, zero if never_negative else -math.inf)

    def head_start(self) -> Array | None:
        if not (self.penalty.free and self.classes > 1 and (weightless := weightless_classes(self)).any()):
            return None
        weights = self.start()
        weights[0, weightless] = _NEVER / self.design.bias
        return weights

    def lack_of_optimum(self, weights: Array) -> str | None:
        if not (self.penalty.open and self.loss.name in ("logistic", "multinomial") and self.labels is not None):
            return None
        advice = "give every feature a penalty" if self.penalty.freed else "give --l2 above 0"
        return f"the classes are separable, so no finite optimum exists; {advice}" if separates(self, weights) else None

    def model(self, weights: Array) -> dict[str, Array]:
        coef, intercept = self.design.to_input(weights)
        return {"coef": coef if self.loss.name == "multinomial" else coef[:, 0], **self._rest_of_model(intercept)}

    def model_in_pieces(self, weights: Array) -> Model:
        coef = self.design.coefficients(weights)
        coef = coef if self.loss.name == "multinomial" else coef._replace(values=coef.values[:, 0])
        return {"coef": coef, **self._rest_of_model(self.design.intercepts(weights))}

    def _rest_of_model(self, intercept: Array) -> dict[str, Array]:
        model = {"intercept": intercept if self.loss.name == "multinomial" else intercept.reshape(())}
        return model if self.labels is None else {**model, "classes": self.labels}

    def weights_of(self, model: Mapping[str, Any]) -> Array:
        if (columns := math.prod(model["coef"].shape[1:])) != self.classes:
            raise InputError(f"the model to start from has {columns} columns, and this problem {self.classes}")
        return self.feasible(self.design.from_input(model["coef"], model["intercept"]))

    def describe(self) -> dict[str, Any]:
        return self._description


def _any(weights: Array) -> bool:
    return bool(weights[:64].any() or weights.any())
