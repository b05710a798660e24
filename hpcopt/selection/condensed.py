"""A few rows that stand for many under the squared loss, which sees only their first and second moments."""

import dataclasses
import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.memory import csr_of_array
from hpcopt.datasets.shard import Shard
from hpcopt.kernels.jit import kernel
from hpcopt.selection.options import PathOptions
from hpcopt.team import Team

_EPSILON = float(np.finfo(np.float64).eps)
_BLOCK_NUMBERS = 1 << 17


def worth_condensing(shard: Shard, options: PathOptions, team: Team) -> bool:
    """Say whether the problem allows it, and the moments cost less than the passes that would certify each point."""
    plain = team.size == 1 and options.solver == "auto" and not (options.has_folds or options.scale)
    as_given = shard.label_words is None and options.dtype in (None, shard.values.dtype.name)
    n, d = shard.rows, shard.features
    saved = options.points * (6 * int(shard.indptr[-1]) + 100 * n - 8 * d**2)
    return plain and as_given and options.loss == "squared" and n > 10 * d and n * d * (2 + d / 20) + d**3 < saved / 2


class Condensed:
    """`shard` has two rows for each feature and the target, around the mean. It is None if a sum overflows."""

    def __init__(self, shard: Shard) -> None:
        self.shard: Shard | None = None
        with np.errstate(all="ignore"):
            pivot, moments = _moments(shard)
        if not np.isfinite(moments).all():
            return
        first, second = moments[-1, :-1], moments[:-1, :-1]
        covariance, mean = second - np.outer(first, first), pivot + first
        deviations, self._reach = np.sqrt(np.maximum(covariance.diagonal(), 0)), np.sqrt(second.diagonal())
        units = np.where(deviations > 0, deviations, 1.0)
        arms = _root(covariance / units / units[:, None]).T * (math.sqrt(mean.size) * deviations)
        rows = np.vstack([mean + arms, mean - arms])
        indptr, indices, values = csr_of_array(rows[:, :-1].copy())
        self.shard = dataclasses.replace(
            shard,
            indptr=indptr,
            indices=indices,
            values=values,
            labels=rows[:, -1].copy(),
            row_ids=np.arange(len(rows)),
            total_rows=len(rows),
            weights=None,
            offsets=None,
            disposable=False,
        )
        self._roundings = mean.size + math.sqrt(shard.rows)
        self._sizes = np.abs(rows).max(axis=0) + self._roundings * self._reach
        with np.errstate(all="ignore"):  # of the deviations, on which a standardised penalty depends
            shares = self._sizes / deviations + self._roundings * (self._reach / deviations) ** 2
        self._penalty_error = float(np.max(shares, initial=0.0, where=self._reach > 0))

    def error(self, coef: Array, objective: float) -> float:
        """Return how far rounding may have moved an objective and its lower bound from those of the real rows."""
        sizes = np.append(np.abs(coef), 1.0)
        in_moments = self._roundings * float(sizes @ self._reach) ** 2
        in_rows = float(sizes @ self._sizes) * math.sqrt(2 * objective)
        return 2 * _EPSILON * (in_moments + in_rows + self._penalty_error * objective)


def _root(matrix: Array) -> Array:
    """Return R with R·Rᵀ = matrix. A triangle is quicker to find and to use, but dependent columns may have none."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(matrix)
        return axes * np.sqrt(np.maximum(variances, 0))


def _moments(shard: Shard) -> tuple[Array, Array]:
    """Return a row with its target, and the weighted mean of z·zᵀ, where z is any row's difference from that and a 1.

    About one of the rows, a constant column has no variance at all.
    """
    weights = np.ones(shard.rows) if shard.weights is None else shard.weights
    targets = shard.labels if shard.offsets is None else shard.labels - shard.offsets
    matrix, width = (shard.indptr, shard.indices, shard.values), shard.features + 2
    block, moments = np.empty((max(_BLOCK_NUMBERS // width, width), width)), np.zeros((width, width))
    _fill(matrix, targets, np.ones(shard.rows), np.zeros(width), int(weights.argmax()), block[:1])
    pivot, roots = np.append(block[0, :-1], 0.0), np.sqrt(weights / weights.sum())
    for first in range(0, shard.rows, len(block)):
        part = block[: shard.rows - first]
        _fill(matrix, targets, roots, pivot, first, part)
        moments += part.T @ part
    return pivot[:-1], moments


@kernel
def _fill(
    matrix: tuple[Array, Array, Array], targets: Array, roots: Array, pivot: Array, first: int, block: Array
) -> None:
    indptr, indices, values = matrix
    for i in range(first, first + len(block)):
        line = block[i - first]
        for j in range(line.size):
            line[j] = 0.0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            line[indices[p]] = values[p]
        line[-2], line[-1] = targets[i], 1.0
        for j in range(line.size):
            line[j] = (line[j] - pivot[j]) * roots[i]
