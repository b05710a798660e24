"""An estimate of how far the dual sum answers a move of the stiff features' weights, and its inverse.

It is Σ response_i·a_i·a_iᵀ over a sample of the rows: a diagonal, the leading directions, and for one-hot data,
whose stiff directions are hundreds, a dense block of the most frequent features.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.cholesky import lower_factor, solve_factored
from hpcopt.kernels.intrinsics import keep_loop_plain, pointer_to
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import COLD, HOT, Rows, row_of
from hpcopt.problems.design import Design
from hpcopt.problems.spectrum import sketch

BLOCK = 500  # with a power of two, the columns of its matrix would collide in the cache
_CACHED_BLOCK = 128
_SKETCHED_ROWS, _DIRECTIONS = 1 << 14, (8, 24, 32, 64)
# A direction is treated apart once it is this much stiffer than the diagonal says.
_STIFFER = 1.8
# One-hot features beside the block nest in its own, so together they are this much stiffer than apart.
_BESIDE_BLOCK = 1.5


def block_load(design: Design, sample: Array) -> tuple[float, float]:
    """Return the share of the rows' squares that a dense block would hold, and a row's pairs of entries in it."""
    size = min(_damped_features(design), BLOCK)
    own = [*_measure_block(design.rows, sample, size), design.norms.take(sample, 0).sum(), sample.size]
    squares, pairs, whole, rows = design.team.reduce(np.array(own))
    return design.team.agreed(squares / (whole or 1.0)), pairs / rows


def split_norms(design: Design, least_felt: float) -> Array:
    """Return each row's squares in features that the metric damps, and in the rest.

    A lone rank freezes more features than the stiff. They count as damped as far as any step allows for them.
    """
    if (size := design.layout.stiff) >= design.buffering.hot:
        return design.norms
    norms = design.norms.copy()
    design.map(lambda first, last: _move_squares(design.rows, size, least_felt, first, last, norms))
    return norms


def _damped_features(design: Design) -> int:
    """Those that are frozen anyway may fill the block, which then sees how they go together."""
    return min(max(design.layout.stiff, BLOCK), design.buffering.hot)


def _squares_and_rows(design: Design, sample: Array, factors: Array, size: int) -> list[Array]:
    """Return two columns, for the first features, over all ranks' samples."""
    sums = np.zeros((size, 2))
    _sum_squares(design.rows, sample, factors, sums)
    return np.hsplit(design.team.reduce(sums), 2)


def _by_counts(design: Design, sums: Array, met: Array, sampled: float) -> Array:
    """Steady each feature's `sums` over the few sampled rows that it `met`, which need only tell a typical term.

    The counts are exact. An intercept would move against any noise that remained, and is no typical feature.
    """
    first = design.first_penalised
    typical = (sums + sums[first:].sum(axis=0) / max(met[first:].sum(), 1)) / (met + 1)
    return typical * design.counts[: len(sums), None] * (sampled / design.n)


def _nesting(design: Design, sample: Array, size: int) -> Array:
    """Return the factor on each feature's diagonal. Features that have the same rows are stiff together."""
    sums = np.zeros((size, 2))
    if size > BLOCK:
        _count_companions(design.rows, sample, np.zeros(size, np.uint32), np.zeros(sample.size + 1, np.uint32), sums)
        design.team.reduce(sums)
    return _BESIDE_BLOCK * (sums[:, 0] + 1) / (sums[:, 1] + 1)


class HeadMetric:
    """Making it is collective. Only rank 0 needs its `inverse`."""

    def __init__(
        self, design: Design, sample: Array, norms: Array, responses: Array, dense: bool, earlier: "HeadMetric | None"
    ) -> None:
        """`responses` are those of this rank's rows `sample`, over the rate an epoch at which errors are to fall."""
        team, rows = design.team, design.rows
        self.size = size = _damped_features(design)
        self.dense = dense
        own = [sample.size, responses.sum(), responses @ norms[sample, HOT]]
        sampled, self._total, hot_squares = team.reduce(np.array(own))
        self._team, self._hot_squares, factors = (
            team,
            hot_squares * design.n / sampled,
            responses * (design.n / sampled),
        )
        squares, met = _squares_and_rows(design, sample, factors, size)
        self._diagonal = _by_counts(design, squares, met, sampled)[:, 0]
        self._nesting: Array | float = 1.0
        if dense:
            self._nesting = earlier._nesting if earlier else _nesting(design, sample, size)
        block = np.zeros((min(size, BLOCK) * dense,) * 2)
        if block.size:
            _sum_block(rows, sample, factors, block, np.empty(BLOCK + 1, np.uint64), np.empty(BLOCK + 1))
            team.reduce(block)
        self._block = block + block.T
        self._block[np.diag_indices(len(block))] *= 1 + 1e-12
        self._scale, self._first = 1.0, design.first_penalised
        self._directions: Array = np.zeros((size, 0))
        if earlier and earlier._total:  # they turn little as the rows' curvature changes
            self._directions = earlier._directions * np.sqrt(self._total / earlier._total)
        elif size > len(block):
            step = 1 + int(sampled // _SKETCHED_ROWS)  # the leading directions show in few rows
            few = sample[::step].copy(), step * factors[::step]
            met = met if step == 1 else _squares_and_rows(design, *few, size)[1]
            directions = self._stiff_directions(design, *few, sampled / step)
            self._directions = _by_counts(design, directions, met, sampled / step)

    def _stiff_directions(self, design: Design, sample: Array, factors: Array, sampled: float) -> Array:
        """Seek more while even the last stands out from the sample's noise (Marchenko and Pastur).

        Embeddings and pixels have dozens, and the ranks would overshoot along any that were left out.
        """
        inverse = self._without_directions()
        noise = (1 + np.sqrt((1 - inverse.diagonal).sum() / sampled)) ** 2
        found = np.empty((self.size, 0))
        for count in _DIRECTIONS:
            left = self.size - found.shape[1]
            more = sketch(
                design, sample, factors, self.size, inverse.times, min(count, left), found if found.size else None
            )
            stiffness, rotation = np.linalg.eigh(more.T @ inverse.times(more))
            # The weaker ones may grow with the rows' curvature. The next sketch's size depends on how many are kept.
            dropped = int(design.team.agreed(float(np.sum(stiffness <= _STIFFER / 2))))
            found = np.hstack([found, more @ rotation[:, dropped:]])
            if design.team.agreed(count >= left or stiffness[0] < max(noise, _STIFFER)):
                break
        return found

    def rescale(self, responses: Array) -> None:
        """Follow a change in the same rows' responses, as far as one factor can. It is collective."""
        self._scale = self._team.combined(responses.sum()) / self._total if self._total else 1.0

    def share_felt(self) -> float:
        """Return the share of the frozen features' squares that remains once they are damped."""
        damped = np.maximum(self._diagonal - 1 / self._scale, 0).sum()
        return float(1 - damped / max(self._hot_squares, self._diagonal.sum(), 1e-300))

    def inverse(self) -> "Inverse":
        return _corrected(self._without_directions(), np.sqrt(self._scale) * self._directions)

    def _without_directions(self) -> "Inverse":
        diagonal, size = self._scale * self._diagonal, len(self._block)
        # The intercept's curvature lies wholly along the mean row, which is among the directions.
        diagonal[: self._first] = 0
        diagonal = 1 + self._nesting * diagonal
        lower = lower_factor(self._block, np.full(size, self._scale**0.5), 1.0)[:size, :size]
        # Every exchange reads it from beyond the cache. A rounded factor is still that of a positive matrix.
        factor = np.zeros(lower.shape, np.float32 if size > _CACHED_BLOCK else np.float64)
        np.copyto(factor, lower, where=np.tri(size, dtype=np.bool_))
        return Inverse(1 / diagonal, factor, np.empty((0, self.size)))


class Inverse(NamedTuple):
    """Of a diagonal that begins with I + block, plus what the directions add to it, by Woodbury's identity."""

    diagonal: Array  # inverted
    factor: Array
    corrections: Array

    def times(self, vectors: Array) -> Array:
        solved = np.empty(vectors.shape[::-1])
        apply_inverse(self, np.ascontiguousarray(vectors.T), solved)
        return np.ascontiguousarray(solved.T)


def _corrected(inverse: Inverse, directions: Array) -> Inverse:
    solved = inverse.times(directions)
    stiffness, rotation = np.linalg.eigh(directions.T @ solved)
    kept = stiffness > _STIFFER
    return inverse._replace(
        corrections=(rotation[:, kept] * np.sqrt(stiffness[kept] - 1) / stiffness[kept]).T @ solved.T
    )


@kernel
def apply_inverse(inverse: Inverse, vectors: Array, solved: Array) -> None:
    """The vectors are rows here."""
    diagonal, factor, corrections = inverse
    for c in range(len(vectors)):
        vector, answer = vectors[c], solved[c]
        for j in range(vector.size):
            answer[j] = vector[j] * (1.0 if j < len(factor) else diagonal[j])
        solve_factored(factor, answer[: len(factor)])
        for k in range(len(corrections)):
            direction, load = corrections[k], 0.0
            for j in range(vector.size):
                load += direction[j] * vector[j]
            for j in range(vector.size):
                answer[j] -= load * direction[j]


@kernel
def _move_squares(rows: Rows, size: int, least_felt: float, first: int, last: int, norms: Array) -> None:
    for i in range(first, last):
        rest = 0.0
        for p in range(rows.bounds[2 * i], rows.bounds[2 * i + 1]):
            keep_loop_plain()
            rest += np.float64(rows.values[p]) ** 2 * (rows.indices[p] >= size)
        moved = max(rest - least_felt * (norms[i, HOT] - rest), 0.0)
        norms[i, HOT] -= moved
        norms[i, COLD] += moved


@kernel
def _measure_block(rows: Rows, sample: Array, size: int) -> tuple[float, float]:
    squares = pairs = 0.0
    for k in range(sample.size):
        i, inside = row_of(rows, sample, k), 0
        for p in range(rows.bounds[2 * i], rows.bounds[2 * i + 1]):
            inside += rows.indices[p] < size
            squares += rows.values[p] * rows.values[p] * (rows.indices[p] < size)
        pairs += inside * inside / 2
    return squares, pairs


@kernel
def _sum_squares(rows: Rows, sample: Array, factors: Array, sums: Array) -> None:
    """Add up each stiff feature's squares and rows."""
    for k in range(sample.size):
        i = row_of(rows, sample, k)
        for p in range(rows.bounds[2 * i], rows.bounds[2 * i + 1]):
            j = rows.indices[p]
            if j < len(sums):
                sums[j, 0] += factors[k] * rows.values[p] * rows.values[p]
                sums[j, 1] += 1


@kernel
def _count_companions(rows: Rows, sample: Array, last_met: Array, tally: Array, sums: Array) -> None:
    """Each time that a feature is met again, add up those of the row that were last met with it, and the times."""
    for k in range(sample.size):
        i = row_of(rows, sample, k)
        features = rows.indices[rows.bounds[2 * i] : rows.bounds[2 * i + 1]]
        for j in features:
            if BLOCK <= j < len(sums):
                tally[last_met[j]] += 1
        for j in features:
            if BLOCK <= j < len(sums) and last_met[j]:
                sums[j, 0] += tally[last_met[j]]
                sums[j, 1] += 1
        for j in features:
            if BLOCK <= j < len(sums):
                tally[last_met[j]], last_met[j] = 0, k + 1


@kernel
def _sum_block(rows: Rows, sample: Array, factors: Array, half: Array, indices: Array, values: Array) -> None:
    """Add each pair of a row's entries once, in either order, and half of each square."""
    for k in range(sample.size):
        i, size = row_of(rows, sample, k), 0
        for p in range(rows.bounds[2 * i], rows.bounds[2 * i + 1]):
            indices[size], values[size] = rows.indices[p], rows.values[p]
            size += rows.indices[p] < len(half)
        for p in range(np.uint64(size)):
            line, scaled = pointer_to(half, (indices[p], 0)), factors[k] * values[p]
            line[indices[p]] += scaled * values[p] / 2
            for q in range(p):
                keep_loop_plain()
                line[indices[q]] += scaled * values[q]
