"""L-BFGS, Newton, multipliers and working sets against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.optimize import LbfgsInvHessProduct, minimize_scalar
from sklearn.linear_model import LogisticRegression

from hpcopt.problems.hessian import hessian
from hpcopt.solvers.parts.line_search import Line
from hpcopt.solvers.parts.two_loop import two_loop
from hpcopt.team import Team
from tests.support.launch import on_ranks
from tests.support.problems import assert_certified, make_data, objective, quiet_solve
from tests.support.stepping import dense_rows, started_solver


def check_two_loop(team, features=150_001, classes=2):
    team.threads = 2
    rng = np.random.default_rng(0)
    moves = rng.standard_normal((4, features * classes))
    changes = moves * rng.uniform(1, 5, features * classes)
    vector = rng.standard_normal((features, classes))
    scale = moves[-1] @ changes[-1] / (changes[-1] @ changes[-1])
    expected = scale * LbfgsInvHessProduct(moves, scale * changes).matvec(vector.ravel())
    pairs = [(moves[k].reshape(vector.shape), changes[k].reshape(vector.shape)) for k in (3, 2, 1, 0)]
    two_loop(vector, pairs, np.ones_like(vector), np.zeros(features), team)
    np.testing.assert_allclose(vector.ravel(), expected, atol=1e-12)
    assert len(set(team.gather(vector.tobytes()))) == 1


def test_the_two_loop_recursion_is_scipys():
    check_two_loop(Team(), 9, 1)


def test_ranks_and_threads_that_share_the_recursion_get_the_same():
    on_ranks(check_two_loop, ranks=3)


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "squared-hinge", "huber"])
def test_the_hessian_is_the_derivative_of_the_gradient(loss):
    problem = started_solver(*make_data(loss), solver="newton", loss=loss, intercept=True).problem
    x, direction = np.random.default_rng(1).standard_normal((2, problem.design.d, problem.classes))
    difference = (
        problem.evaluate(x + 1e-6 * direction).gradient - problem.evaluate(x - 1e-6 * direction).gradient
    ) / 2e-6
    np.testing.assert_allclose(hessian(problem, problem.evaluate(x)) @ direction.ravel(), difference.ravel(), atol=1e-8)


def test_newton_solves_ridge_regression_in_one_step():
    solver = started_solver(*make_data("squared"), solver="newton", loss="squared", l2=0.1)
    A, y = dense_rows(solver)
    solver.advance(1)
    np.testing.assert_allclose(solver.x[:, 0], np.linalg.solve(A.T @ A / len(A) + 0.1 * np.eye(15), A.T @ y / len(A)))


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "huber"])
def test_a_line_gives_the_objective_and_its_slope(loss):
    (X, y), rng = make_data(loss, rows=700), np.random.default_rng(1)
    options = {"loss": loss, "l2": 0.1, "sample_weight": rng.random(700)}
    problem = started_solver(X, y, solver="newton", **options).problem
    x, direction = rng.standard_normal((2, problem.design.d, problem.classes))

    def at(step):
        return objective(X, y, problem.model(x + step * direction)["coef"], **options)

    line = Line.along(problem, x, problem.evaluate(x), direction)
    np.testing.assert_allclose(line.at(0.7), (at(0.7) - at(0), (at(0.700001) - at(0.699999)) / 2e-6), rtol=1e-6)


def test_newton_goes_on_to_the_lines_minimum_where_its_model_falls_short():
    X, _ = make_data(rows=700)
    solver = started_solver(X, np.sign(X @ np.arange(15.0) + 0.01), solver="newton", l2=1e-4)
    A, y = dense_rows(solver)
    whole = np.linalg.solve(A.T @ A / 700 / 4 + 1e-4 * np.eye(15), A.T @ y / 700 / 2)
    best = minimize_scalar(lambda t: objective(A, y, t * whole, l2=1e-4), bounds=(0, 50))
    solver.advance(1)
    assert best.x > 3
    assert objective(A, y, solver.x[:, 0], l2=1e-4) - best.fun < 0.05 * (np.log(2) - best.fun)


@pytest.mark.parametrize("intercept", [False, True])
def test_newton_proves_its_answer_as_soon_as_it_has_it_beside_a_large_column(intercept):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal((6000, 20)), 3e3 * rng.exponential(size=6000)])
    y = np.sign(X[:, :3].sum(axis=1) - 2e-4 * X[:, -1] + rng.logistic(size=6000))
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-13, fit_intercept=intercept).fit(X, y)
    optimum = objective(X, y, peer.coef_[0], peer.intercept_, l2=1 / 6000)
    result = quiet_solve(X, y, solver="newton", intercept=intercept, tol=1e-7, record_every=1)
    assert_certified(result, X, y, optimum, 1e-7, l2=1 / 6000)
    assert result.status == "converged" and np.count_nonzero(result.trace.objective < optimum * (1 + 1e-7)) <= 2


def test_newton_mostly_finds_the_widest_margin_of_separable_rows_soon():
    """With hardly any penalty the loss is all kinks. A few cases creep along them; with lengthened steps most would."""
    problems = (make_data(rows=35, features=60, seed=seed) for seed in range(16))
    options = {"solver": "newton", "loss": "squared-hinge", "l2": 1e-8, "tol": 1e-6, "max_epochs": 150}
    assert sum(quiet_solve(10 * X, y, **options).status == "converged" for X, y in problems) >= 8


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_working_sets_grow_until_the_optimality_conditions_hold(loss):
    X, y = make_data(loss, rows=2500, features=4000, density=0.01)
    l1 = 0.05 * np.abs(X.T @ y).max() / 2500
    result = quiet_solve(X, y, loss=loss, l1=l1, tol=1e-8)
    assert (result.solver, result.status) == ("working-set", "converged")
    margins = X @ result.coef
    gradient = X.T @ (margins - y if loss == "squared" else -y / (1 + np.exp(y * margins))) / 2500
    used = result.coef != 0
    assert 1000 < used.sum() < 2500
    np.testing.assert_allclose(gradient[used], -l1 * np.sign(result.coef[used]), rtol=1e-4)
    assert np.abs(gradient[~used]).max() <= l1 * (1 + 1e-6)


def test_multipliers_spend_no_whole_round_on_rounding():
    """A round that sought more than rounding allows would take all of its 300 passes."""
    options = {"solver": "multipliers", "loss": "quantile:0.3", "l2": 0.01, "intercept": True, "tol": 1e-10}
    results = [quiet_solve(*make_data("huber", rows=21, features=33, seed=seed), **options) for seed in range(30)]
    assert all(result.status == "converged" for result in results)
    assert sum(result.trace.epochs[-1] > 300 for result in results) <= 1
