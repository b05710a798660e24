"""Rows that hold every feature in order. Their values are a matrix as they stand, which the BLAS can take."""

from collections.abc import Iterator

import numpy as np

from hpcopt.arrays import Array, release
from hpcopt.datasets.full_rows import full_indices
from hpcopt.datasets.shard import Shard
from hpcopt.kernels.jit import kernel
from hpcopt.problems.renumber import row_ranges
from hpcopt.team import Team

# What an entry costs in a product with a vector, beside one in a sparse kernel.
DENSE_ENTRY = 1 / 3
STREAMED = 1 / 8  # and in a matrix so small that a second thread may not pay
_BLOCK_NUMBERS = 1 << 17  # stay in the cache between two products


def is_dense(shard: Shard, team: Team) -> bool:
    """It is collective."""
    full = shard.values.size == shard.rows * shard.features > 0
    known = shard.indices is shard.dense_indices
    return team.combined(full and (known or _in_order(shard.indices, shard.features)), "min") > 0


def dense_rows(
    shard: Shard, team: Team, hot: int, reserved: int, dtype: np.dtype, private: bool
) -> tuple[Array, Array, Array, Array]:
    """Like `renumber.copy_rows`, but the shard's own values serve unless they must change or be `private`."""
    rows, width, matrix = shard.rows, shard.features + reserved, shard.values.reshape(shard.rows, shard.features)
    if reserved or dtype != matrix.dtype or not matrix.flags.writeable or (private and not shard.disposable):
        source, matrix = matrix, np.zeros((rows, width), dtype)
        for first in range(0, rows, step := 8 * _BLOCK_NUMBERS // width + 1):
            matrix[first : first + step, reserved:] = source[first : first + step]
            if shard.disposable:
                release(source[: first + step])
    indices = shard.indices
    if reserved or shard.disposable or not indices.flags.writeable:
        if shard.disposable:
            release(indices)
        indices = full_indices(rows, width)
    norms = np.empty((rows, 2))
    team.map(lambda part: _norms(matrix, hot, *part, norms), row_ranges(shard.indptr, team.threads, STREAMED))
    return full_bounds(rows, width, hot), indices, matrix.reshape(-1), norms


def full_bounds(rows: int, width: int, hot: int) -> Array:
    """Return `Rows.bounds` for rows of one width."""
    _fill_bounds(width, hot, bounds := np.empty(2 * rows + 1, np.uint64))
    return bounds


def blocks(matrix: Array, first: int, last: int) -> Iterator[tuple[slice, Array]]:
    """Yield some rows at a time in double precision, with their places. NumPy is silent on overflow meanwhile."""
    step = max(_BLOCK_NUMBERS // matrix.shape[1], 8)
    with np.errstate(all="ignore"):
        for start in range(first, last, step):
            rows = slice(start, min(start + step, last))
            yield rows, matrix[rows].astype(np.float64, copy=False)


@kernel
def _fill_bounds(width: int, hot: int, bounds: Array) -> None:
    for k in range(bounds.size):
        bounds[k] = (k >> 1) * width + (k & 1) * hot


@kernel
def _in_order(indices: Array, width: int) -> bool:
    strays = 0
    for first in range(0, indices.size, width):
        row = indices[first : first + width]
        for j in range(width):
            strays += row[j] != j
    return strays == 0


@kernel
def _norms(matrix: Array, hot: int, first: int, last: int, norms: Array) -> None:
    for i in range(first, last):
        for part in range(2):
            values, squares = matrix[i][hot:] if part else matrix[i][:hot], 0.0
            for j in range(values.size):
                squares += np.float64(values[j]) ** 2
            norms[i, part] = squares
