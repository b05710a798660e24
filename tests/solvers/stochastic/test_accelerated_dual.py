"""Under a weak penalty, dual ascent is accelerated: on one rank, on threads and on several ranks."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge

from hpcopt import load
from hpcopt.solvers.parts.catalyst import Catalyst
from hpcopt.team import Team
from tests.support import launch
from tests.support.problems import (
    assert_certified,
    cvxpy_optimum,
    make_data,
    objective,
    one_hot,
    quiet_solve,
    text_rows,
)
from tests.support.stepping import advance_to, dense_rows, plain_dual_ascent, started_solver

WEAK = 0.02  # l2·n, at which plain dual ascent needs several hundred epochs on these rows


def reference(X, y, loss, l1, intercept):
    l2, how = WEAK / y.size, {"fit_intercept": intercept, "tol": 1e-12}
    if loss == "logistic":
        model = LogisticRegression(C=1 / WEAK, solver="newton-cholesky", **how).fit(X, y)
    elif l1:
        model = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), precompute=True, max_iter=10**6, **how).fit(X.toarray(), y)
    else:
        model = Ridge(WEAK, fit_intercept=intercept).fit(X.toarray(), y)
    return objective(X, y, model.coef_.ravel(), model.intercept_, loss=loss, l1=l1, l2=l2)


def assert_accelerated(team, loss, l1, intercept, threads, most_epochs):
    (X, y), own = one_hot(20_000), slice(team.rank, None, team.size)
    problem = {"loss": loss, "l1": l1, "l2": WEAK / y.size, "intercept": intercept}
    how = {"solver": "dual-cd", "threads": threads, "tol": 1e-6, "max_epochs": most_epochs}
    result = quiet_solve(X[own], y[own], **problem, **how, comm=team.comm if team.size > 1 else None)
    assert result.status == "converged" and result.attributes["solver_settings"]["accelerated"]
    assert_certified(result, X, y, reference(X, y, loss, l1, intercept), 1e-6, **problem)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("loss", "l1", "intercept"),
    [("logistic", 0, False), ("logistic", 0, True), ("squared", 0, True), ("squared", 1e-4, False)],
)
def test_a_weak_penalty_costs_few_epochs(loss, l1, intercept, threads):
    assert_accelerated(Team(), loss, l1, intercept, threads, 80)


def few_epochs_on_ranks(team):
    for loss in ("logistic", "squared"):
        for intercept in (False, True):
            assert_accelerated(team, loss, 0, intercept, 1, 130)


@pytest.mark.parametrize("ranks", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_a_weak_penalty_costs_few_epochs_on_ranks(ranks):
    launch.on_ranks(few_epochs_on_ranks, ranks=ranks)


@pytest.mark.parametrize("loss", ["hinge", "squared-hinge", "huber", "multinomial"])
@pytest.mark.parametrize(
    "extra", [{"intercept": True}, {"l1": 1e-3, "intercept": True}, {"l1": 1e-3, "constraint": "box:-0.5,0.5"}]
)
def test_other_objectives_reach_cvxpys_optimum_from_zero_and_from_a_model(loss, extra, tmp_path):
    (X, y), problem = make_data(loss, rows=300), {"loss": loss, "l2": 1e-4, **extra}
    optimum, rough = cvxpy_optimum(X, y, **problem), tmp_path / "rough.h5"
    quiet_solve(X, y, **problem | {"l2": 1e-2}, out=rough)
    for init in (None, rough):
        result = quiet_solve(X, y, solver="dual-cd", tol=1e-5, init=init, **problem)
        assert result.status == "converged" and result.attributes["solver_settings"]["accelerated"]
        assert_certified(result, X, y, optimum, 1e-5, **problem)


def lasso_without_l2(team):
    (X, y), own = one_hot(20_000), slice(team.rank, None, team.size)
    problem = {"loss": "squared", "l1": 2 / y.size, "intercept": True}
    model = Lasso(problem["l1"], precompute=True, max_iter=10**6, tol=1e-12).fit(X.toarray(), y)
    how = {"solver": "dual-cd", "threads": 1, "tol": 1e-6, "max_epochs": 130}
    result = quiet_solve(X[own], y[own], **problem, **how, comm=team.comm if team.size > 1 else None)
    optimum = objective(X, y, model.coef_, model.intercept_, loss="squared", l1=problem["l1"])
    assert result.status == "converged" and np.count_nonzero(result.coef) < X.shape[1] - 8
    assert_certified(result, X, y, optimum, 1e-6, **problem)


def test_a_weak_l1_needs_no_l2_beside_it():
    lasso_without_l2(Team())
    launch.on_ranks(lasso_without_l2, ranks=2)


@pytest.mark.parametrize("loss", ["logistic", "squared-hinge", "huber", "multinomial"])
@pytest.mark.parametrize("rows", [12, 300])
@pytest.mark.parametrize("extra", [{"intercept": True}, {"constraint": "box:-0.5,0.5"}])
def test_l1_alone_reaches_cvxpys_optimum_on_wide_and_tall_data(loss, rows, extra):
    (X, y), problem = make_data(loss, rows=rows), {"loss": loss, "l1": 3e-3, **extra}
    result = quiet_solve(X, y, solver="dual-cd", tol=1e-5, **problem)
    assert result.status == "converged"
    assert_certified(result, X, y, cvxpy_optimum(X, y, **problem), 1e-5, **problem)


@pytest.mark.parametrize("how", [{"loss": "quantile:0.3"}, {"loss": "hinge", "sampling": "replacement"}])
def test_a_corner_without_short_passes_goes_without_momentum(how):
    assert not started_solver(*make_data(), solver="dual-cd", l2=1e-4, **how).report()["accelerated"]


def test_the_passes_follow_catalyst_in_numpy():
    (X, y), rows, l2 = one_hot(200, (2, 3, 5)), 200, 1e-4
    solver = started_solver(X, y, solver="dual-cd", loss="squared", l2=l2)
    A, targets = dense_rows(solver)
    hardness = np.sum(A**2) / (l2 * rows**2)
    eased = min(0.6 * hardness ** (1 / 6), 1.5)
    kappa, root = l2 * (hardness / eased - 1), np.sqrt(eased / hardness)
    stiffness = np.sum(A**2, axis=1) / ((l2 + kappa) * rows) * (1 - 0.35 * eased / (1 + eased))
    stiffness += 0.2 * max(1 - eased, 0) * eased / (eased + 0.003) / (1 + rows / A.shape[1] / 10)
    slopes, (point, previous) = np.zeros(rows), np.zeros((2, A.shape[1]))
    for epoch in range(20):
        for i in solver.order_of(epoch):
            margin = A[i] @ (kappa * point - A.T @ slopes / rows) / (l2 + kappa)
            slopes[i] += (margin - targets[i] - slopes[i]) / (1 + stiffness[i])
        weights = (kappa * point - A.T @ slopes / rows) / (l2 + kappa)
        np.testing.assert_allclose(advance_to(solver, epoch + 1)[:, 0], weights, atol=1e-9)
        momentum = min((1 - root) / (1 + root), (epoch + 1) / (epoch + 4))
        point, previous = weights + momentum * (weights - previous), weights


def test_momentum_ends_where_it_leads_uphill_and_shrinks_where_the_gap_soars():
    catalyst = Catalyst(started_solver(*make_data(), solver="dual-cd", l2=1e-3).problem)
    catalyst.start(None, 1.0)

    def point_after(weight, gap):
        catalyst.move(np.full(catalyst.pull.shape, weight), gap)
        return catalyst.pull[0, 0] / (1 - catalyst.share)

    assert point_after(1.0, 1.0) == pytest.approx(1.25)
    assert point_after(1.1, 0.5) == pytest.approx(1.1)
    assert point_after(2.1, 0.4) == pytest.approx(2.35)
    assert point_after(3.1, 5.0) == pytest.approx(3.1) and catalyst.setbacks == 1


@pytest.mark.parametrize(("l1", "l2"), [(0, WEAK / 20_000), (1e-4, 0)])
def test_an_accelerated_run_moves_between_numbers_of_ranks(l1, l2, tmp_path):
    (X, y), data, out = one_hot(20_000), tmp_path / "data.svm", tmp_path / "run.h5"
    dump_svmlight_file(X, y, str(data), zero_based=False)
    words = ["run", "--data", data, "--solver", "dual-cd", "--l1", l1, "--l2", l2, "--intercept", "--tol", 1e-7]
    for ranks, epochs in [(None, 5), (3, 12.5), (None, 17), (2, 200)]:
        launch.hpcopt(*words, "--threads", 1, "--max-epochs", epochs, "--resume", "--out", out, ranks=ranks)
    result = load(out)
    if l1:
        optimum = quiet_solve(X, y, l1=l1, intercept=True, solver="newton", tol=1e-11).objective
    else:
        optimum = reference(X, y, "logistic", 0, True)
    assert result.status == "converged" and result.attributes["solver_settings"]["accelerated"]
    assert_certified(result, X, y, optimum, 1e-7, l1=l1, l2=l2)


def clicks(rows=3000):
    """One-hot rows with more features than rows, of which many hold frequent ones only."""
    rng, levels = np.random.default_rng(0), np.geomspace(3, 1e5, 12).astype(int)
    columns = rng.zipf(1.25, (rows, 12)) % levels + np.cumsum(levels) - levels
    X = scipy.sparse.csr_matrix((np.ones(columns.size), columns.ravel(), 12 * np.arange(rows + 1)))
    X = X[:, np.unique(columns)]
    return X, np.where(X @ rng.standard_normal(X.shape[1]) / 2 > rng.logistic(size=rows), 1.0, -1.0)


def speed_up_slow_passes(team):
    (X, y), own = clicks(), slice(team.rank, None, team.size)
    for intercept in (False, True):
        problem = {"loss": "squared", "l2": 0.1 / y.size, "intercept": intercept}
        how = {"solver": "dual-cd", "threads": 1, "tol": 1e-6, "comm": team.comm if team.size > 1 else None}
        result, exact = quiet_solve(X[own], y[own], **problem, **how), Ridge(0.1, fit_intercept=intercept, tol=1e-13)
        assert result.status == "converged" and result.attributes["solver_settings"]["accelerated"]
        assert_certified(
            result, X, y, objective(X, y, exact.fit(X, y).coef_, exact.intercept_, **problem), 1e-6, **problem
        )
        with plain_dual_ascent:
            plain = quiet_solve(X[own], y[own], max_epochs=2 * result.trace.epochs[-1], **problem, **how)
        assert plain.status == "budget"


def test_wide_data_is_accelerated_once_plain_passes_prove_slow():
    assert clicks()[0].shape[1] > 3000
    speed_up_slow_passes(Team())
    launch.on_ranks(speed_up_slow_passes, ranks=2)


def test_wide_rows_that_differ_much_are_not_accelerated():
    result = quiet_solve(*text_rows(1000, 50_000, 100), solver="dual-cd", l2=1e-6, tol=1e-6, threads=1)
    assert result.status == "converged" and not result.attributes["solver_settings"]["accelerated"]


def keep_the_point(team):
    (X, y), own = clicks(600), slice(team.rank, None, team.size)
    solver = started_solver(X[own], y[own], team, solver="dual-cd", l1=1e-4, l2=1e-4, intercept=True, threads=1)
    weights = advance_to(solver, 2)
    solver._accelerate_from_here()
    assert solver.report()["accelerated"]
    np.testing.assert_allclose(solver.weights()[1:], weights[1:], atol=1e-12)
    layout, l2 = solver.design.layout, 1e-4 / solver.momentum[0]
    exact = solver.pull - layout.total(dense_rows(solver)[0].T @ solver.slopes) / (l2 * 600)
    np.testing.assert_allclose(layout.owned(solver.table + solver.lag), layout.owned(exact), atol=1e-11)
    solver.engine.close()


def test_a_late_start_keeps_the_weights_and_the_sum_of_the_rows():
    keep_the_point(Team())
    launch.on_ranks(keep_the_point, ranks=3)


@pytest.mark.parametrize("epochs", [9.5, 12, 13, 14.5])
def test_a_run_resumes_bit_for_bit_around_a_late_start(epochs, tmp_path):
    how = {"solver": "dual-cd", "loss": "squared", "l2": 2e-4, "intercept": True, "tol": 0, "threads": 1}
    solve = partial(quiet_solve, *clicks(), record_every=0.5, **how)
    solve(max_epochs=epochs, out=tmp_path / "run.h5")
    parts = solve(max_epochs=30, out=tmp_path / "run.h5", resume=True)
    assert parts.attributes["solver_settings"]["accelerated"]
    assert parts.coef.tobytes() == solve(max_epochs=30).coef.tobytes()


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("data", [clicks, partial(one_hot, 1500, (3, 5, 12, 40, 300))], ids=["wide", "tall"])
def test_momentum_speeds_the_hinge_with_an_intercept_too(data, intercept):
    (X, y), problem = data(), {"loss": "hinge", "intercept": intercept}
    problem["l2"] = X.nnz / y.size**2 / 40
    solve = partial(quiet_solve, X, y, solver="dual-cd", threads=1, tol=1e-4, max_epochs=2000, **problem)
    with plain_dual_ascent:
        plain = solve()
    result = solve()
    assert result.trace.epochs[-1] < 0.8 * plain.trace.epochs[-1]
    assert_certified(result, X, y, cvxpy_optimum(X, y, **problem), 1e-4, **problem)
