"""Dual ascent's retreat after a pass saves epochs, keeps the certificate true, and tells the gap."""

from functools import partial
from unittest.mock import patch

import h5py
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, Ridge

from hpcopt.solvers.parts.retreat import Retreat
from hpcopt.team import Team
from tests.support.launch import on_ranks
from tests.support.problems import objective, quiet_solve, text_rows
from tests.support.simulate import simulated
from tests.support.stepping import advance_to, dense_rows, started_solver

NO_RETREAT = patch.object(Retreat, "mark", lambda self, _: self.give_up())


def wide_text():
    return text_rows(6000, 200_000, 100)


def test_it_takes_back_the_overshoot_of_a_pass():
    """With data h times as stiff as the penalty, a pass multiplies an error by (1 + 1/h)·exp(−h) − 1/h."""
    rng, h = np.random.default_rng(0), 2
    levels = rng.permutation(100_000) % 100
    X, y = scipy.sparse.csr_matrix(np.eye(100))[levels], rng.standard_normal(100)[levels]
    solve = partial(quiet_solve, X, y, solver="dual-cd", loss="squared", l2=0.01 / h, tol=0, record_every=1, threads=1)
    with NO_RETREAT:
        without = solve(max_epochs=5).trace.gap
    # The order of some 800 runs of rows scatters each pass's factor by about 0.02.
    assert (without[5] / without[1]) ** (1 / 8) == pytest.approx(1 / h - (1 + 1 / h) * np.exp(-h), abs=0.02)
    result, exact = solve(max_epochs=5), X.T @ y / (1000 + 1000 / h)
    assert result.gap < without[5] / 100
    assert result.objective - objective(X, y, exact, loss="squared", l2=0.01 / h) <= result.gap


def solve_with_and_without(team):
    X, y = wide_text()
    own, how = slice(team.rank, None, team.size), {"comm": team.comm, "max_delay": 0, "exchanges": 16}
    solve = partial(quiet_solve, X[own], y[own], solver="dual-cd", tol=0, max_epochs=4, threads=1, **how)
    with NO_RETREAT:
        without = solve()
    result, exact = solve(), LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-12).fit(X, y).coef_[0]
    assert 0 <= result.objective - objective(X, y, exact, l2=1 / y.size) <= result.gap < without.gap / 2


def test_it_leaves_less_of_the_gap_on_ranks():
    on_ranks(solve_with_and_without, ranks=3)


def with_slow_lag(team):
    (X, y), own = wide_text(), slice(team.rank, None, team.size)
    how = {"solver": "dual-cd", "tol": 1e-9, "max_delay": 0, "exchanges": 6, "threads": 1, "comm": team.comm}
    with NO_RETREAT:
        without = quiet_solve(X[own], y[own], **how)
    assert quiet_solve(X[own], y[own], **how).trace.epochs[-1] <= 1.15 * without.trace.epochs[-1]


def test_it_does_not_hold_back_a_slow_lag():
    on_ranks(with_slow_lag, ranks=3)


@patch("hpcopt.solvers.parts.retreat._peak", lambda *_: 0.2)
def keep_the_sum(team):
    """The overshoot depends on how threads interleave, and may be none. The sum must hold for any way back."""
    (X, y), rng, own = text_rows(900, 9000, 30), np.random.default_rng(0), slice(team.rank, None, team.size)
    weights, offsets = 2 * rng.random(900), rng.standard_normal(900) / 2
    solver = started_solver(X[own], y[own], team, weights[own], offsets[own], solver="dual-cd", l1=1e-5, l2=5e-3)
    ways = []
    for epochs in (1, 1.5, 2, 3):
        advance_to(solver, epochs)
        ways.append(solver.retreat[1])
        shares = solver.slopes * solver.design.rows.weights[:, None]
        exact = solver.design.layout.total(-dense_rows(solver)[0].T @ shares) / (solver.problem.penalty.l2 * 900)
        np.testing.assert_allclose(*map(solver.design.layout.owned, (solver.table + solver.lag, exact)), atol=1e-11)
        assert np.array_equal(solver.design.layout.from_owned(solver.design.layout.owned(solver.table)), solver.table)
    assert ways == pytest.approx([0.24] * 4)
    solver.engine.close()


def test_the_state_stays_the_sum_of_the_rows():
    keep_the_sum(Team(2))
    on_ranks(keep_the_sum, ranks=3)


def test_simulated_ranks_keep_a_true_gap(tmp_path):
    """Copies of a row on several ranks leave lag in the tail, and it must retreat with the rest."""
    X, y = text_rows(500, 20_000, 30)
    X, y = X[np.arange(2000) % 500], y[np.arange(2000) % 500]
    result = simulated(X, y, tmp_path, solver="dual-cd", loss="squared", l2=1e-3, workers=4, tol=1e-9, max_epochs=60)
    best = objective(X, y, Ridge(2, fit_intercept=False, tol=1e-14).fit(X, y).coef_, loss="squared", l2=1e-3)
    assert result.status == "converged" and -1e-14 <= result.objective - best <= result.gap


@pytest.mark.parametrize("how", [{}, {"intercept": True}, {"loss": "squared", "l2": 1e-3}, {"l1": 2e-6, "l2": 5e-5}])
def test_the_estimate_is_near_the_gap(how):
    """An intercept's centre must move after the certificate, which that move would spoil."""
    solver = started_solver(*text_rows(20_000, 50_000, 30), solver="dual-cd", threads=1, **how)
    for epochs in range(2, 7):
        value, bound = solver.certify(advance_to(solver, epochs))
        assert 0.5 < (value - bound) / solver.estimated_gap() < 1.5


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("epochs", [0.5, 2, 2.5])
def test_it_resumes_bit_for_bit_and_stores_the_mark_only_within_a_pass(epochs, intercept, tmp_path):
    how = {"solver": "dual-cd", "tol": 0, "intercept": intercept, "record_every": 0.5, "threads": 1}
    solve = partial(quiet_solve, *wide_text(), **how)
    solve(max_epochs=epochs, out=tmp_path / "parts.h5")
    with h5py.File(tmp_path / "parts.h5.ckpt") as checkpoint:
        assert ("marked_table" in checkpoint["feature_state"]) == (epochs != 2)
    parts = solve(max_epochs=4, out=tmp_path / "parts.h5", resume=True)
    assert parts.coef.tobytes() == solve(max_epochs=4, out=tmp_path / "whole.h5").coef.tobytes()


def resume_elsewhere(team, folder):
    (X, y), own = wide_text(), slice(3000 * team.rank, 3000 * (team.rank + 1))
    how = {"solver": "dual-cd", "intercept": True, "out": f"{folder}/run.h5", "resume": True, "tol": 0}
    quiet_solve(X[own], y[own], max_epochs=2.5, comm=team.comm, **how)


def test_a_pass_that_other_ranks_began_keeps_a_true_gap(tmp_path):
    X, y = wide_text()
    solve = partial(quiet_solve, X, y, solver="dual-cd", intercept=True, out=tmp_path / "run.h5")
    solve(tol=0, max_epochs=1.5)
    on_ranks(resume_elsewhere, str(tmp_path), ranks=2)
    result, exact = solve(tol=1e-9, resume=True), LogisticRegression(solver="newton-cg", tol=1e-12).fit(X, y)
    best = objective(X, y, exact.coef_[0], exact.intercept_[0], l2=1 / y.size)
    assert result.attributes["solvers_run"] == ["dual-cd"] and result.status == "converged"
    assert -1e-14 <= result.objective - best <= result.gap


def test_an_intercept_does_not_creep_under_a_strong_penalty():
    """Few rows bend the loss too little to hold the intercept against its centre."""
    X, y = text_rows(60, 20_000, 400)[0], np.where(np.arange(60) < 8, 1, -1)
    solve = partial(quiet_solve, X, y, solver="dual-cd", l2=0.3, intercept=True, tol=1e-9, threads=1)
    with patch("hpcopt.solvers.parts.centre._LONGEST", 1.0):
        plain = solve()
    result, exact = solve(), LogisticRegression(C=1 / 18, solver="newton-cg", tol=1e-12).fit(X, y)
    assert -1e-14 <= result.objective - objective(X, y, exact.coef_[0], exact.intercept_[0], l2=0.3) <= result.gap
    assert result.trace.epochs[-1] < plain.trace.epochs[-1] / 2


def add_the_tail(team):
    X, y = text_rows(500, 20_000, 30)
    own = np.arange(team.rank, 1500, team.size) // 3  # each rank has a copy of every row
    tables = []
    for lags in (False, True):
        how = {"solver": "dual-cd", "l2": 2e-3, "max_delay": 0, "threads": 1}
        solver = started_solver(X[own], y[own], team, **how)
        solver._retreat.tail_lags = lags
        tables.append(advance_to(solver, 2))
        assert solver._retreat.tail_lags == lags and not solver._retreat.given_up
        solver.engine.close()
    np.testing.assert_allclose(*tables, atol=1e-12)


def test_a_tail_that_is_just_added_takes_the_course_of_one_that_may_lag():
    on_ranks(add_the_tail, ranks=3)
