"""Ranks keep one rank's pace where categories nest in one another or have the same rows, as in click logs."""

from functools import partial

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from hpcopt.solvers.parts.gap_guess import GapGuess
from hpcopt.solvers.parts.head_metric import BLOCK, _nesting
from hpcopt.solvers.parts.lagging import _follow
from tests.support.launch import on_ranks
from tests.support.problems import assert_certified, click_log, objective, quiet_solve
from tests.support.stepping import started_solver


def keep_pace(team):
    (X, y), own = click_log(100_000), slice(team.rank, None, team.size)
    problem = {"loss": "squared", "l2": 1 / y.size}
    solve = partial(quiet_solve, solver="dual-cd", tol=1e-6, threads=1, max_epochs=100, **problem)
    alone, result = solve(X, y), solve(X[own], y[own], comm=team.comm)
    exact = Ridge(fit_intercept=False, solver="sparse_cg", tol=1e-10).fit(X, y).coef_
    assert_certified(result, X, y, objective(X, y, exact, **problem), 1e-6, **problem)
    assert result.trace.epochs[-1] <= 2 * alone.trace.epochs[-1]


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_keep_pace(ranks):
    on_ranks(keep_pace, ranks=ranks)


def test_features_with_the_same_rows_count_for_one_another():
    X, y = click_log(20_000, (3, 7, 20, 60, 300, 2000, 40, 50))
    design = started_solver(X, y, solver="dual-cd").design
    found, columns = _nesting(design, np.arange(y.size), 1200), X[:, design.layout.ids[BLOCK:1200]]
    products = (columns.T @ columns).toarray()
    exact = (products**2 / np.outer(products.diagonal(), products.diagonal())).sum(axis=1)
    assert np.all(found[:BLOCK] == 1.5) and np.mean(exact > 3) > 0.3
    assert np.median(found[BLOCK:] / 1.5 / exact) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("ranks", [2, 8, 64])
def test_two_exchanges_end_an_error_that_every_rank_removes_alone(ranks):
    error, lag, first = np.ones((1, 1)), np.zeros((1, 1)), np.zeros(1, np.uint32)
    for _ in range(2):
        _follow(error, lag, first, -ranks * error, ranks * error**2, np.ones(1, int), np.ones(1), 1.0, 1.0, 0.0)
    np.testing.assert_allclose([error, lag], 0, atol=1e-12)


def test_rows_that_differ_only_in_rare_levels_are_accelerated_at_once():
    X, y = click_log(60_000)
    assert y.size / 3 < X.shape[1] < y.size
    assert started_solver(X, y, solver="dual-cd").report()["accelerated"]


def test_a_gap_that_rounding_made_negative_is_guessed_to_be_none():
    assert GapGuess(9.0, 1e-17, -1e-18, np.nan, 0.0, True, False, False).gap() == 0
