"""Dual ascent visits its stiffest rows again: in fewer epochs, without losing an update, and through a checkpoint."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import PoissonRegressor, Ridge

from hpcopt.problems.loss import named_loss
from hpcopt.team import Team, share
from tests.support.launch import on_ranks
from tests.support.problems import one_hot, quiet_solve, text_rows
from tests.support.stepping import advance_to, dense_rows, started_solver

without_repeats = partial(patch, "hpcopt.solvers.parts.repeats._LEAST_ROWS", np.inf)


def weighted_text(rows=12_000):
    X, y = text_rows(rows, 2000, 20)
    weights = np.random.default_rng(0).lognormal(0, 1.2, rows)
    return X, y, weights / weights.mean()


@pytest.mark.parametrize("name", ["logistic", "squared", "squared-hinge", "huber", "poisson", "gamma"])
def test_a_slope_tells_the_bend(name):
    rng, loss = np.random.default_rng(0), named_loss(name)
    targets = rng.choice([1.0, 3.0] if name in ("poisson", "gamma") else [-1.0, 1.0], 200)
    margins, ones, (below, slopes, above) = 2 * rng.standard_normal((200, 1)), np.ones(200), np.empty((3, 200, 1))
    for shift, found in ((-1e-6, below), (0, slopes), (1e-6, above)):
        loss.total("evaluate", targets, ones, margins + shift, found)
    np.testing.assert_allclose(loss.bends_at_slopes(targets, slopes[:, 0]), (above - below)[:, 0] / 2e-6, atol=1e-6)


def test_a_pass_takes_each_row_as_often_as_its_hardness_asks_and_counts_that():
    X, y, weights = weighted_text()
    solver = started_solver(X, y, sample_weight=weights, solver="dual-cd", loss="squared", l2=4 / y.size)
    advance_to(solver, 1)
    hardness = (weights * X.multiply(X).sum(axis=1).A1 / 4)[solver.design.row_ids]
    slowness = 1 + hardness * (1 - 0.35 * 0.25 / 1.25)
    order = solver.order_of(1)
    assert np.array_equal(np.bincount(order), np.clip(np.rint(slowness / slowness.mean()), 1, 64))
    heaviest = np.flatnonzero(order == slowness.argmax())
    assert heaviest.size > 5 and np.ptp(heaviest) > order.size / 2
    solver.advance(np.inf)
    assert (solver.position, solver.epochs) == (2, pytest.approx(1 + order.size / y.size))


def weights_cost_few_epochs(team, threads=1):
    X, y, weights = weighted_text()
    own, how = slice(team.rank, None, team.size), {"threads": threads, "comm": getattr(team, "comm", None)}
    solve = partial(quiet_solve, X[own], y[own], sample_weight=weights[own], solver="dual-cd", loss="squared", **how)
    exact = Ridge(fit_intercept=False, solver="sparse_cg", tol=1e-12).fit(X, y, weights).coef_
    optimum = (weights @ (X @ exact - y) ** 2 + exact @ exact) / (2 * y.size)
    result = solve(tol=1e-6)
    assert 0 <= result.objective - optimum <= result.gap <= 1e-6 * optimum
    with without_repeats():
        assert result.trace.epochs[-1] < 0.6 * solve(tol=1e-6).trace.epochs[-1]


@pytest.mark.parametrize("threads", [1, 2])
def test_heavy_weights_cost_few_epochs(threads):
    weights_cost_few_epochs(Team(), threads)


def test_heavy_weights_cost_ranks_few_epochs():
    on_ranks(weights_cost_few_epochs, ranks=2)


def copies_of_long_rows(team):
    (X, y), rng = one_hot(levels=(2, 3, 5, 7, 12, 24, 700)), np.random.default_rng(2)
    long_rows = scipy.sparse.csr_matrix(np.repeat(rng.random((20, 6000)) < 0.01, 6, axis=0))
    X, y = scipy.sparse.block_diag([X, long_rows], "csr"), np.append(y, rng.standard_normal(120))
    own, how = slice(team.rank, None, team.size), {"threads": 1, "comm": team.comm, "tol": 1e-4}
    solve = partial(quiet_solve, X[own], y[own], solver="dual-cd", loss="squared", **how)
    with without_repeats():
        once = np.median([solve(seed=seed).trace.epochs[-1] for seed in range(7)])
    assert np.median([solve(seed=seed).trace.epochs[-1] for seed in range(7)]) < 1.8 * once


def test_ranks_do_not_overshoot_on_copies_of_long_rows():
    on_ranks(copies_of_long_rows, ranks=2)


@pytest.mark.parametrize("dense", [False, True])
def test_threads_that_meet_on_a_row_lose_no_update(dense, monkeypatch):
    monkeypatch.setattr("hpcopt.solvers.stochastic.dual_cd.SLOW", 1e99)  # lagging weights would end the repeats
    X, y = text_rows(2048, 40, 20)
    X, weights = X.toarray() + 0.01 if dense else X, np.where(np.arange(2048) % 256, 1.0, 2000.0)
    solver = started_solver(X, y, Team(4), weights, solver="dual-cd", loss="squared", l2=2 / 2048)
    A, worst = dense_rows(solver)[0] * solver.design.rows.weights[:, None], 0.0
    for epochs in range(1, 300):
        solver.advance(np.inf)
        worst = max(worst, np.abs(solver.table + A.T @ solver.slopes / 2).max())
        solver.slopes *= 0.5  # so that the steps stay long
        solver.table *= 0.5
        assert solver.epochs >= epochs
    assert solver.further_visits.max() > 30 and worst < 1e-9


@pytest.mark.parametrize("epochs", [1, 2.6, 5.3])
def test_a_resumed_run_repeats_the_same_rows(tmp_path, epochs):
    X, y, weights = weighted_text(4000)
    solve = partial(quiet_solve, X, y, sample_weight=weights, solver="dual-cd", l2=0.3 / y.size, threads=1, tol=0)
    solve = partial(solve, record_every=epochs)  # a record ends a batch of steps, as the stop does
    solve(max_epochs=epochs, out=tmp_path / "run.h5")
    resumed = solve(max_epochs=8, out=tmp_path / "run.h5", resume=True)
    np.testing.assert_allclose(resumed.coef, solve(max_epochs=8).coef, atol=1e-11)


def resume_on_ranks(team, out):
    X, y, weights = weighted_text()
    own, how = slice(*share(y.size, team.rank, team.size)), {"threads": 1, "comm": team.comm, "resume": True}
    result = quiet_solve(X[own], y[own], sample_weight=weights[own], solver="dual-cd", loss="squared", out=out, **how)
    assert result.status == "converged" and result.trace.epochs[-1] < 30


def test_a_lone_ranks_run_with_repeats_resumes_on_several(tmp_path):
    (X, y, weights), out = weighted_text(), str(tmp_path / "run.h5")
    quiet_solve(X, y, sample_weight=weights, solver="dual-cd", loss="squared", threads=1, max_epochs=3, out=out)
    on_ranks(resume_on_ranks, out, ranks=3)


def test_auto_takes_dual_ascent_for_counts_on_many_levels():
    X, _ = text_rows(30_000, 5000, 10)
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(X @ rng.standard_normal(X.shape[1])))
    result = quiet_solve(X, y, loss="poisson", tol=1e-8, threads=1)
    peer = PoissonRegressor(alpha=1 / y.size, fit_intercept=False, tol=1e-10, max_iter=5000).fit(X, y)
    assert result.attributes["solvers_run"] == ["dual-cd"]
    np.testing.assert_allclose(result.coef, peer.coef_, atol=5e-3)
    assert result.trace.epochs[-1] < quiet_solve(X, y, loss="poisson", tol=1e-8, solver="lbfgs").trace.epochs[-1] / 2
