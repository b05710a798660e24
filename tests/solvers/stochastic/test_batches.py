"""Dual ascent steps on several rows from the same weights only where they hardly overlap."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import lsqr

from tests.support.problems import objective, quiet_solve
from tests.support.stepping import advance_to, dense_rows, plain_dual_ascent, started_solver

ROWS = 6000


def rows_with_copies(share, features=3000):
    """Rows of 4 features, of which that share are copies of the first."""
    rng = np.random.default_rng(0)
    columns = rng.integers(features // 4, size=(ROWS, 4)) + np.arange(4) * (features // 4)
    columns[rng.random(ROWS) < share] = columns[0]
    return scipy.sparse.csr_matrix((np.ones(columns.size), columns.ravel(), 4 * np.arange(ROWS + 1))), rng.normal(
        size=ROWS
    )


@pytest.mark.parametrize("share", [0.0, 0.01, 0.02, 0.05, 0.1, 0.5])
@plain_dual_ascent
def test_copies_of_a_row_shorten_the_batch_and_do_no_harm(share):
    """These steps are relaxed by half, so they diverge once a row meets a third of a copy in its batch."""
    X, y = rows_with_copies(share)
    how = {"solver": "dual-cd", "loss": "squared", "l2": 0.2 / ROWS, "threads": 1}
    advance_to(solver := started_solver(X, y, **how), 0.1)
    assert (solver.rule().batch - 1) * share < 0.3 and (share or solver.rule().batch > 1)
    result, exact = quiet_solve(X, y, tol=1e-8, **how), lsqr(X, y, 0.2**0.5, atol=1e-14, btol=1e-14)[0]
    assert result.status == "converged"
    assert -1e-14 <= result.objective - objective(X, y, exact, loss="squared", l2=how["l2"]) <= result.gap


@plain_dual_ascent
def test_batches_match_numpy():
    X, y = rows_with_copies(0.0, features=600)
    solver = started_solver(X, y, solver="dual-cd", loss="squared", threads=1)
    (A, targets), order, weights = dense_rows(solver), solver.order_of(0), advance_to(solver, 1)[:, 0]
    w, batch = np.zeros(A.shape[1]), solver.rule().batch
    assert batch > 1
    for rows in np.split(order, range(batch, ROWS, batch)):
        w -= (A[rows] @ w - targets[rows]) / (1 + solver._stiffness[rows]) @ A[rows]
    np.testing.assert_allclose(weights, w, atol=1e-12)
