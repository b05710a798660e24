"""The order of the file does not matter, and weights that lag the dual sum follow their stated rule."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import spsolve
from sklearn.linear_model import LogisticRegression, Ridge

from hpcopt import load
from hpcopt.cli.main import main
from hpcopt.kernels.random import shuffle_blocks, widen_order
from hpcopt.problems.mixing import LONGEST_RUN, Waves
from hpcopt.solvers.parts.lagging import Lagging
from hpcopt.team import Team, share
from tests.support.launch import on_ranks
from tests.support.problems import objective, one_hot, quiet_solve, text_rows
from tests.support.stepping import advance_to, dense_rows, plain_dual_ascent, started_solver


def optimum_of(X, y):
    coef = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-12).fit(X, y).coef_[0]
    return objective(X, y, coef, l2=1 / y.size)


@pytest.mark.parametrize("rows", [0, 1, 31, 1024, 5000, 70_001])
def test_mixing_and_shuffling_lose_no_row(rows):
    waves = Waves(rows, 100 * rows, mixed=True)
    assert np.array_equal(np.sort(waves.order), np.arange(rows))
    assert np.array_equal(Waves(rows, 100 * rows, mixed=False).order, np.arange(rows))
    for wave in range(waves.count):
        taken = np.concatenate([np.arange(*stretch) for stretch in waves.stretches(wave)])
        assert np.array_equal(np.sort(taken), np.sort(waves.order[slice(*waves.bounds[wave : wave + 2])]))
    for run in (1, 2, 7, LONGEST_RUN):
        shuffle_blocks(order := np.empty(rows, np.int64), run, np.uint64(1), 4)
        assert np.array_equal(np.sort(order), np.arange(rows))
        shuffle_blocks(order[: rows // 4], run, np.uint64(1), 4)
        widen_order(order, 4, np.uint64(1))
        assert np.array_equal(np.sort(order), np.arange(rows))
        assert np.all(np.diff(order[: rows // 4 * 4].reshape(-1, 4)) % max(rows, 1) == 1)


@pytest.mark.parametrize("entries", [10**5, 2 * 10**6, 10**7])
def test_a_run_is_a_fair_sample_of_a_sorted_or_repeating_file_and_each_region_is_read_on(entries):
    rows, waves = 2**17, Waves(2**17, entries, mixed=True)
    runs = waves.order.reshape(-1, LONGEST_RUN)
    assert np.abs((runs // (rows // 2)).mean(1) - 0.5).max() < 0.2
    for kinds in (runs // 8, runs % 64):
        alike = (kinds[:, :, None] == kinds[:, None]).sum() / rows - 1
        assert alike < 1.2 * (LONGEST_RUN - 1) * waves.count / np.unique(kinds).size
    read = np.array([waves.stretches(wave) for wave in range(waves.count)])
    assert np.array_equal(read[1:, :, 0], read[:-1, :, 1])


def ratings_sorted_by_user(team):
    rng, rows = np.random.default_rng(0), 140_000
    users = np.sort((rng.random(rows) ** 3 * 1500).astype(int))
    ids = np.column_stack([users, 1500 + (rng.random(rows) ** 3 * 1000).astype(int)])
    X = scipy.sparse.csr_matrix((np.ones(ids.size), ids.ravel(), 2 * np.arange(rows + 1)))
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(rows)
    own, how = slice(*share(rows, team.rank, team.size)), {"threads": 1, "comm": getattr(team, "comm", None)}
    assert ridge_epochs(X, y, own, **how) <= 1.3 * ridge_epochs(X, y, rng.permutation(rows)[own], **how)


def test_one_users_rows_in_a_row_cost_no_epochs():
    ratings_sorted_by_user(Team())
    on_ranks(ratings_sorted_by_user, ranks=2)


def test_runs_of_rows_train_nearly_as_well_as_single_ones(monkeypatch):
    """SAGA is the most sensitive. Runs that are woven in step with one another stall it."""
    X, y = one_hot()
    solve, best = partial(quiet_solve, X, y, solver="saga", tol=0, max_epochs=13), optimum_of(X, y)
    in_runs = solve().objective - best
    monkeypatch.setattr("hpcopt.solvers.parts.row_solver._RUN_ENTRIES", 1)
    assert in_runs < 10 * (solve().objective - best)


@pytest.mark.parametrize("solver", ["dual-cd", "saga", "svrg", "hogwild", "asyncada"])
def test_sorted_rows_train_as_well_as_shuffled_ones(solver):
    X, y = one_hot()
    best, orders = optimum_of(X, y), (np.argsort(y, kind="stable"), np.random.default_rng(1).permutation(y.size))
    traces = [
        quiet_solve(X[rows], y[rows], solver=solver, tol=0, max_epochs=13, record_every=1).trace for rows in orders
    ]
    by_label, shuffled = (trace.objective - best for trace in traces)
    assert by_label[-1] < 1.3 * shuffled[np.searchsorted(traces[1].epochs, 10)]


@pytest.mark.parametrize("threads", [1, 2])
@plain_dual_ascent
def test_a_dense_block_cures_one_hot_rows(threads):
    X, y = one_hot()
    result = quiet_solve(X, y, solver="dual-cd", loss="squared", tol=1e-6, threads=threads)
    exact = np.linalg.solve((X.T @ X).toarray() + np.eye(X.shape[1]), X.T @ y)
    assert result.attributes["solver_settings"]["lagging"] and result.trace.epochs[-1] <= 30
    assert 0 <= result.objective - objective(X, y, exact, loss="squared", l2=1 / y.size) <= result.gap


def hard_text():
    return text_rows(24_000, 8000, 50)


def ridge_epochs(X, y, rows=slice(None), **how):
    result = quiet_solve(X[rows], y[rows], solver="dual-cd", loss="squared", tol=1e-6, **how)
    exact = Ridge(fit_intercept=False, solver="sparse_cg", tol=1e-10).fit(X, y).coef_
    assert result.status == "converged"
    assert 0 <= result.objective - objective(X, y, exact, loss="squared", l2=1 / y.size) <= result.gap
    return result.trace.epochs[-1]


@pytest.mark.parametrize("threads", [2, 16])
def test_threads_cost_a_hard_problem_few_epochs(threads):
    X, y = hard_text()
    assert ridge_epochs(X, y, threads=threads) <= 1.3 * ridge_epochs(X, y, threads=1)


def hard_problem_on_ranks(team):
    X, y = hard_text()
    own = slice(team.rank, None, team.size)
    assert ridge_epochs(X, y, own, threads=1, comm=team.comm) <= 1.3 * ridge_epochs(X, y, threads=1)


def test_ranks_cost_a_hard_problem_few_epochs():
    on_ranks(hard_problem_on_ranks, ranks=2)


def many_stiff_directions_on_ranks(team, shape):
    rng, rows, own = (
        np.random.default_rng(0),
        12_000 if shape == "clusters" else 60_000,
        slice(team.rank, None, team.size),
    )
    groups = rng.integers(24, size=rows)
    if shape == "clusters":
        X = (rng.standard_normal((24, 600))[groups] + rng.standard_normal((rows, 600)) / 2) / 28
    else:
        ids = 300 * groups[:, None] + (rng.random((rows, 30)) ** 2 * 300).astype(int)
        X = scipy.sparse.csr_matrix((np.full(ids.size, 0.15), ids.ravel(), 30 * np.arange(rows + 1)))
        X.sum_duplicates()
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(rows)
    assert ridge_epochs(X, y, own, threads=1, comm=team.comm) <= 1.5 * ridge_epochs(X, y, threads=1)


@pytest.mark.parametrize(("shape", "ranks"), [("clusters", 2), ("topics", 2), ("topics", 4)])
def test_ranks_damp_each_of_many_clusters_or_topics(shape, ranks):
    on_ranks(many_stiff_directions_on_ranks, shape, ranks=ranks)


def ids_with_an_intercept_on_ranks(team):
    """Thousands of features are stiff, and the metric's sample meets each about once."""
    rng, rows, own = np.random.default_rng(0), 600_000, slice(team.rank, None, team.size)
    ids = (rng.random((rows, 2)) ** 3 * (20_000, 6000)).astype(int) + np.array([0, 20_000])
    X = scipy.sparse.csr_matrix((np.ones(ids.size), ids.ravel(), 2 * np.arange(rows + 1)))
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(rows)
    solve = partial(quiet_solve, solver="dual-cd", loss="squared", intercept=True, tol=1e-6, threads=1)
    alone, result = solve(X, y), solve(X[own], y[own], comm=team.comm)
    assert result.status == "converged" and result.objective == pytest.approx(alone.objective, rel=1e-6)
    assert result.trace.epochs[-1] <= 1.2 * alone.trace.epochs[-1]


def test_an_intercept_does_not_oscillate_against_many_ids():
    on_ranks(ids_with_an_intercept_on_ranks, ranks=2)


@pytest.mark.parametrize(("levels", "rare"), [(30, 200), (700, 6000)])
@plain_dual_ascent
def test_long_rows_of_rare_features_do_not_upset_lagging_weights(levels, rare):
    """A lone rank freezes those features too, although they are not stiff."""
    (X, y), rng = one_hot(levels=(2, 3, 5, 7, 12, 24, levels)), np.random.default_rng(2)
    long_rows = scipy.sparse.csr_matrix(np.repeat(rng.random((20, rare)) < 60 / rare, 6, axis=0))
    X = scipy.sparse.block_diag([X, long_rows], "csr")
    y = np.append(y, rng.standard_normal(120))
    result = quiet_solve(X, y, solver="dual-cd", loss="squared", tol=1e-4, threads=1, max_epochs=150)
    assert result.attributes["solver_settings"]["lagging"] and result.status == "converged"
    exact = spsolve((X.T @ X + scipy.sparse.identity(X.shape[1])).tocsc(), X.T @ y)
    assert 0 <= result.objective - objective(X, y, exact, loss="squared", l2=1 / y.size) <= result.gap


@pytest.mark.parametrize("l2", [1e-4, 2e-5])
def test_a_run_is_nearly_always_certified_once_and_may_end_within_a_pass(l2):
    """The objective falls far below the start's, which is all that the first record knows."""
    X, y = text_rows(10_000, 30_000, 40)
    solve = partial(quiet_solve, X, y, solver="dual-cd", l2=l2, threads=1)
    every_pass = solve(tol=0, max_epochs=20, record_every=1).trace
    tolerances = np.geomspace(1e-4, 1e-7, 8)
    traces = [solve(tol=tol).trace for tol in tolerances]
    assert all(trace.gap[-1] <= tol * trace.objective[-1] for trace, tol in zip(traces, tolerances, strict=True))
    assert sum(len(trace.epochs) > 2 for trace in traces) <= 1
    whole_passes = [np.argmax(every_pass.gap <= tol * every_pass.objective) for tol in tolerances]
    assert sum(trace.epochs[-1] for trace in traces) < sum(whole_passes)


@pytest.mark.slow
def test_many_ranks_at_their_delay_bound_do_not_oscillate_on_tall_data(tmp_path):
    words = ["--generate", "500000x47000x74", "--workers", "16", "--tol", "1e-6", "--max-epochs", "9", "--quiet"]
    assert main(["simulate", *words, "--out", str(tmp_path / "run.h5")]) == 0
    assert load(tmp_path / "run.h5").status == "converged"


@plain_dual_ascent
def follow_the_rule(team, error):
    """Without delay the course is fixed: all ranks step from the same weights, which then move by M."""
    X, y = one_hot(600, (2, 3, 5))
    how = {"solver": "dual-cd", "loss": "squared", "max_delay": 0, "exchanges": 6, "threads": 1}
    solver = started_solver(X[team.rank :: 2], y[team.rank :: 2], team, **how)
    (A, targets), order, weights = dense_rows(solver), solver.order_of(0), advance_to(solver, 1)[:, 0]
    rate, stiffness = 0.4 * 1.2 * 6, solver._plan.stiffness[0]
    unrelaxed = stiffness / 0.8
    inverse = np.linalg.inv(np.eye(10) + team.reduce(A.T @ A) / (1 + unrelaxed) / rate)
    w, v, slopes = np.zeros(10), np.zeros(10), np.zeros(300)
    for rows in np.split(order, 6):
        slopes[rows] = (A[rows] @ w - targets[rows]) / (1 + stiffness)
        change = team.reduce(-slopes[rows] @ A[rows])
        w, v = w + inverse @ (change + rate / 3 / 6 * (v - w)), v + change
    np.testing.assert_allclose(weights, w, atol=error)
    solver.engine.close()


def follow_it_both_ways(team):
    follow_the_rule(team, 2.0**-21)
    with patch.object(Lagging, "early_bytes", (8, 8)):
        follow_the_rule(team, 1e-8)


def test_lagging_weights_match_numpy_on_ranks():
    on_ranks(follow_it_both_ways, ranks=2)


def settings_after_resuming_bit_for_bit(solver, epochs, tmp_path):
    X, y = one_hot()
    how = {"solver": solver, "tol": 0, "intercept": True, "l2": 1e-6, "record_every": 0.5}
    whole = quiet_solve(X, y, max_epochs=9, out=tmp_path / "whole.h5", **how)
    quiet_solve(X, y, max_epochs=epochs, out=tmp_path / "parts.h5", **how)
    parts = quiet_solve(X, y, max_epochs=9, out=tmp_path / "parts.h5", resume=True, **how)
    assert parts.coef.tobytes() == whole.coef.tobytes()
    return parts.attributes["solver_settings"]


@plain_dual_ascent
@pytest.mark.parametrize(("solver", "epochs"), [("dual-cd", 5.5), ("newton", 4)])
def test_derived_curvature_resumes_bit_for_bit(solver, epochs, tmp_path):
    assert settings_after_resuming_bit_for_bit(solver, epochs, tmp_path).get("lagging", True)


@pytest.mark.parametrize("epochs", [5, 5.5])
def test_momentum_resumes_bit_for_bit(epochs, tmp_path):
    assert settings_after_resuming_bit_for_bit("dual-cd", epochs, tmp_path)["accelerated"]


def go_on_near_the_optimum(team, folder):
    (X, y), own = text_rows(6000, 30_000, 40), slice(team.rank, None, team.size)
    how = {"solver": "dual-cd", "tol": 0, "record_every": 1, "max_delay": 0, "comm": team.comm, "threads": 1}
    solve = partial(quiet_solve, X[own], y[own], out=f"{folder}/run.h5", **how)
    solve(max_epochs=8)
    *_, before, after = solve(max_epochs=9, resume=True).trace.gap
    assert after < before < 1e-7


def test_short_messages_do_not_upset_a_resumed_run(tmp_path):
    """Their first record must not be rounded from zero."""
    on_ranks(go_on_near_the_optimum, str(tmp_path), ranks=3)


def hinge_on_fourier_features(team):
    rng, own = np.random.default_rng(0), slice(team.rank, None, team.size)
    inputs = rng.standard_normal((8000, 3))
    X = np.cos(2 * inputs @ rng.standard_normal((3, 300)) + rng.uniform(0, 6.3, 300)) / 150**0.5
    y = inputs[:, 0] * inputs[:, 1] + inputs[:, 2] / 2 + rng.logistic(size=8000) / 4 > 1
    solve = partial(quiet_solve, solver="dual-cd", loss="hinge", tol=1e-4, threads=1)
    alone = solve(X, y)
    results = [solve(X[own], y[own], comm=team.comm, seed=seed) for seed in range(5)]
    assert all(abs(result.objective - alone.objective) <= max(result.gap, alone.gap) for result in results)
    assert np.mean([result.trace.epochs[-1] for result in results]) <= 1.6 * alone.trace.epochs[-1]


def test_short_passes_end_once_lagging_weights_stray_past_the_settled_rows():
    on_ranks(hinge_on_fourier_features, ranks=2)
