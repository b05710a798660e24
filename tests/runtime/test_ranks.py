"""Solving on real ranks. Each launch checks many things, because starting ranks is slow."""

import time
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest

from hpcopt.datasets.fingerprint import fingerprint
from hpcopt.datasets.generate import generate_text
from hpcopt.datasets.sharding.deal import deal, owners
from hpcopt.kernels.clock import CompileClock
from hpcopt.solvers.catalog import find_solver
from hpcopt.team import Team, share
from tests.support.launch import TRANSPORTS, on_ranks
from tests.support.problems import assert_certified, cvxpy_optimum, make_data, objective, quiet_solve
from tests.support.stepping import advance_to, started_solver

PROBLEMS = [
    {"loss": "logistic", "l2": 0.01, "intercept": True},
    {"loss": "squared", "l1": 0.02, "l2": 0.01},
    {"loss": "multinomial", "l2": 0.02, "constraint": "box:-0.5,0.5", "intercept": True},
]


def own_rows(team, X, y):
    rows = slice(*share(X.shape[0], team.rank, team.size))
    return X[rows], y[rows]


def solve_all(team, optima):
    for problem, optimum in zip(PROBLEMS, optima, strict=True):
        X, y = make_data(problem["loss"], rows=400, features=30)
        by_label = np.argsort(y)
        for solver, topology, threads in [("saga", "tree", 2), ("saga", "cyclic", 1), ("dual-cd", "tree", 1)]:
            how = {"solver": solver, "topology": topology, "threads": threads, "tol": 1e-6, "comm": team.comm}
            result = quiet_solve(*own_rows(team, X[by_label], y[by_label]), **how, **problem)
            assert result.status == "converged"
            assert_certified(result, X, y, optimum, 1e-6, **problem)
            assert all(np.array_equal(coef, result.coef) for coef in team.gather(result.coef))
            assert (result.attributes["ranks"], result.attributes["threads"]) == (team.size, threads)
            assert np.all(result.datasets["ranks/bytes_sent"] > 0)
            exchanges = result.trace.epochs[-1] * result.attributes["exchanges_per_epoch"]
            assert result.datasets["ranks/delay_counts"].sum(axis=1).tolist() == [exchanges] * team.size


@pytest.mark.parametrize(
    "transport",
    [name if name in ("mpich", "openmpi-tcp") else pytest.param(name, marks=pytest.mark.slow) for name in TRANSPORTS],
)
def test_ranks_reach_the_optimum_of_rows_sorted_by_label(transport):
    optima = [
        float(cvxpy_optimum(*make_data(problem["loss"], rows=400, features=30), **problem)) for problem in PROBLEMS
    ]
    on_ranks(solve_all, optima, ranks=3, transport=transport)


def check_the_rest(team):
    check_generated_data_is_the_same(team)
    check_invariants_survive(team)
    check_a_slow_rank_does_not_bias(team)
    check_empty_shards(team)


def check_generated_data_is_the_same(team):
    whole, dealt = generate_text(501, 300, 12), deal(generate_text(501, 300, 12, team=team), team)
    assert fingerprint(dealt, team) == fingerprint(whole, Team())
    assert np.array_equal(dealt.row_ids, np.flatnonzero(owners(whole.row_ids, team.size) == team.rank))
    assert np.ptp(team.gather(dealt.rows)) <= 1
    for row, row_id in enumerate(dealt.row_ids):
        mine, theirs = slice(*dealt.indptr[row : row + 2]), slice(*whole.indptr[row_id : row_id + 2])
        assert np.array_equal(dealt.indices[mine], whole.indices[theirs])
        assert np.array_equal(dealt.values[mine], whole.values[theirs])


def check_invariants_survive(team):
    """Lost or repeated updates would part the shared sums from the per-row slopes that they stand for."""
    X, y = make_data(rows=3000, features=5000, density=0.004)
    team.threads = 2
    for topology in ("tree", "cyclic"):
        saga = started_solver(*own_rows(team, X, y), team, solver="saga", topology=topology)
        advance_to(saga, 2.5)
        np.testing.assert_allclose(saga.mean_gradient, saga.design.correlate(saga.slopes), atol=1e-16)
        assert np.array_equal(saga.design.layout.from_owned(saga.design.layout.owned(saga.table)), saga.table)
        saga.engine.close()
    dual = started_solver(*own_rows(team, X, y), team, solver="dual-cd")
    advance_to(dual, 2)
    owned = dual.design.layout.owned
    np.testing.assert_allclose(
        owned(dual.table + dual.lag), -3000 * owned(dual.design.correlate(dual.slopes)), atol=1e-12
    )
    dual.engine.close()
    team.threads = 1


def check_a_slow_rank_does_not_bias(team):
    """Plain SGD would drift toward the rows that it sees most often."""
    from hpcopt.runtime.threads import Crew

    X, y = make_data(rows=400)
    best = quiet_solve(X, y, l2=0.01, tol=1e-9).objective
    work = Crew.work
    if team.rank == 1:
        Crew.work = lambda crew, until: (time.sleep(0.002), work(crew, until))
    result = quiet_solve(*own_rows(team, X, y), comm=team.comm, solver="hogwild", l2=0.01, max_epochs=30, max_delay=3)
    Crew.work = work
    assert objective(X, y, result.coef, l2=0.01) < 1.005 * best
    assert result.datasets["ranks/delay_counts"][0, 3] > 0
    assert np.argmin(result.datasets["ranks/wait_seconds"]) == 1


def check_empty_shards(team):
    X, y = np.array([[1.0, 0.5], [-1.0, 2.0]]), np.array(["spam", "ham"])
    alone = quiet_solve(X, y, tol=1e-9)
    rows = slice(0, 2 if team.rank == 2 else 0)
    for solver in ("auto", "saga"):
        result = quiet_solve(X[rows], y[rows], comm=team.comm, solver=solver, tol=1e-9)
        np.testing.assert_allclose(result.coef, alone.coef, atol=1e-4)
        assert result.classes.tolist() == ["ham", "spam"]


def test_dealing_invariants_slow_ranks_and_empty_shards():
    on_ranks(check_the_rest, ranks=3)


def one_rank_compiles_for_long(team):
    def compile_once(solver, weights):
        if team.rank:
            with CompileClock.running():
                time.sleep(3)
        start(solver, weights)

    X, y = own_rows(team, *make_data())
    solve = partial(quiet_solve, X, y, solver="lbfgs", comm=team.comm)
    solver = find_solver("lbfgs").load()
    start, whole = solver.start, solve()
    with patch.object(solver, "start", compile_once):
        assert solve(max_seconds=2).status == whole.status == "converged"


def test_a_wait_for_another_ranks_compiler_does_not_spend_the_time_limit():
    on_ranks(one_rank_compiles_for_long, ranks=2)
