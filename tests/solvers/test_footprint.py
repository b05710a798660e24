"""The memory check follows the solver that will run, and the features that a rank holds."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import hpcopt
from hpcopt.datasets import capacity
from hpcopt.solvers.catalog import find_solver
from hpcopt.solvers.footprint import bytes_needed
from hpcopt.team import share
from tests.support.launch import on_ranks
from tests.support.problems import quiet_solve
from tests.support.stepping import started_solver

FEATURES = 100_000


def wide():
    """Each feature is in one row."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_matrix((rng.random(FEATURES), np.arange(FEATURES), np.arange(0, FEATURES + 1, 500)))
    return X, rng.random(X.shape[0]) > 0.5


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("lbfgs", {"l1": 1e-5}),
        ("multipliers", {"loss": "hinge"}),
        ("dual-cd", {}),
        ("dual-cd", {"l1": 1e-5}),
        ("saga", {"l1": 1e-5}),
        ("fista", {}),
    ],
)
def test_the_estimate_is_near_the_measured_peak(solver, options):
    X, y = wide()
    options = {"solver": solver, "intercept": True, **options}
    quiet_solve(X, y, max_epochs=3, **options)  # loading the kernels allocates too
    tracemalloc.start()
    quiet_solve(X, y, max_epochs=12, tol=1e-12, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.9 * peak < bytes_needed(find_solver(solver), started_solver(X, y, **options).problem) < 1.5 * peak


def test_a_solver_that_would_be_killed_is_refused_and_auto_takes_one_that_fits(monkeypatch):
    X, y = wide()
    roomy = quiet_solve(X, y, l2=1e-5, tol=1e-6, loss="squared")
    monkeypatch.setattr(capacity, "usable_memory", lambda: 150 * FEATURES)
    with pytest.raises(
        hpcopt.InputError, match=r"lbfgs needs 0.03\d* GiB .* 100,000 features.* These fit: dual-cd, saga"
    ):
        hpcopt.solve(X, y, solver="lbfgs", threads=1)
    tight = quiet_solve(X, y, l2=1e-5, tol=1e-6, loss="squared")
    assert (roomy.solver, tight.solver, tight.status) == ("lbfgs", "dual-cd", "converged")
    assert tight.objective == pytest.approx(roomy.objective, rel=2e-6)
    monkeypatch.setattr(capacity, "usable_memory", lambda: 50 * FEATURES)
    with pytest.raises(hpcopt.InputError, match="Use more nodes"):
        hpcopt.solve(X, y, threads=1)


def fit_a_share(team):
    X, y = wide()
    rows = slice(*share(y.size, team.rank, team.size))
    capacity.usable_memory = lambda: team.size * 200 * FEATURES  # too little for a rank that held every feature
    assert quiet_solve(X[rows], y[rows], solver="lbfgs", comm=team.comm).status == "converged"
    capacity.usable_memory = lambda: team.size * 100 * FEATURES
    with pytest.raises(hpcopt.InputError, match="lbfgs needs"):
        quiet_solve(X[rows], y[rows], solver="lbfgs", comm=team.comm)


def test_ranks_are_charged_only_for_their_own_features():
    on_ranks(fit_a_share, ranks=3)
