"""Solve with small positive matrices. NumPy has no triangular solve, and its factoring spends most time on copies."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import keep_loop_plain
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.rows import four_at

_CACHED_ROWS = 1500  # a larger matrix needs LAPACK's blocks
_SMALL_TRIANGLE = 32


def solve_definite(matrix: Array, right: Array) -> Array:
    """Solve with a positive semidefinite matrix whose diagonal is positive."""
    scale, shift = matrix.diagonal() ** -0.5, 1e-14 * right.size
    solution = right * scale
    try:
        solve_factored(lower_factor(matrix, scale, shift), solution)
    except np.linalg.LinAlgError:  # rounding has made it indefinite
        solution[:] = np.linalg.solve(matrix * scale * scale[:, None] + shift * np.eye(right.size), solution)
    return solution * scale


def lower_factor(matrix: Array, scale: Array, shift: float) -> Array:
    """Factor scale·matrix·scale + shift·I, padded with I to whole fours. Above the diagonal it is undefined."""
    lower = np.empty((-(-scale.size // 4) * 4,) * 2)
    _fill(np.ascontiguousarray(matrix), scale, shift, lower)
    if scale.size > _CACHED_ROWS:
        return np.linalg.cholesky(lower)
    if not _factor(lower):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return lower


def lower_inverse(lower: Array) -> Array:
    """Invert a lower triangle by halves, which takes a quarter of the time of NumPy's general inverse."""
    if len(lower) <= _SMALL_TRIANGLE:
        return np.linalg.inv(lower)
    half, inverse = len(lower) // 2, np.zeros(lower.shape)
    inverse[:half, :half], inverse[half:, half:] = (
        lower_inverse(lower[:half, :half]),
        lower_inverse(lower[half:, half:]),
    )
    inverse[half:, :half] = -inverse[half:, half:] @ lower[half:, :half] @ inverse[:half, :half]
    return inverse


@kernel
def _fill(matrix: Array, scale: Array, shift: float, lower: Array) -> None:
    for j in range(len(lower)):
        line, known = lower[j], j + 1 if j < scale.size else 0
        for k in range(np.uint64(known)):
            line[k] = matrix[j, k] * scale[k] * scale[j]
        for k in range(known, j // 4 * 4 + 4):
            line[k] = 0.0
        line[j] += shift if known else 1.0


@kernel
def _factor(lower: Array) -> bool:
    """Take four columns at a time, in place. Say whether every pivot was positive."""
    for j in range(0, len(lower), 4):
        for i in range(j, len(lower), 2):
            _remove_earlier_columns(lower, i, j)
        for i in range(j, j + 4):
            line = lower[i]
            for k in range(j, i):
                _eliminate(lower[k], line, j, k, 0.0)
                line[i] -= line[k] * line[k]
            if not line[i] > 0:
                return False
            line[i] = np.sqrt(line[i])
        at = np.uint64(j)
        a, b, c, d = (
            four_at(lower[j], at),
            four_at(lower[j + 1], at),
            four_at(lower[j + 2], at),
            four_at(lower[j + 3], at),
        )
        inverses = 1 / a[0], 1 / b[1], 1 / c[2], 1 / d[3]
        for line in lower[j + 4 :]:
            p, q, r, s = four_at(line, at)
            line[j] = p = p * inverses[0]
            line[j + 1] = q = (q - p * b[0]) * inverses[1]
            line[j + 2] = r = (r - p * c[0] - q * c[1]) * inverses[2]
            line[j + 3] = (s - p * d[0] - q * d[1] - r * d[2]) * inverses[3]
    return True


@inline
def _remove_earlier_columns(lower: Array, i: int, j: int) -> None:
    """For rows i and i + 1, and four columns from j. Eight sums share six loads."""
    a, b, c, d, x, y = lower[j], lower[j + 1], lower[j + 2], lower[j + 3], lower[i], lower[i + 1]
    p = q = r = s = t = u = v = w = 0.0
    for k in range(np.uint64(j)):
        p, q, r, s = p + x[k] * a[k], q + x[k] * b[k], r + x[k] * c[k], s + x[k] * d[k]
        t, u, v, w = t + y[k] * a[k], u + y[k] * b[k], v + y[k] * c[k], w + y[k] * d[k]
    x[j], x[j + 1], x[j + 2], x[j + 3] = x[j] - p, x[j + 1] - q, x[j + 2] - r, x[j + 3] - s
    y[j], y[j + 1], y[j + 2], y[j + 3] = y[j] - t, y[j + 1] - u, y[j + 2] - v, y[j + 3] - w


@kernel
def solve_factored(lower: Array, vector: Array) -> None:
    """Multiply `vector` by the inverse of lower·lowerᵀ. Four rows at once share the loads and stores of the vector."""
    blocked = vector.size // 4 * 4
    for i in range(0, blocked, 4):
        a, b, c, d = lower[i], lower[i + 1], lower[i + 2], lower[i + 3]
        p = q = r = s = 0.0
        for j in range(np.uint64(i)):
            p, q, r, s = p + a[j] * vector[j], q + b[j] * vector[j], r + c[j] * vector[j], s + d[j] * vector[j]
        for k, known in enumerate((p, q, r, s)):
            _eliminate(lower[i + k], vector, i, i + k, known)
    for i in range(blocked, vector.size):
        _eliminate(lower[i], vector, 0, i, 0.0)
    for i in range(vector.size - 1, blocked - 1, -1):
        _substitute(lower[i], vector, 0, i)
    for i in range(blocked - 4, -1, -4):
        a, b, c, d = lower[i], lower[i + 1], lower[i + 2], lower[i + 3]
        for k in range(i + 3, i - 1, -1):
            _substitute(lower[k], vector, i, k)
        p, q, r, s = four_at(vector, np.uint64(i))
        for j in range(np.uint64(i)):
            vector[j] -= p * a[j] + q * b[j] + r * c[j] + s * d[j]


@inline
def _eliminate(line: Array, vector: Array, first: int, i: int, known: float) -> None:
    for j in range(np.uint64(first), np.uint64(i)):
        keep_loop_plain()
        known += line[j] * vector[j]
    vector[i] = (vector[i] - known) / line[i]


@inline
def _substitute(line: Array, vector: Array, first: int, i: int) -> None:
    value = vector[i] = vector[i] / line[i]
    for j in range(np.uint64(first), np.uint64(i)):
        keep_loop_plain()
        vector[j] -= value * line[j]


@kernel
def leave_out(lower: Array, j: int, cosines: Array, sines: Array) -> None:
    """Make it the factor of the matrix whose row and column j are the identity's, by plane rotations."""
    for k in range(j):
        lower[j, k] = 0.0
    lower[j, j] = 1.0
    for i in range(j + 1, len(lower)):
        line = lower[i]
        spare, line[j] = line[j], 0.0
        for k in range(np.uint64(j + 1), np.uint64(i)):
            line[k], spare = cosines[k] * line[k] + sines[k] * spare, cosines[k] * spare - sines[k] * line[k]
        length = np.sqrt(line[i] * line[i] + spare * spare)
        cosines[i], sines[i], line[i] = line[i] / length, spare / length, length
