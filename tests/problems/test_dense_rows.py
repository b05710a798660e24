"""Arrays take the BLAS, and must give what the sparse kernels and CVXPY give."""

from functools import cache

import numpy as np
import pytest

from hpcopt.datasets.full_rows import full_indices
from hpcopt.runtime.live import peak_memory
from hpcopt.team import share
from tests.support.launch import on_ranks
from tests.support.problems import assert_certified, cvxpy_optimum, make_data, quiet_solve

PROBLEMS = {
    "logistic": {"loss": "logistic", "l2": 0.01},
    "hinge": {"loss": "hinge", "l2": 0.01, "intercept": True},
    "lasso": {"loss": "squared", "l1": 0.02, "l2": 0.0, "intercept": True},
    "multinomial": {"loss": "multinomial", "l2": 0.02, "intercept": True},
}
SHAPES = {"tall": (120, 15), "wide": (20, 60)}


@cache
def _case(name, shape):
    """The values are exact in single precision, and about a third of them are 0."""
    X, y = make_data(PROBLEMS[name]["loss"], *SHAPES[shape], density=0.7)
    X, weights = X.toarray().astype(np.float32).astype(np.float64), np.linspace(0.5, 2, y.size)
    problem = PROBLEMS[name] | {"sample_weight": weights}
    return X, y, problem, cvxpy_optimum(X, y, **problem)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("name", "shape", "solver"),
    [
        *((name, shape, "auto") for name in PROBLEMS for shape in SHAPES),
        *((name, "tall", solver) for name in ("logistic", "multinomial") for solver in ("dual-cd", "lbfgs")),
        *((name, "wide", "row-space") for name in ("logistic", "hinge", "multinomial")),
        ("lasso", "tall", "working-set"),
    ],
)
def test_an_array_is_solved_and_left_as_it_was(name, shape, solver, dtype):
    X, y, problem, optimum = _case(name, shape)
    given = X.astype(dtype)
    result = quiet_solve(given, y, solver=solver, tol=1e-7, threads=2, **problem)
    assert_certified(result, X, y, optimum, 1e-7, **problem)
    assert np.array_equal(given, X)


@pytest.mark.parametrize("option", ["scale", "standardize"])
def test_rescaling_does_not_reach_the_callers_array(option):
    X, y = make_data(density=0.7)
    given = X.toarray()
    dense, sparse = (quiet_solve(rows, y, tol=1e-10, **{option: True}) for rows in (given, X))
    assert dense.coef == pytest.approx(sparse.coef, abs=1e-3)
    assert np.array_equal(given, X.toarray())


def test_kept_zeros_do_not_count_as_entries():
    X, y = make_data(density=0.7)
    dense, sparse = (quiet_solve(rows, y) for rows in (X.toarray(), X))
    assert np.array_equal(dense.datasets["sparsity/frequency"], sparse.datasets["sparsity/frequency"])
    assert dense.attributes["data"]["entries"] == X.nnz


@pytest.mark.parametrize("shape", [(0, 3), (5, 1), (400_000, 1), (9001, 300), (4100, 77), (70, 4096), (3, 70_001)])
def test_the_indices_of_full_rows_act_as_an_array_of_their_own(shape):
    indices, expected = full_indices(*shape), np.tile(np.arange(shape[1]), shape[0])
    indices[:5] = expected[:5] = 9
    assert np.array_equal(indices, expected)


def _bytes_beside_a_tall_array(team, dtype):
    X = np.random.default_rng(0).random((20_000, 500), dtype)
    quiet_solve(X[:3000], X[:3000, 0], loss="squared", solver="lbfgs", max_epochs=3)
    before = peak_memory()
    quiet_solve(X, X[:, 0], loss="squared", solver="lbfgs", max_epochs=3)
    assert peak_memory() - before < X.size


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_tall_array_needs_no_memory_for_indices(dtype):
    on_ranks(_bytes_beside_a_tall_array, dtype, ranks=1)


def _arrays_on_ranks(team):
    X, y = make_data(density=0.7)
    own, problem = slice(*share(y.size, team.rank, team.size)), {"l2": 0.01, "intercept": True}
    frequencies = quiet_solve(X, y, **problem).datasets["sparsity/frequency"]
    full, holed = X.toarray() + 0.01, X.toarray()
    for rows, given in ((full, full[own]), (holed, holed[own]), (holed, X[own] if team.rank else holed[own])):
        optimum = cvxpy_optimum(rows, y, **problem)
        for solver in ("auto", "dual-cd", "lbfgs"):
            result = quiet_solve(given, y[own], comm=team.comm, solver=solver, tol=1e-7, **problem)
            assert_certified(result, rows, y, optimum, 1e-7, **problem)
            assert result.attributes["data"]["entries"] == np.count_nonzero(rows)
            assert rows is full or np.array_equal(result.datasets["sparsity/frequency"], frequencies)
    for shape in SHAPES:
        X, y, problem, optimum = _case("lasso", shape)
        own = slice(*share(y.size, team.rank, team.size))
        mine = problem | {"sample_weight": problem["sample_weight"][own]}
        result = quiet_solve(X[own], y[own], comm=team.comm, solver="working-set", tol=1e-7, **mine)
        assert_certified(result, X, y, optimum, 1e-7, **problem)


def _few_soft_rows(team):
    rng = np.random.default_rng(0)
    X, y, own = rng.standard_normal((12, 5000)) / 70, rng.standard_normal(12), slice(*share(12, team.rank, team.size))
    result = quiet_solve(X[own], y[own], comm=team.comm, loss="squared", l2=3.0, solver="dual-cd", tol=1e-12)
    np.testing.assert_allclose(result.coef, X.T @ np.linalg.solve(X @ X.T + 36 * np.eye(12), y), atol=1e-7)


def test_dense_features_that_travel_seldom_keep_their_order():
    on_ranks(_few_soft_rows, ranks=2)


def test_arrays_on_ranks_with_or_without_zeros_or_beside_a_sparse_matrix():
    on_ranks(_arrays_on_ranks, ranks=2)
