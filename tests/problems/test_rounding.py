"""Under any shift and scale of targets and columns the gap is true, or the run says why it has none."""

import numpy as np
import pytest

from hpcopt.options.objective import CORNERED_LOSSES
from hpcopt.solvers.catalog import find_solver
from tests.support.exact import value_and_excess
from tests.support.problems import quiet_solve

LOSSES = ["squared", "huber", "logistic", "poisson", "gamma", "tweedie:1.6", "quantile:0.3"]
SOLVERS = ["auto", "dual-cd", "saga", "lbfgs", "newton", "fista", "working-set", "admm"]
SHIFTS, SCALES = [0, 0, 1e3, 1.7e9, -1.7e12, 1e15], [1, 1, 1, 1e-9, 1e-3, 1e4, 1e10]


def shifted_case(loss, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((30, 3))
    scores = X @ [0.5, -1.0, 0.3] + rng.standard_normal(30)
    if loss == "logistic":
        y = 1.0 * (scores + rng.standard_normal(30) > 0)
    elif loss in ("poisson", "gamma", "tweedie:1.6"):
        y = (np.exp(scores / 2) * (scores > -1 if loss != "gamma" else 1) + abs(rng.choice(SHIFTS[:4]))) * rng.choice(
            SCALES
        )
    else:
        y = (scores + rng.choice(SHIFTS)) * rng.choice(SCALES)
    X = (X + rng.choice(SHIFTS, 3)) * rng.choice(SCALES, 3)
    intercept = bool(rng.random() < 0.7)
    penalty = [{"l2": 0.01}, {"l2": 0.01}, {"l1": 0.01}, {"l2": 0.0}][rng.integers(4)]
    return X if intercept else np.c_[X, np.ones(30)], y, {"loss": loss, "intercept": intercept, **penalty}


def check_seeds(loss, seeds):
    converged = 0
    for seed in seeds:
        X, y, problem = shifted_case(loss, seed)
        solver = SOLVERS[seed // 2 % len(SOLVERS)] if seed % 2 else "auto"
        if solver != "auto":
            spec = find_solver(solver)
            stands_in = spec.l2 == "or L1" and problem.get("l1") and loss.partition(":")[0] not in CORNERED_LOSSES
            fits = loss.partition(":")[0] in spec.losses and (spec.l2 == "any" or problem.get("l2") or stands_in)
            solver = solver if fits else "auto"
        result = quiet_solve(X, y, solver=solver, tol=1e-8, max_epochs=300, **problem)
        value, excess = value_and_excess(X, y, result, **problem)
        about = f"seed {seed}, {solver}, {problem}: gap {result.gap:g}, excess {excess:g}, objective {value:g}"
        assert not result.gap < excess - 1e-15 * value, about
        assert not result.objective - result.gap > (value - excess) * (1 + 1e-14), about
        converged += result.status == "converged"
    assert converged >= len(seeds) / 4


@pytest.mark.parametrize("loss", LOSSES)
def test_no_gap_is_below_the_exact_excess(loss):
    check_seeds(loss, range(16))


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_no_gap_is_below_the_exact_excess_at_length(loss):
    check_seeds(loss, range(16, 150))


def sample():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 3))
    return X, X @ [1.0, -2.0, 0.5] + rng.standard_normal(200)


@pytest.mark.parametrize("solver", ["auto", "dual-cd", "saga", "lbfgs"])
def test_an_intercept_that_cannot_be_stored_exactly_enough_is_named(solver):
    X, y = sample()
    problem = {"loss": "squared", "l2": 0.01, "intercept": True}
    assert quiet_solve(X, y + 1.7e9, solver=solver, tol=1e-8, **problem).status == "converged"
    result = quiet_solve(X, y + 1.7e14, solver=solver, tol=1e-8, **problem)
    assert result.attributes["stop_reason"].startswith("rounding prevents a certificate")
    assert result.trace.epochs[-1] < 100
    assert result.gap == pytest.approx(value_and_excess(X, y + 1.7e14, result, **problem)[1], rel=0.01)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("loss", ["squared", "quantile:0.3"])
def test_the_last_digits_of_a_coefficient_take_up_the_intercepts_rounding(loss, standardize):
    X, y = (part[:30] for part in sample())
    X, problem = X + np.array([0, 1.7e13, 0]), {"loss": loss, "l2": 0.0, "intercept": True}
    result = quiet_solve(X, y, tol=1e-8, standardize=standardize, **problem)
    value, excess = value_and_excess(X, y, result, **problem)
    assert result.status == "converged" and excess <= result.gap
    assert result.objective == pytest.approx(value, rel=1e-13)


def test_an_early_bound_does_not_rise_above_an_optimum_of_zero():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, y = rng.standard_normal((20, 40)), rng.standard_normal(20)
        result = quiet_solve(X, y, loss="squared", l2=0, solver="lbfgs")
        assert result.status == "converged" and np.all(result.trace.gap >= result.trace.objective)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_no_gap_is_below_the_exact_excess_where_offset_columns_have_zeros(loss):
    for seed in range(40):
        X, y, problem = shifted_case(loss, seed)
        held = np.arange(30) % 7 > 0
        X[:, : 1 + seed % 2] *= held[:, None]
        X = np.c_[X, ~held] if seed % 3 == 0 else X
        result = quiet_solve(X, y, tol=1e-8, max_epochs=100, **problem)
        value, excess = value_and_excess(X, y, result, **problem)
        assert not result.gap < excess - 1e-15 * value, f"seed {seed}: gap {result.gap:g}, excess {excess:g}"
