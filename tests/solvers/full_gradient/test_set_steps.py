"""`working-set`'s Newton steps with a sampled Hessian, against CVXPY, scikit-learn and the optimality conditions."""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso

from hpcopt.solvers.full_gradient.working_set import WorkingSet
from hpcopt.solvers.parts.set_model import SetModel
from hpcopt.solvers.parts.set_plan import SetPlan
from hpcopt.team import Team, share
from tests.support.launch import on_ranks
from tests.support.problems import assert_certified, cvxpy_optimum, make_data, quiet_solve, text_rows
from tests.support.stepping import advance_to, dense_rows, started_solver

only_steps = patch.object(WorkingSet, "_round", lambda *_: pytest.fail("it took a round"))
at_any_cost = patch.object(SetPlan, "pays", lambda *_: True)
ROWS = 30_000


def levels_and_labels():
    rng = np.random.default_rng(0)
    levels = (rng.random((ROWS, 12)) ** 3 * 200).astype(int) + 200 * np.arange(12)
    X = scipy.sparse.csr_matrix((np.ones(levels.size), levels.ravel(), 12 * np.arange(ROWS + 1)))
    return X, np.sign(X @ rng.standard_normal(X.shape[1]) + rng.logistic(size=ROWS))


def assert_stationary(X, y, coef, l1):
    gradient, used = X.T @ (-y / (1 + np.exp(y * (X @ coef)))) / len(y), coef != 0
    np.testing.assert_allclose(gradient[used], -l1 * np.sign(coef[used]), rtol=1e-5)
    assert np.abs(gradient[~used]).max() < l1


@only_steps
@at_any_cost
@pytest.mark.parametrize("loss", ["logistic", "squared", "huber", "squared-hinge"])
@pytest.mark.parametrize(
    "more",
    [{}, {"intercept": True, "l2": 0.01}, {"intercept": True, "constraint": "nonnegative"}, {"weighted": True}],
    ids=str,
)
def test_steps_reach_the_optimum(loss, more):
    X, y = make_data(loss, rows=1500, features=12)
    X = scipy.sparse.hstack([X, X[:, :2], 1 + X[:, 5].toarray()], "csr")  # repeated columns, and a full one
    problem = {"loss": loss, "l1": 0.004, **more}
    if problem.pop("weighted", False):
        problem["sample_weight"] = np.arange(1500) % 4
    result = quiet_solve(X, y, solver="working-set", tol=1e-8, record_every=1, **problem)
    assert result.status == "converged" and result.trace.epochs[-1] < 25
    assert_certified(result, X, y, cvxpy_optimum(X, y, **problem), 1e-8, **problem)


@only_steps
@pytest.mark.parametrize("threads", [1, 2])
def test_auto_takes_few_passes_on_one_hot_rows(threads):
    X, y = levels_and_labels()
    result = quiet_solve(X, y, l1=2e-3, l2=0, tol=1e-13, threads=threads)
    assert result.solver == "working-set" and result.status == "converged" and result.trace.epochs[-1] < 12
    assert_stationary(X, y, result.coef, 2e-3)


@only_steps
def check_ranks(team):
    X, y = text_rows(6000, 20_000, 30)
    own, l1 = slice(*share(len(y), team.rank, team.size)), np.abs(X.T @ y).max() / len(y) / 8
    result = quiet_solve(X[own], y[own], comm=team.comm, l1=l1, l2=0, tol=1e-13)
    assert result.solver == "working-set" and result.status == "converged" and result.trace.epochs[-1] < 14
    assert_stationary(X, y, result.coef, l1)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2000)) + rng.normal(size=(300, 1))
    y, own = X[:, :30].sum(axis=1) + rng.normal(size=300), slice(*share(300, team.rank, team.size))
    result = quiet_solve(X[own], y[own], comm=team.comm, loss="squared", l1=0.1, l2=0, intercept=True, tol=1e-10)
    np.testing.assert_allclose(result.coef, Lasso(0.1, tol=1e-13, max_iter=10**6).fit(X, y).coef_, atol=1e-5)
    assert result.status == "converged" and result.trace.epochs[-1] < 14


def test_ranks_take_as_few_on_text_and_on_wide_dense_rows():
    on_ranks(check_ranks, ranks=3)


@only_steps
@at_any_cost
def test_strong_features_that_a_sample_misses_are_still_fitted():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, 40))
    X[:, :4] *= 100 * (rng.random((ROWS, 4)) < 3 / ROWS)
    X[:, 5] = X[:, 4] + 100 * (np.arange(ROWS) < 2)  # and a direction that two rows hold
    y = X @ rng.normal(size=40) + rng.normal(size=ROWS)
    result = quiet_solve(X, y, solver="working-set", loss="squared", l1=1e-3, l2=0, tol=1e-10)
    peer = Lasso(1e-3, fit_intercept=False, tol=1e-13, precompute=True, max_iter=10**6).fit(X, y)
    np.testing.assert_allclose(result.coef, peer.coef_, atol=1e-4)
    assert result.status == "converged" and result.trace.epochs[-1] < 30


@pytest.mark.parametrize("dense", [False, True])
def test_a_samples_slopes_balance_the_penalty(dense):
    X, y = make_data(rows=ROWS, features=300 if dense else 60)
    solver = started_solver(X.toarray() + 0.01 if dense else X, y, Team(), solver="working-set", l1=2e-3, l2=0)
    x, problem = advance_to(solver, 5), solver.problem
    plan = SetPlan(problem, x, solver.here.gradient, 1.0, 0.0)
    model = SetModel(problem, plan, solver.here, seed=0)
    target = model.minimum(x, 0.0, 1e-10)
    pulls = dense_rows(solver)[0].T @ model.foretold_slopes(solver.here, problem.evaluate(target)) / ROWS
    assert plan.share < 0.3 and (plan.pool > plan.share or not dense) and np.abs(target - x).max() > 1e-5
    np.testing.assert_allclose(pulls[target != 0], -2e-3 * np.sign(target[target != 0]), rtol=1e-8)


@only_steps
def test_a_resumed_run_takes_the_same_steps(tmp_path):
    (X, y), options = levels_and_labels(), {"solver": "working-set", "l1": 2e-3, "l2": 0, "tol": 1e-10}
    whole = quiet_solve(X, y, out=tmp_path / "whole.h5", **options)
    assert quiet_solve(X, y, out=tmp_path / "cut.h5", max_epochs=5, **options).status == "budget"
    resumed = quiet_solve(X, y, out=tmp_path / "cut.h5", resume=True, **options)
    np.testing.assert_array_equal(resumed.coef, whole.coef)
