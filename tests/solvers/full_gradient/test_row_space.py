"""Few rows and many features, and the dense products that serve them and Newton's method."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from hpcopt.problems.hessian import gram
from tests.support.glm import glm_data, glm_optimum
from tests.support.launch import on_ranks
from tests.support.problems import assert_certified, cvxpy_optimum, make_data, quiet_solve
from tests.support.stepping import dense_rows, started_solver


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared", "multinomial"])
def test_the_span_of_the_rows_holds_the_optimum(loss, intercept):
    X, y = make_data(loss, rows=24, features=300, density=0.5)
    X, y = scipy.sparse.vstack([X, X[:2], 0 * X[:1]]).tocsr(), np.r_[y, y[:3]]  # so the rows' products are singular
    problem = {"loss": loss, "l2": 1e-3, "intercept": intercept, "sample_weight": np.arange(y.size) % 4 * 1.0}
    result = quiet_solve(X, y, tol=1e-7, **problem)
    assert (result.status, result.attributes["solvers_run"]) == ("converged", ["row-space"])
    assert_certified(result, X, y, cvxpy_optimum(X, y, **problem), 1e-7, **problem)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", ["hinge", "quantile:0.3"])
def test_the_dual_of_a_corner_gives_the_optimum_at_once(loss, intercept):
    X, y, offset, weights = glm_data(loss, rows=24, features=300)
    problem = {"loss": loss, "l2": 0.3, "intercept": intercept, "offset": offset, "sample_weight": weights}
    solver = started_solver(X, y, solver="row-space", **problem)
    found = solver._small.objective(solver._dual_optimum()[0])
    assert found == pytest.approx(glm_optimum(X, y, **problem), rel=1e-3 if intercept else 1e-6)


@pytest.mark.parametrize("classes", [3, 4, 9])
def test_the_softmax_of_sparse_rows_has_the_hessian_and_margins_of_the_formula(classes):
    X, rng = make_data(rows=300, features=60, density=0.05)[0], np.random.default_rng(0)
    solver = started_solver(X, np.arange(300) % classes, loss="multinomial", solver="newton")
    A, weights = dense_rows(solver)[0], rng.standard_normal(solver.x.shape)
    here, shares = solver.problem.evaluate(weights), softmax(A @ weights, axis=1)
    exact = sum(np.kron(np.outer(a, a), np.diag(p) - np.outer(p, p)) for a, p in zip(A, shares, strict=True)) / 300
    np.testing.assert_allclose(here.margins, A @ weights, atol=1e-13)
    np.testing.assert_allclose(gram(solver.design, here.slopes), exact, atol=1e-15)


def _shares_of(team, y):
    """The second of three ranks has no rows."""
    return slice(*[0, 7, *[7] * (team.size - 2), y.size][team.rank :][:2])


def _spans_on_ranks(team, folder):
    for loss in ("squared", "hinge", "quantile:0.3"):
        X, y, offset, weights = glm_data(loss, rows=24, features=300)
        own, problem = _shares_of(team, y), {"loss": loss, "l2": 0.3, "intercept": True}
        optimum = glm_optimum(X, y, offset=offset, sample_weight=weights, **problem)
        given = {"comm": team.comm, "offset": offset[own], "sample_weight": weights[own], "solver": "row-space"}
        quiet_solve(X[own], y[own], out=(first := f"{folder}/{loss[:5]}.h5"), **given, **problem | {"l2": 3.0})
        for init in (None, first):
            result = quiet_solve(X[own], y[own], tol=1e-7, init=init, **given, **problem)
            assert result.status == "converged" and result.objective == pytest.approx(optimum, rel=1e-6)
    X, y = make_data("multinomial", rows=24, features=5000, density=0.6)
    own, problem = slice(team.rank, None, team.size), {"loss": "multinomial", "l2": 1e-3, "intercept": True}
    result = quiet_solve(X.toarray()[own], y[own], comm=team.comm, tol=1e-10, **problem)
    peer = LogisticRegression(C=1 / 24e-3, tol=1e-12, max_iter=5000).fit(X, y)
    assert result.attributes["solvers_run"] == ["row-space"]
    np.testing.assert_allclose(result.coef, peer.coef_.T, atol=1e-4)


def _short_columns_on_ranks(team, folder):
    for loss in ("squared", "logistic"):
        X, y, offset, weights = glm_data(loss, rows=30, features=1500)
        own, problem = _shares_of(team, y), {"loss": loss, "l1": 0.01, "l2": 0.0, "intercept": True}
        result = quiet_solve(
            X[own], y[own], comm=team.comm, offset=offset[own], sample_weight=weights[own], tol=1e-8, **problem
        )
        optimum = glm_optimum(X, y, offset=offset, sample_weight=weights, **problem)
        assert result.status == "converged" and result.objective == pytest.approx(optimum, rel=1e-6)
        assert result.attributes["solvers_run"] == ["working-set"] and result.trace.epochs[-1] < 40


@pytest.mark.parametrize("check", [_spans_on_ranks, _short_columns_on_ranks])
def test_ranks_each_solve_a_small_problem_of_all_rows(check, tmp_path):
    on_ranks(check, str(tmp_path), ranks=3)


def test_it_starts_from_a_given_model(tmp_path):
    X, y = make_data(rows=24, features=300)
    quiet_solve(X, y, l2=1.0, solver="lbfgs", intercept=True, out=tmp_path / "first.h5")
    result = quiet_solve(X, y, l2=1e-3, solver="row-space", intercept=True, init=tmp_path / "first.h5", tol=1e-8)
    assert_certified(result, X, y, cvxpy_optimum(X, y, l2=1e-3, intercept=True), 1e-8, l2=1e-3)


@pytest.mark.parametrize("density", [0.05, 0.5])
def test_sparse_and_dense_products_with_signed_factors(density):
    solver = started_solver(*make_data(rows=3000, features=90, density=density), solver="newton", intercept=True)
    A, factors = dense_rows(solver)[0], np.random.default_rng(0).integers(-2, 3, 3000) * 1.0
    np.testing.assert_allclose(gram(solver.design, factors), (A.T * factors) @ A / 3000, atol=1e-15)


def test_newton_with_a_lazy_hessian_stays_quick():
    X, y = make_data(rows=4000, features=80, density=0.4)
    result = quiet_solve(X, y, solver="newton", tol=1e-12)
    exact = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-14).fit(X, y)
    np.testing.assert_allclose(result.coef, exact.coef_[0], atol=1e-5)
    assert result.trace.epochs[-1] <= 2 * exact.n_iter_[0]
