"""A quadratic with kinks, against its optimality conditions and NumPy's factors."""

import numpy as np
import pytest

from hpcopt.kernels.cholesky import leave_out
from hpcopt.solvers.parts.quadratic import Kinks, minimise_quadratic


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (0.0, np.inf), (-0.1, 0.2)])
def test_far_more_weights_than_rows_under_a_faint_penalty(seed, low, high):
    rng = np.random.default_rng(seed)
    A, y = rng.normal(size=(100, 400)) + 3 * rng.normal(size=(100, 1)), rng.normal(size=100)
    kinks = Kinks(np.full(400, 1e-3), np.full(400, low), np.full(400, high))
    x = np.zeros(400)
    for _ in range(2):  # a call's accuracy is relative to its start
        x = minimise_quadratic(A.T @ A + 1e-10 * np.eye(400), A.T @ (A @ x - y), x, kinks)
    step = x - A.T @ (A @ x - y)
    np.testing.assert_allclose(np.clip(np.sign(step) * np.maximum(np.abs(step) - 1e-3, 0), low, high), x, atol=1e-7)


@pytest.mark.parametrize("gone", [[0], [8], [4, 2, 5]])
def test_a_factor_without_some_rows(gone):
    A = np.random.default_rng(0).normal(size=(12, 9))
    matrix = A.T @ A
    lower = np.linalg.cholesky(matrix)
    for j in gone:
        leave_out(lower, j, np.empty(9), np.empty(9))
        matrix[j] = matrix[:, j] = np.eye(9)[j]
    np.testing.assert_allclose(lower, np.linalg.cholesky(matrix), atol=1e-12)
