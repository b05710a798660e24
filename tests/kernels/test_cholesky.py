"""Factors and solutions against LAPACK's."""

import numpy as np
import pytest

from hpcopt.kernels.cholesky import lower_factor, lower_inverse, solve_definite


@pytest.mark.parametrize("size", [*range(1, 14), 61, 182, 1503])
def test_columns_of_any_scale(size):
    rng = np.random.default_rng(size)
    units, rows = 10 ** rng.uniform(-8, 8, size), rng.standard_normal((2 * size + 3, size))
    matrix, right = rows.T @ rows, rng.standard_normal(size)
    lower = lower_factor(matrix * units * units[:, None], 1 / units, 0.5)[:size, :size]
    np.testing.assert_allclose(np.tril(lower), np.linalg.cholesky(matrix + np.eye(size) / 2), atol=1e-10)
    np.testing.assert_allclose(lower_inverse(np.tril(lower)) @ np.tril(lower), np.eye(size), atol=1e-10)
    solution = solve_definite(matrix * units * units[:, None], right * units)
    np.testing.assert_allclose(solution * units, np.linalg.solve(matrix, right), atol=1e-10)


@pytest.mark.parametrize("place", range(1, 7))
def test_an_indefinite_matrix_is_refused_and_still_solved(place):
    matrix, right = np.eye(7), np.arange(7.0)
    matrix[0, place] = matrix[place, 0] = 1.5
    with pytest.raises(np.linalg.LinAlgError):
        lower_factor(matrix, np.ones(7), 0.0)
    np.testing.assert_allclose(matrix @ solve_definite(matrix, right), right, atol=1e-10)
