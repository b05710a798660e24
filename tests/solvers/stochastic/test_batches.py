"""Dual ascent steps on several rows from the same weights only where they hardly overlap."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import lsqr

from hpcopt.runtime.threads import Crew
from hpcopt.solvers.parts.dual_dense import DenseRule
from hpcopt.solvers.parts.dual_runs import RunRule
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
        w -= (A[rows] @ w - targets[rows]) / (1 + solver._plan.stiffness[rows]) @ A[rows]
    np.testing.assert_allclose(weights, w, atol=1e-12)


@pytest.mark.parametrize(
    ("features", "options"),
    [(3000, {}), (100_000, {"loss": "hinge"}), (100_000, {"l1": 1e-6}), (100_000, {"threads": 2})],
    ids=str,
)
def test_runs_of_neighbours_step_as_gathered_rows_do(features, options, monkeypatch):
    monkeypatch.setattr("hpcopt.solvers.stochastic.dual_cd.threads_need_lag", lambda *_: True)
    rng, rows = np.random.default_rng(0), 70_001
    X = scipy.sparse.random(rows, features, 5 / features, "csr", rng=rng)
    how = {"solver": "dual-cd", "threads": 1, **options}
    advance_to(solver := started_solver(X, rng.random(rows) < 0.4, sample_weight=rng.random(rows), **how), 1)
    rule = solver.rule()
    assert isinstance(rule, RunRule)
    steps, state = rule.steps._replace(tally=True), (solver.table, solver.slopes, solver.last_margins)
    start, ends = [array.copy() for array in state], []
    # Both rules cut this order into the same batches, of which the last is short.
    order = np.concatenate([np.arange(4000, 4128), np.arange(128), np.arange(rows - 131, rows)])
    for own in (steps, RunRule(steps)):
        for array, values in zip(state, start, strict=True):
            array[:] = values
        crew = Crew(solver.design, own, solver.table, solver.sharing().threads, order, 1, solver.engine.tallies)
        ends.append([crew.run(order.size), *(array.copy() for array in state)])
    assert not np.array_equal(solver.slopes, start[1])
    for gathered, in_runs in zip(*ends, strict=True):
        np.testing.assert_allclose(in_runs, gathered, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 3, 4, 16, 23, 50])
@plain_dual_ascent
def test_dense_steps_match_numpy(width, dtype):
    rng = np.random.default_rng(0)
    X, (y, offset) = rng.standard_normal((200, width)).astype(dtype), rng.standard_normal((2, 200))
    solver = started_solver(X, y, offset=offset, solver="dual-cd", loss="squared", threads=1)
    assert isinstance(solver.rule(), DenseRule)
    order, weights, w = solver.order_of(0)[:100], advance_to(solver, 0.5)[:, 0], np.zeros(width)
    for i in order:
        w -= (X[i] @ w + offset[i] - y[i]) / (1 + solver._plan.stiffness[i]) * X[i].astype(np.float64)
    np.testing.assert_allclose(weights, w, atol=1e-12)
