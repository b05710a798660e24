"""An L1 penalty or bounds cost lagging weights no epochs, since they are applied in the metric of the moves."""

import cvxpy
import numpy as np
import pytest

from hpcopt.problems.penalty import Penalty
from hpcopt.solvers.parts.head_metric import Inverse
from hpcopt.solvers.parts.metric_threshold import new_metric_threshold, threshold_moves
from tests.support import launch
from tests.support.problems import objective, one_hot, quiet_solve


def stiff_metric(rng):
    """Return the inverse of one-hot rows' curvature, with a diagonal for 20 more features and a stiff direction."""
    X, _ = one_hot(2000, (2, 3, 5, 7, 12))
    factor = np.linalg.cholesky(np.eye(29) + (X.T @ X).toarray() / 10)
    plain, direction = Inverse(1 / rng.uniform(1, 5, 49), factor, np.empty((0, 49))), rng.random((49, 1))
    solved = plain.times(direction)
    return plain._replace(corrections=solved.T / np.sqrt(1 + direction.T @ solved))


@pytest.mark.parametrize("free", [0, 1])
@pytest.mark.parametrize(
    ("l1", "low", "high"), [(0.3, -np.inf, np.inf), (30.0, -np.inf, np.inf), (0.0, 0.0, np.inf), (0.5, -0.2, 0.4)]
)
def test_moves_reach_cvxpys_proximal_point(l1, low, high, free):
    inverse = stiff_metric(rng := np.random.default_rng(0))
    curvature = np.linalg.inv(inverse.times(np.eye(49)))
    targets, record = curvature @ rng.standard_normal((49, 2)) / 2, np.zeros((49, 2))
    how = new_metric_threshold(Penalty(l1=l1, low=low, high=high), free, inverse)
    for _ in range(40):
        weights = np.vstack([record[:free], np.clip(record - np.clip(record, -l1, l1), low, high)[free:]])
        moves = inverse.times(targets - curvature @ weights - (record - weights)).T.copy()
        threshold_moves(how, record, moves)
        record += moves.T
    for found, target in zip(weights.T, targets.T, strict=True):
        w = cvxpy.Variable(49)
        value = cvxpy.quad_form(w, cvxpy.psd_wrap(curvature)) / 2 - target @ w + l1 * cvxpy.norm1(w[free:])
        bounds = [w[free:] >= max(low, -100), w[free:] <= min(high, 100)]
        cvxpy.Problem(cvxpy.Minimize(value), bounds).solve(cvxpy.CLARABEL, tol_gap_rel=1e-12, tol_gap_abs=1e-12)
        np.testing.assert_allclose(found, w.value, atol=1e-4)


def few_epochs_on_ranks(team):
    (X, y), own = one_hot(), slice(team.rank, None, team.size)
    for penalty in (
        {"l1": 0.1 / y.size},
        {"l1": 10 / y.size, "intercept": True},
        {"l1": 300 / y.size},
        {"constraint": "nonnegative"},
        {"constraint": "box:-0.3,0.3"},
    ):
        how = {"l2": 1 / y.size, "solver": "dual-cd", "threads": 1, "tol": 1e-6, **penalty}
        alone, result = quiet_solve(X, y, **how), quiet_solve(X[own], y[own], comm=team.comm, **how)
        value = objective(X, y, result.coef, result.intercept, l1=how.get("l1", 0), l2=how["l2"])
        assert result.status == "converged" and value == pytest.approx(alone.objective, rel=1e-6)
        assert result.trace.epochs[-1] <= 2 * alone.trace.epochs[-1], penalty


@pytest.mark.parametrize("ranks", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_ranks_need_few_epochs_on_one_hot_rows(ranks):
    launch.on_ranks(few_epochs_on_ranks, ranks=ranks)
