"""The data matrix in the solvers' own numbering, with its products over threads and ranks."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Literal, TypeVar

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Shard
from hpcopt.errors import InputError
from hpcopt.kernels.buffering import plan_buffering
from hpcopt.kernels.rows import NO_OFFSETS, Rows, View, new_view
from hpcopt.kernels.vectors import inner
from hpcopt.problems.columns import Sample, deviations, exact_sum, largest_magnitudes, shift_and_scale
from hpcopt.problems.dense_passes import add_dense_rows, dense_margins
from hpcopt.problems.dense_rows import DENSE_ENTRY, STREAMED, blocks, dense_rows, is_dense
from hpcopt.problems.features.census import Spread
from hpcopt.problems.features.numbering import number_features
from hpcopt.problems.features.pieces import Pieces
from hpcopt.problems.mixing import Waves
from hpcopt.problems.products import add_correlations, add_squares, row_margins
from hpcopt.problems.renumber import copy_rows, holds_counts, row_ranges
from hpcopt.team import Team

T = TypeVar("T")


class Design:
    """This rank's rows of the matrix A, which has n rows over all ranks.

    Weights have shape (d, classes): a row for each feature that the `layout` gives this rank. With an intercept,
    feature 0 holds the constant `bias` in every row, and `first_penalised` is 1. Features that no row holds are dropped
    unless `keep_unused` is set. Without a `spread`, every rank holds all features.

    A column is divided by its largest magnitude or its deviation, as `spread_of` says, and by `stretch(its id)`. With
    `centre` and an intercept, a column that all rows hold and that lies far from 0 is moved there.
    """

    def __init__(
        self,
        shard: Shard,
        targets: Array,
        team: Team,
        *,
        intercept: bool = False,
        keep_unused: bool = False,
        centre: bool = False,
        spread_of: Literal["magnitude", "deviation"] | None = None,
        stretch: Callable[[Array], Array] | None = None,
        dtype: str | None = None,
        spread: Spread | None = None,
    ) -> None:
        self.team = team
        self.n = shard.total_rows
        self.input_features = shard.features
        self.first_penalised = reserved = int(intercept)
        spread, dense = spread or Spread(team.size), is_dense(shard, team)
        # Dense rows stay as they stand, so all ranks must number their features in that order.
        spread, self.nonzeros = spread._replace(mixed=False, whole=True) if dense else spread, shard.nonzeros
        self.layout, slots, new_numbers = number_features(shard, team, reserved, keep_unused, spread)
        waves = Waves(0, 0, False) if dense else Waves(shard.rows, shard.indices.size, spread.mixed)
        shard = dataclasses.replace(shard, indices=slots)
        self.entries = int(team.combined(shard.indptr[-1] + reserved * shard.rows))
        stiff = self.layout.stiff if spread.ranks > 1 else None
        self.buffering = plan_buffering(self.counts, self.n, self.entries, team.size, team.threads, stiff)
        if not (dtype or spread_of or stretch or dense) and holds_counts(shard.values, team):
            dtype = "float32"
        # Rounding scaled values to single precision would change the problem.
        precision = np.dtype(dtype or (np.float64 if spread_of or stretch else shard.values.dtype))
        how = self.buffering.hot, reserved, precision
        bounds, indices, values, self.norms = (
            dense_rows(shard, team, *how, bool(spread_of or stretch))
            if dense
            else copy_rows(shard, waves, team, new_numbers, *how)
        )
        self.dense_indices = indices if dense else None
        self.has_offsets, by_row = shard.offsets is not None, (targets, shard.row_ids, shard.offsets, shard.weights)
        targets, row_ids, offsets, weights = waves.applied(by_row, team) if spread.mixed else by_row
        self.row_ids: Array = row_ids
        offsets = NO_OFFSETS if offsets is None else np.array(offsets, np.float64, copy=None if spread.mixed else True)
        self.rows = Rows(bounds, indices, values, targets, normalised_weights(weights, targets.size, self), offsets)
        self.ranges = row_ranges(bounds[::2], team.threads, STREAMED if dense else 1.0)
        self.sample = Sample(self.rows, self.row_ids, self.n, team) if intercept and centre else None
        self.origin = 0.0  # the intercept at zero weights
        self.limits = np.empty((2, 0))  # the coefficients' own bounds, which a change of units must not round past
        with np.errstate(all="ignore"):
            self._change_units(spread_of, stretch, keep_precision=dtype is not None)
        self.mean_squared_norm = team.combined(self.norms.sum()) / self.n
        if not math.isfinite(self.mean_squared_norm):
            self._refuse_infinite_rows(shard.source)
        self.bias = self._fill_intercept() if intercept else 0.0

    @property
    def d(self) -> int:
        return self.layout.counts.size

    @property
    def counts(self) -> Array:
        return self.layout.counts

    @property
    def feature_ids(self) -> Array:
        return self.layout.ids

    @property
    def dense(self) -> Array | None:
        """This rank's rows as a matrix (rows, d), if all ranks' hold every feature."""
        return self.rows.values.reshape(-1, self.d) if self.rows.indices is self.dense_indices else None

    @property
    def pass_work(self) -> float:
        """About what a product with the matrix costs over all ranks, in entries of a sparse one."""
        return self.entries * (1.0 if self.dense is None else DENSE_ENTRY)

    @property
    def full_columns(self) -> int:
        """How many features all rows hold. They come first, on every rank."""
        return int(np.count_nonzero(self.counts[: self.layout.head] == self.n))

    @property
    def centred(self) -> bool:
        return bool(self.origin or self.centres.size)

    def map(self, task: Callable[[int, int], T]) -> list[T]:
        """Run `task(first row, last row)` on this rank's threads."""
        return self.team.map(lambda part: task(*part), self.ranges)

    def blocks(self, first: int, last: int) -> Iterable[tuple[slice, Array]]:
        """Return `dense_rows.blocks`, of which a sparse matrix has none."""
        return () if self.dense is None else blocks(self.dense, first, last)

    def margins(self, weights: Array) -> Array:
        """Return A·weights for this rank's rows, without offsets: (rows, classes)."""
        margins = np.empty((self.rows.targets.size, weights.shape[1]))

        def fill(first: int, last: int) -> None:
            if self.dense is None:
                row_margins(self.rows, new_view(weights, weights, weights.shape[1]), first, last, margins)
            elif weights.shape[1] == 1:
                dense_margins(self.dense, weights.reshape(-1), None, first, last, margins)
            else:
                for rows, block in self.blocks(first, last):
                    margins[rows] = np.dot(weights.T, block.T).T

        self.map(fill)
        return margins

    def correlate(self, slopes: Array) -> Array:
        """Return the weighted mean of a_i ⊗ slopes_i over all ranks' rows: (d, classes)."""

        def visit(view: View, first: int, last: int) -> None:
            if self.dense is None:
                add_correlations(self.rows, view, first, last, slopes)
            elif slopes.shape[1] == 1:
                add_dense_rows(self.dense, self.rows.weights, slopes, first, last, view.hot[:, 0])
            else:
                for rows, block in self.blocks(first, last):
                    view.hot[:] += np.dot((slopes[rows] * self.rows.weights[rows, None]).T, block).T

        return self.accumulate(slopes.shape[1], visit)[0]

    def mean_squares(self, row_factors: Array | None = None) -> Array:
        """Return the diagonal of the weighted mean of factor_i · a_i·a_iᵀ: (d,)."""
        factors = np.ones(self.rows.targets.size) if row_factors is None else row_factors

        def visit(view: View, first: int, last: int) -> None:
            if self.dense is None:
                add_squares(self.rows, view, first, last, factors)
            for rows, block in self.blocks(first, last):
                view.hot[:, 0] += np.dot(factors[rows] * self.rows.weights[rows], np.square(block))

        return self.accumulate(1, visit)[0][:, 0]

    def accumulate(self, classes: int, task: Callable[[View, int, int], float | None]) -> tuple[Array, float]:
        """Let `task(view, first, last)` add to a zero (d, classes) table on each thread.

        Return the tables' sum and the tasks' sum over all threads and ranks, both divided by n.
        """
        total = np.zeros((self.d, classes))
        threads = len(self.ranges)
        # Whole private tables beat atomics, as long as they are small beside the matrix.
        private = threads <= 2 or self.dense is not None or threads * total.size <= self.rows.values.size // 4

        def run(thread: int) -> tuple[Array, float]:
            own = total if private and thread == 0 else np.zeros((self.d if private else self.buffering.hot, classes))
            view = new_view(own, own if private else total, classes, not private)
            return own, task(view, *self.ranges[thread]) or 0.0

        tables, values = zip(*self.team.map(run, range(threads)), strict=True)
        for own in tables:
            if own is not total:
                total[: len(own)] += own
        self.layout.total(total)
        total /= self.n
        return total, self.team.combined(sum(values)) / self.n

    def mean(self, per_row: Array) -> float:
        """Return the weighted mean over all ranks of one number a row."""
        return self.team.combined(inner(per_row, self.rows.weights)) / self.n

    def largest_squared_norm(self) -> float:
        """Return the largest weight_i · ‖a_i‖² over all ranks, or 1 if all are 0."""
        own = np.max((self.norms[:, 0] + self.norms[:, 1]) * self.rows.weights, initial=0.0)
        return self.team.combined(own, "max") or 1.0

    def to_input(self, weights: Array) -> tuple[Array, Array]:
        """Return coefficients (input features, classes) and intercepts (classes,) in the input's order and units."""
        if self.layout.whole:
            own = Pieces(self.feature_ids, self._in_input_units(weights)[self.first_penalised :], self.input_features)
            return own.filled(), self.intercepts(weights)
        return self.coefficients(weights).gathered(self.team), self.intercepts(weights)

    def coefficients(self, weights: Array) -> Pieces:
        """Return those of the features that this rank owns."""
        ids, values = self.layout.owned_ids(), self.layout.owned(self._in_input_units(weights))
        return Pieces(ids, values[len(values) - ids.size :], self.input_features)

    def intercepts(self, weights: Array) -> Array:
        return self.rounded_intercepts(weights)[0]

    def rounded_intercepts(self, weights: Array) -> tuple[Array, Array]:
        """Return the intercepts in the input's terms, and by how much they exceed those that the weights stand for."""
        if not self.centred:
            return weights[0] * self.bias if self.first_penalised else np.zeros(weights.shape[1]), np.zeros(
                weights.shape[1]
            )
        leading = self._in_input_units(weights[: self.centres.size])
        parts = [([weights[0, c] * self.bias, self.origin], leading[:, c]) for c in range(weights.shape[1])]
        intercepts = [exact_sum(terms, -self.centres, coef) for terms, coef in parts]
        excesses = [
            -exact_sum([-b, *terms], -self.centres, coef) for b, (terms, coef) in zip(intercepts, parts, strict=True)
        ]
        return np.array(intercepts), np.array(excesses)

    def from_input(self, coef: Array | Pieces, intercept: Array) -> Array:
        """Undo `to_input`. A narrower `coef` is padded with zeros. Pieces are those of `feature_ids`."""
        weights = np.zeros((self.d, math.prod(coef.shape[1:])))
        penalised = weights[self.first_penalised :]
        if isinstance(coef, Pieces):
            penalised[:] = coef.values.reshape(penalised.shape)
        else:
            known = np.flatnonzero(self.feature_ids < len(coef))
            penalised[known] = coef.reshape(len(coef), -1)[self.feature_ids[known]]
        for c in range(weights.shape[1] if self.first_penalised else 0):
            own = float(np.broadcast_to(intercept, weights.shape[1])[c])
            weights[0, c] = exact_sum([own, -self.origin], self.centres, weights[: self.centres.size, c]) / self.bias
        return weights * self.scales[:, None] if self.scales.size else weights

    def _in_input_units(self, weights: Array) -> Array:
        """Take all rows of the weights, or the first."""
        weights = weights / self.scales[: len(weights), None] if self.scales.size else weights
        return np.clip(weights, *self.limits[:, : len(weights), None]) if self.limits.size else weights

    def _change_units(
        self, spread_of: str | None, stretch: Callable[[Array], Array] | None, keep_precision: bool
    ) -> None:
        full = self.full_columns
        # Both have a number for the intercept too, unless they are empty.
        self.centres, self.scales = np.zeros(0), np.ones(self.d if spread_of or stretch else 0)
        if self.sample and full > 1 and (centres := self.sample.column_centres(self.rows, full)).any():
            self.centres = centres
            if not keep_precision:
                self.rows = self.rows._replace(values=self.rows.values.astype(np.float64, copy=False))
        if spread_of == "magnitude":
            self.scales = largest_magnitudes(self.rows, self.layout)
        elif spread_of == "deviation":
            self.scales = deviations(self.rows, self.layout, self.n)
        if stretch:
            self.scales[self.first_penalised :] *= stretch(self.feature_ids)
        if self.scales.size or self.centres.size:
            self._store_values()
            self.map(lambda *part: shift_and_scale(self.rows, self.centres, self.scales, *part, self.norms))

    def _fill_intercept(self) -> float:
        # A third of a typical row's norm keeps the problem well scaled. A power of two is exact in any precision.
        bias = 2.0 ** round(math.log2(self.mean_squared_norm) / 2 - 1.4) if self.mean_squared_norm > 1e-60 else 1.0
        if bias != 1:
            self._store_values()
        self.rows.values[self.rows.bounds[:-1:2]] = bias
        self.norms[:, 0] += bias**2
        self.mean_squared_norm += bias**2
        return bias

    def _store_values(self) -> None:
        """Give each entry of rows of ones its own value."""
        self.rows = self.rows._replace(values=np.ascontiguousarray(self.rows.values))

    def _refuse_infinite_rows(self, source: str) -> None:
        with self.team.together():
            bad = np.flatnonzero(~np.isfinite(self.norms.sum(axis=1)))
            if bad.size:
                raise InputError(
                    f"{source}: row {self.row_ids[bad].min()} (from 0) holds NaN, infinity or a huge value"
                )
        raise InputError(f"{source}: the values are too large to square; use --scale")


def normalised_weights(weights: Array | None, rows: int, design: Design) -> Array:
    """Return row weights whose mean over all ranks is 1."""
    if weights is None:
        return np.ones(rows)
    total = design.team.reduce(np.array([weights.sum()]))[0]
    if not total > 0:
        raise InputError("all row weights are zero")
    return weights * (design.n / total)
