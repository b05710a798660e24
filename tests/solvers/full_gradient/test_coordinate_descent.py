"""Coordinate descent in a working set, against CVXPY, scikit-learn and NumPy's products."""

import math

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso

from hpcopt.problems import renumber
from hpcopt.problems.column_store import ColumnStore, combination
from hpcopt.problems.placed import GramWay, placed_gram, places_of
from hpcopt.solvers.full_gradient import working_set
from hpcopt.solvers.parts.column_model import ModelSolver
from tests.support.problems import assert_certified, cvxpy_optimum, make_data, quiet_solve
from tests.support.stepping import dense_rows, started_solver


@pytest.fixture(autouse=True)
def no_other_method(monkeypatch):
    monkeypatch.setattr(working_set, "solve_subproblem", lambda *_, **__: pytest.fail("coordinate descent stalled"))
    monkeypatch.setattr(working_set.SetPlan, "pays", lambda *_: False)


@pytest.mark.parametrize("way", ["sweeps", "gram"])
@pytest.mark.parametrize("loss", ["logistic", "squared", "huber", "squared-hinge"])
@pytest.mark.parametrize(
    "more",
    [{}, {"intercept": True, "l2": 0.01}, {"intercept": True, "constraint": "nonnegative"}, {"weighted": True}],
    ids=str,
)
def test_either_way_reaches_the_optimum(monkeypatch, way, loss, more):
    monkeypatch.setattr(ModelSolver, "_worth", lambda *_: math.inf if way == "sweeps" else 0.0)
    monkeypatch.setattr(working_set, "_FIRST_SIZE", 8)
    X, y = make_data(loss, rows=80, features=60)
    X = sparse.hstack([X, X[:, :3], 1 + X[:, 5].toarray()], "csr")  # repeated columns, and a full one
    problem = {"loss": loss, "l1": 0.004, **more}
    if problem.pop("weighted", False):
        problem["sample_weight"] = np.arange(80) % 4
    result = quiet_solve(X, y, solver="working-set", tol=1e-8, **problem)
    assert result.status == "converged"
    assert_certified(result, X, y, cvxpy_optimum(X, y, **problem), 1e-8, **problem)


def shaped(shape):
    random = np.random.default_rng(0)
    if shape == "wide":
        X = random.normal(size=(40, 1500)) + random.normal(size=(40, 1))
    elif shape == "tall":
        X = random.normal(size=(3000, 80)).cumsum(axis=1) / 6
    else:
        X = np.hstack([np.eye(levels)[random.integers(levels, size=3000)] for levels in (3, 7, 40, 300)])
    return X, X[:, :20] @ random.normal(size=20) + random.normal(size=len(X))


@pytest.mark.parametrize("shape", ["wide", "tall", "one-hot"])
def test_the_lasso_equals_scikit_learns_in_few_passes(shape):
    X, y = shaped(shape)
    l1 = 0.003 * np.abs(X.T @ (y - y.mean())).max() / len(y)
    ours = quiet_solve(X, y, solver="working-set", loss="squared", l1=l1, intercept=True, tol=1e-9)
    theirs = Lasso(l1, tol=1e-12, max_iter=10**6, precompute=shape != "wide").fit(X, y)
    np.testing.assert_allclose(X @ ours.coef + ours.intercept, theirs.predict(X), atol=1e-6)
    assert ours.status == "converged" and ours.trace.epochs[-1] < 80


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("density", [0.3, 0.99, 1.0])
def test_columns_and_their_products(density, threads, monkeypatch):
    monkeypatch.setattr(renumber, "_ENTRIES_PER_THREAD", 100)
    monkeypatch.setattr("hpcopt.problems.column_store._PAIRS_A_THREAD", 100)
    monkeypatch.setattr("hpcopt.problems.placed._WORK_A_THREAD", 100)
    random = np.random.default_rng(1)
    X = random.normal(size=(700, 300)) * (random.random((700, 300)) < density)
    solver = started_solver(X, X[:, 0], solver="working-set", loss="squared", l1=0.1, threads=threads)
    store, features, factors = ColumnStore(solver.design), np.arange(5, 300, 2), random.random(700)
    store.fetch(features[40:])
    assert not store.holds(features)
    store.fetch(features)
    A, columns = dense_rows(solver)[0][:, features], store.columns(features)
    np.testing.assert_allclose(store.correlations(columns, factors), factors @ A, atol=1e-11)
    np.testing.assert_allclose(combination(columns, features / 9, 700), A @ features / 9, atol=1e-10)
    np.testing.assert_allclose(store.moments(columns, factors), [factors @ A, factors @ A**2], atol=1e-11)
    design, every = solver.design, np.arange(factors.size)
    by_rows = (
        placed_gram(design, places_of(features), features.size, every, factors, c)
        for c in (GramWay(1, True), GramWay(1, False))
    )
    for gram in (store.gram_by_blocks(columns, factors), *by_rows):
        np.testing.assert_allclose(gram, A.T * factors @ A, atol=1e-11)
