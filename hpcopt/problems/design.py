"""The data matrix in the solvers' own numbering, with its products over threads and ranks."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Shard
from hpcopt.errors import InputError
from hpcopt.kernels.buffering import plan_buffering
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import Rows, View, add, add_slopes, load_margins, new_view, prefetch_state, segment
from hpcopt.kernels.vectors import inner
from hpcopt.problems.renumber import copy_rows, largest_magnitudes, number_features, row_ranges
from hpcopt.team import Team

T = TypeVar("T")


class Design:
    """This rank's rows of the matrix A, which is n × d over all ranks.

    Weights in this numbering have shape (d, classes). With an intercept, feature 0 holds the constant `bias` in every
    row, and `first_penalised` is 1. Features that no row holds are dropped unless `keep_unused` is set.
    """

    def __init__(
        self,
        shard: Shard,
        targets: Array,
        team: Team,
        *,
        intercept: bool = False,
        keep_unused: bool = False,
        scale: bool = False,
        dtype: str | None = None,
    ) -> None:
        self.team = team
        self.n = shard.total_rows
        self.row_ids = shard.row_ids
        self.input_features = shard.features
        self.first_penalised = reserved = int(intercept)
        self.feature_ids, counts, new_numbers = number_features(shard, team, reserved, keep_unused)
        self.counts = np.concatenate([[self.n], counts]) if intercept else counts
        self.d = self.counts.size
        self.entries = int(self.counts.sum())
        self.buffering = plan_buffering(self.counts, self.n, team.size, team.threads)
        self.scales = largest_magnitudes(shard, team) if scale else np.ones(0)
        divisors = self.scales[self.feature_ids] if scale else self.scales
        bounds, indices, values, self.norms = copy_rows(
            shard, team, new_numbers, self.buffering.hot, reserved, np.dtype(dtype or shard.values.dtype), divisors
        )
        self.rows = Rows(bounds, indices, values, targets, normalised_weights(shard.weights, targets.size, self))
        self.ranges = row_ranges(bounds[::2], team.threads)
        self.mean_squared_norm = float(team.reduce(np.array([self.norms.sum()]))[0]) / self.n
        if not math.isfinite(self.mean_squared_norm):
            self._refuse_infinite_rows(shard.source)
        self.bias = self._fill_intercept() if intercept else 0.0

    def map(self, task: Callable[[int, int], T]) -> list[T]:
        """Run `task(first row, last row)` on this rank's threads."""
        return self.team.map(lambda part: task(*part), self.ranges)

    def margins(self, weights: Array) -> Array:
        """Return A·weights for this rank's rows: (rows, classes)."""
        margins = np.empty((self.rows.targets.size, weights.shape[1]))
        self.map(lambda *part: _margins(self.rows, new_view(weights, weights, weights.shape[1]), *part, margins))
        return margins

    def correlate(self, slopes: Array) -> Array:
        """Return the weighted mean of a_i ⊗ slopes_i over all ranks' rows: (d, classes)."""
        return self.accumulate(slopes.shape[1], lambda view, *part: _correlate(self.rows, view, *part, slopes))[0]

    def mean_squares(self, row_factors: Array | None = None) -> Array:
        """Return the diagonal of the weighted mean of factor_i · a_i·a_iᵀ: (d,)."""
        factors = np.ones(self.rows.targets.size) if row_factors is None else row_factors
        return self.accumulate(1, lambda view, *part: _squares(self.rows, view, *part, factors))[0][:, 0]

    def accumulate(self, classes: int, task: Callable[[View, int, int], float | None]) -> tuple[Array, float]:
        """Let `task(view, first, last)` add to a zero (d, classes) table on each thread.

        Return the tables' sum and the tasks' sum over all threads and ranks, both divided by n.
        """
        packed = np.zeros(self.d * classes + 1)
        total = packed[:-1].reshape(self.d, classes)
        threads = len(self.ranges)
        # Whole private tables beat atomics, as long as they are small beside the matrix.
        private = threads <= 2 or threads * total.size <= self.rows.values.size // 4

        def run(thread: int) -> tuple[Array, float]:
            own = total if private and thread == 0 else np.zeros((self.d if private else self.buffering.hot, classes))
            view = new_view(own, own if private else total, classes, not private)
            return own, task(view, *self.ranges[thread]) or 0.0

        for own, value in self.team.map(run, range(threads)):
            packed[-1] += value
            if own is not total:
                total[: len(own)] += own
        self.team.reduce(packed)
        packed /= self.n
        return total, float(packed[-1])

    def mean(self, per_row: Array) -> float:
        """Return the weighted mean over all ranks of one number a row."""
        return float(self.team.reduce(np.array([inner(per_row, self.rows.weights)]))[0]) / self.n

    def largest_squared_norm(self) -> float:
        """Return the largest weight_i · ‖a_i‖² over all ranks, or 1 if all are 0."""
        own = np.max((self.norms[:, 0] + self.norms[:, 1]) * self.rows.weights, initial=0.0)
        return float(self.team.reduce(np.array([own]), "max")[0]) or 1.0

    def to_input(self, weights: Array) -> tuple[Array, Array]:
        """Return coefficients (input features, classes) and intercepts (classes,) in the input's order and units."""
        coef = np.zeros((self.input_features, weights.shape[1]))
        _scatter(weights[self.first_penalised :], self.feature_ids, coef)
        if self.scales.size:
            coef /= self.scales[:, None]
        return coef, weights[0] * self.bias if self.first_penalised else np.zeros(weights.shape[1])

    def from_input(self, coef: Array, intercept: Array) -> Array:
        """Undo `to_input`. A narrower `coef` is padded with zeros."""
        weights = np.zeros((self.d, coef.shape[1]))
        known = np.flatnonzero(self.feature_ids < len(coef))
        ids = self.feature_ids[known]
        weights[self.first_penalised + known] = coef[ids] * (self.scales[ids, None] if self.scales.size else 1.0)
        if self.first_penalised:
            weights[0] = intercept / self.bias
        return weights

    def _fill_intercept(self) -> float:
        # A third of a typical row's norm keeps the problem well scaled. A power of two is exact in any precision.
        bias = 2.0 ** round(math.log2(self.mean_squared_norm) / 2 - 1.4) if self.mean_squared_norm > 1e-60 else 1.0
        self.rows.values[self.rows.bounds[:-1:2]] = bias
        self.norms[:, 0] += bias**2
        self.mean_squared_norm += bias**2
        return bias

    def _refuse_infinite_rows(self, source: str) -> None:
        with self.team.together():
            bad = np.flatnonzero(~np.isfinite(self.norms.sum(axis=1)))
            if bad.size:
                raise InputError(f"{source}: row {self.row_ids[bad[0]]} (from 0) holds NaN, infinity or a huge value")
        raise InputError(f"{source}: the values are too large to square; use --scale")


def normalised_weights(weights: Array | None, rows: int, design: Design) -> Array:
    """Return row weights whose mean over all ranks is 1."""
    if weights is None:
        return np.ones(rows)
    total = design.team.reduce(np.array([weights.sum()]))[0]
    if not total > 0:
        raise InputError("all row weights are zero")
    return weights * (design.n / total)


@kernel
def _margins(rows: Rows, view: View, first: int, last: int, margins: Array) -> None:
    for i in range(first, last):
        prefetch_state(rows, view, i + 2)
        load_margins(rows, view, i, 0)
        for c in range(view.margins.size):
            margins[i, c] = view.margins[c]


@kernel
def _correlate(rows: Rows, view: View, first: int, last: int, slopes: Array) -> None:
    for i in range(first, last):
        prefetch_state(rows, view, i + 2)
        for c in range(view.slopes.size):
            view.slopes[c] = slopes[i, c]
        add_slopes(rows, view, i, 0, rows.weights[i])


@kernel
def _squares(rows: Rows, view: View, first: int, last: int, factors: Array) -> None:
    for i in range(first, last):
        prefetch_state(rows, view, i + 2)
        factor = rows.weights[i] * factors[i]
        for part in range(2):
            table, start, end, atomic = segment(rows, view, i, part)
            for p in range(start, end):
                add(table, rows.indices[p], 0, factor * rows.values[p] * rows.values[p], atomic)


@kernel
def _scatter(weights: Array, feature_ids: Array, coef: Array) -> None:
    for j in range(feature_ids.size):
        for c in range(weights.shape[1]):
            coef[feature_ids[j], c] = weights[j, c]
