"""`auto`'s first step on a sample of tall data, against NumPy's indexing and scikit-learn's optimum."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from hpcopt.problems.thinning import thinned
from hpcopt.team import Team, share
from tests.support.launch import on_ranks
from tests.support.problems import assert_certified, make_data, objective, quiet_solve
from tests.support.stepping import started_solver

ROWS = 30_000


def tall(loss="logistic"):
    X, y = make_data(loss, rows=ROWS, features=40, density=0.25)
    return 3 * X, y


def check_sample(team, form):
    (X, y), rng = make_data(rows=40_000 if form == "ones" else 900, features=60, density=0.5), np.random.default_rng(0)
    X = {"dense": X.toarray() + 0.1, "ones": 1.0 * (X != 0)}.get(form, X)
    weights, offsets, own = rng.random(len(y)), rng.standard_normal(len(y)), slice(*share(len(y), team.rank, team.size))
    problem = started_solver(X[own], y[own], team, weights[own], offsets[own], solver="newton", l2=0.1).problem
    sample, coef = thinned(problem, 16), rng.standard_normal(60)
    kept = np.sort(team.concatenate(sample.design.row_ids))
    assert kept.tolist() == [i for i in range(len(y)) if i * (5**0.5 - 1) / 2 % 1 < 1 / 16]
    expected = objective(X[kept], y[kept], coef, offsets[kept], l2=0.1, sample_weight=weights[kept])
    assert sample.objective(problem.design.from_input(coef, 0.0)) == pytest.approx(expected, rel=1e-12)
    counts = np.asarray((X[kept] != 0).sum(axis=0)).ravel()
    assert sample.design.counts.tolist() == counts[sample.design.feature_ids].tolist()


@pytest.mark.parametrize("form", ["sparse", "dense", "ones"])
def test_a_sample_is_the_problem_on_its_rows(form):
    check_sample(Team(), form)


def test_ranks_take_the_same_sample():
    on_ranks(check_sample, "sparse", ranks=3)


@pytest.mark.parametrize(("loss", "intercept"), [("logistic", False), ("logistic", True), ("multinomial", True)])
def test_newton_starts_near_the_optimum_and_reaches_it(loss, intercept):
    (X, y), problem = tall(loss), {"loss": loss, "l2": 1 / ROWS}
    peer = LogisticRegression(solver="newton-cg", tol=1e-12, fit_intercept=intercept).fit(X, y)
    optimum = objective(X, y, peer.coef_.T.squeeze(), peer.intercept_, **problem)
    auto, named = (
        quiet_solve(X, y, solver=name, intercept=intercept, tol=1e-7, record_every=1, **problem)
        for name in ("auto", "newton")
    )
    assert_certified(auto, X, y, optimum, 1e-7, **problem)
    left = auto.trace.objective - optimum
    assert auto.solver == "newton" and auto.trace.epochs[1] < 2.5 and left[1] < left[0] / 10
    assert not np.any(named.trace.epochs % 1)


@pytest.mark.parametrize("fault", ["misleads", "has no weight", "has one class"])
def test_a_sample_unlike_the_rest_costs_only_a_few_passes(fault):
    (X, y), weights = tall(), np.ones(ROWS)
    sampled = np.arange(ROWS) * (5**0.5 - 1) / 2 % 1 < 1 / 16
    if fault == "has no weight":
        weights[sampled] = 0
    else:
        y[sampled] = -y[sampled] if fault == "misleads" else 1
    options = {"sample_weight": weights, "intercept": True, "tol": 1e-7, "record_every": 1}
    auto, named = (quiet_solve(X, y, solver=name, **options) for name in ("auto", "newton"))
    assert auto.status == "converged" and auto.objective == pytest.approx(named.objective, rel=1e-7)
    assert np.all(np.diff(auto.trace.objective) <= 0) and auto.trace.epochs[-1] <= named.trace.epochs[-1] + 2
