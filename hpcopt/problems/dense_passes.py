"""Products of some dense rows with one class's weights, or with their slopes.

Four rows share each load of the vector. Unlike calls of the BLAS, a pass reads the rows once, in their own precision,
and never waits for the interpreter's lock.
"""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.rows import Rows
from hpcopt.problems.loss import LossCall

_CHUNK_ENTRIES = 1 << 13  # stay in the cache between the two products
_Four = tuple[int, int, int, int]


@kernel
def dense_margins(matrix: Array, weights: Array, chosen: Array | None, first: int, last: int, margins: Array) -> None:
    """Fill the `margins` from first to last, which are those of the `chosen` rows if there are any."""
    for k in range(first, last, 4):
        a, b, c, d = _four_from(k, last)
        lines = (a, b, c, d) if chosen is None else (chosen[a], chosen[b], chosen[c], chosen[d])
        margins[a, 0], margins[b, 0], margins[c, 0], margins[d, 0] = _dots(matrix, lines, weights)


@kernel
def add_dense_rows(matrix: Array, shares: Array, slopes: Array, first: int, last: int, sums: Array) -> None:
    for k in range(first, last, 4):
        i, j, m, n = _four_from(k, last)
        a, b, c, d = matrix[i], matrix[j], matrix[m], matrix[n]
        p, q = shares[i] * slopes[i, 0], shares[j] * slopes[j, 0] * (j > i)
        r, s = shares[m] * slopes[m, 0] * (m > j), shares[n] * slopes[n, 0] * (n > m)
        for t in range(np.uint64(sums.size)):
            sums[t] += p * a[t] + q * b[t] + r * c[t] + s * d[t]


@kernel
def evaluate_dense(
    matrix: Array,
    rows: Rows,
    loss: LossCall,
    weights: Array,
    sums: Array,
    first: int,
    last: int,
    margins: Array,
    slopes: Array,
) -> float:
    """Return the rows' weighted loss, and add their gradient to any `sums`. Empty weights stand for zeros."""
    total, step = 0.0, max(_CHUNK_ENTRIES // matrix.shape[1] // 4, 1) * 4
    for start in range(first, last, step):
        end = min(start + step, last)
        dense_margins(matrix, weights, None, start, end, margins)
        for i in range(start, end if rows.offsets.size else start):
            margins[i, 0] += rows.offsets[i]
        total += loss.over_rows(rows.targets, rows.weights, margins, slopes, start, end)
        if sums.size:
            add_dense_rows(matrix, rows.weights, slopes, start, end, sums)
    return total


@inline
def _four_from(k: int, last: int) -> _Four:
    """Past the last row, it is taken again."""
    return k, min(k + 1, last - 1), min(k + 2, last - 1), min(k + 3, last - 1)


@inline
def _dots(matrix: Array, lines: _Four, weights: Array) -> tuple[float, float, float, float]:
    a, b, c, d = matrix[lines[0]], matrix[lines[1]], matrix[lines[2]], matrix[lines[3]]
    p = q = r = s = 0.0
    for t in range(np.uint64(weights.size)):
        p, q, r, s = p + a[t] * weights[t], q + b[t] * weights[t], r + c[t] * weights[t], s + d[t] * weights[t]
    return p, q, r, s
