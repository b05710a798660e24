"""SAGA and dual coordinate ascent against plain NumPy, and their invariants on threads."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

from hpcopt.team import Team
from tests.support.problems import make_data
from tests.support.stepping import advance_to, dense_rows, plain_dual_ascent, slope, soft_threshold, started_solver


@pytest.mark.parametrize("loss", ["logistic", "huber", "multinomial"])
@pytest.mark.parametrize("l1", [0.0, 0.01])
def test_saga_step_for_step(loss, l1):
    X, y = make_data(loss, rows=50)
    weights = np.linspace(0.5, 1.5, 50)
    solver = started_solver(X, y, sample_weight=weights, solver="saga", loss=loss, l1=l1, l2=0.05, intercept=True)
    (A, targets), weights = dense_rows(solver), weights[solver.design.row_ids]
    n, step = len(A), solver.step
    spread = (n / (A != 0).sum(axis=0))[:, None]
    penalised = (np.arange(A.shape[1]) > 0)[:, None]
    x, mean = np.zeros((2, A.shape[1], solver.problem.classes))
    stored = np.zeros((n, solver.problem.classes))
    for epoch in range(3):
        for i in solver.order_of(epoch):
            fresh = weights[i] * slope(loss, targets[i], A[i] @ x)
            change = np.outer(A[i], fresh - stored[i])
            moved = x - step * (change + spread * mean)
            moved = soft_threshold(moved, step * spread * l1 * penalised) / (1 + step * spread * 0.05 * penalised)
            x = np.where(A[i][:, None] != 0, moved, x)
            mean, stored[i] = mean + change / n, fresh
        np.testing.assert_allclose(advance_to(solver, epoch + 1), x, atol=1e-12)


CONJUGATES = {
    "logistic": (lambda y, u: xlogy(-y * u, -y * u) + xlogy(1 + y * u, 1 + y * u), lambda y: sorted((0, -y))),
    "hinge": (lambda y, u: y * u, lambda y: sorted((0, -y))),
    "squared-hinge": (lambda y, u: y * u + u**2 / 4, lambda y: sorted((0, -50 * y))),
    "squared": (lambda y, u: u**2 / 2 + u * y, lambda y: (-50, 50)),
    "huber": (lambda y, u: u**2 / 2 + u * y, lambda y: (-1, 1)),
}


@pytest.mark.parametrize("l2", [0.02, 1.0])
@pytest.mark.parametrize("loss", CONJUGATES)
def test_dual_cd_maximises_the_dual_over_each_row_in_turn(loss, l2):
    X, y = make_data(loss, rows=40)
    l1 = 0.005
    solver = started_solver(X, y, solver="dual-cd", loss=loss, l1=l1, l2=l2)
    A, targets = dense_rows(solver)
    conjugate, domain = CONJUGATES[loss]
    slopes = np.zeros(40)
    hardness = solver.problem.loss.curvature * np.sum(A**2) / (l2 * 40 * 40)
    stiffness = np.sum(A**2, axis=1) / (l2 * 40) * (1 - 0.35 * hardness / (1 + hardness))

    def margins(slopes):
        return A @ soft_threshold(-A.T @ slopes / 40, l1) / l2

    def retreat(back):
        conjugates = [sum(map(conjugate, targets, slopes + way * back)) for way in (0, 0.225, 0.45)]
        half_bend, slope, _ = np.polyfit((0, 0.225, 0.45), conjugates, 2)
        at_end, at_start = back @ margins(slopes), back @ margins(slopes + back)
        peak = (at_end - slope) / (2 * half_bend + at_end - at_start)
        return np.clip(min(1.5 * peak, peak + 0.04), 0, 0.45) * back

    for epoch in range(2):
        before = slopes.copy()
        for i in solver.order_of(epoch):
            margin = margins(slopes)[i]

            def cost(u, i=i, margin=margin):
                return conjugate(targets[i], u) - u * margin + stiffness[i] / 2 * (u - slopes[i]) ** 2

            slopes[i] = minimize_scalar(cost, bounds=domain(targets[i]), options={"xatol": 1e-12}).x
        if loss != "hinge" and hardness < 4:
            slopes[:] += retreat(before - slopes)
        advance_to(solver, epoch + 1)
        # The logistic step ends its Newton iteration early, with an error of second order in a step under 1/4.
        np.testing.assert_allclose(solver.slopes[:, 0], slopes, atol=0.25**2 / 10 if loss == "logistic" else 1e-6)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("l2", [1.0, 1e-3, 1e-9])
@plain_dual_ascent
def test_dual_cd_never_lowers_the_dual_however_stiff(loss, l2):
    solver = started_solver(*make_data(loss), solver="dual-cd", loss=loss, l2=l2)
    bounds = [solver.certify(advance_to(solver, epochs)).lower_bound for epochs in np.arange(0, 3, 0.25)]
    assert np.all(np.diff(bounds) > -1e-12 * bounds[-1])
    assert bounds[-1] > bounds[1] > bounds[0]


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_lose_no_update(threads):
    X, y = make_data(rows=6000, features=2000, density=0.01)
    saga = started_solver(X, y, Team(threads), solver="saga")
    assert 0 < saga.design.buffering.hot < saga.design.d, "both buffered and atomic features should occur"
    advance_to(saga, 3)
    np.testing.assert_allclose(saga.mean_gradient, dense_rows(saga)[0].T @ saga.slopes / 6000, atol=1e-16)
    dual = started_solver(X, y, Team(threads), solver="dual-cd")
    np.testing.assert_allclose(advance_to(dual, 3), -dense_rows(dual)[0].T @ dual.slopes, atol=1e-12)
