"""What `auto` picks for elastic nets and weak penalties, and that its pick is quick."""

import numpy as np
import pytest
import scipy.sparse

from hpcopt.solvers.stochastic.dual_cd import DualCoordinateAscent
from tests.support.problems import assert_certified, click_log, cvxpy_optimum, one_hot, quiet_solve, text_rows


def many_levels(rows=30_000):
    return one_hot(rows, (2, 3, 5, 7, 12, 24, 30, 5000))


def assert_picks(solver, most_epochs, X, y, **options):
    result = quiet_solve(X, y, tol=1e-6, max_epochs=most_epochs, **options)
    assert (result.attributes["solver"], result.status) == (solver, "converged")


@pytest.mark.parametrize(("l1", "solver"), [(1e-6, "dual-cd"), (2e-3, "working-set")])
def test_an_elastic_net_on_text_goes_by_rows_only_if_its_l1_is_weak(l1, solver):
    assert_picks(solver, 30, *text_rows(5000, 20_000, 40), loss="squared", l1=l1, l2=2e-4)


@pytest.mark.parametrize(("l1", "solver"), [(0, "dual-cd"), (1e-5, "dual-cd"), (5e-3, "working-set")])
def test_one_hot_rows_under_a_weak_l2_go_by_rows_unless_l1_leaves_few_features(l1, solver):
    assert_picks(solver, 120, *many_levels(), l1=l1, l2=2e-6)


@pytest.mark.parametrize(("l1", "solver"), [(2e-5, "dual-cd"), (5e-3, "working-set")])
def test_many_one_hot_rows_under_l1_alone_go_by_rows_if_it_is_weak(l1, solver):
    assert_picks(solver, 120, *many_levels(80_000), l1=l1)


@pytest.mark.parametrize(("l1", "l2", "solver"), [(3, 1, "dual-cd"), (4, 0, "dual-cd"), (100, 1, "working-set")])
def test_a_click_log_goes_by_rows_unless_l1_leaves_few_features(l1, l2, solver):
    X, y = click_log(60_000)
    assert_picks(solver, 100, X, y, l1=l1 / y.size, l2=l2 / y.size)


def test_a_classifier_on_wide_rows_goes_by_rows_however_weak_its_penalty():
    assert_picks("dual-cd", 60, *text_rows(5000, 20_000, 40), l2=1e-8)


def test_one_huge_column_is_not_taken_for_one_hot_rows():
    X, y = many_levels()
    column = 300 * np.random.default_rng(0).standard_normal((y.size, 1))
    assert_picks("lbfgs", 1000, scipy.sparse.hstack([X, column], "csr"), y)


def test_working_set_does_not_stall_where_l2_outweighs_a_tiny_l1():
    (X, y), problem = text_rows(300, 2000, 40), {"loss": "squared", "l1": 1e-7, "l2": 1e-6}
    result = quiet_solve(X, y, solver="working-set", tol=1e-6, **problem)
    assert result.status == "converged"
    assert_certified(result, X, y, cvxpy_optimum(X, y, **problem), 1e-6, **problem)


@pytest.mark.parametrize(("l1", "solver"), [(1e-6, "dual-cd"), (2e-3, "working-set")])
def test_a_hard_elastic_net_goes_by_rows_if_most_features_pass_its_l1(l1, solver):
    assert_picks(solver, 300, *text_rows(5000, 20_000, 40), loss="squared", l1=l1, l2=2e-6)


def test_auto_leaves_dual_ascent_in_the_pass_that_spoils_its_state(monkeypatch):
    def spoiling(solver, until):
        if solver.position == 2:
            solver.table[:] = np.nan
        advance(solver, until)

    advance = DualCoordinateAscent.advance
    monkeypatch.setattr(DualCoordinateAscent, "advance", spoiling)
    X, y = text_rows(5000, 20_000, 40)
    result, by_lbfgs = (quiet_solve(X, y, loss="squared", threads=1, solver=name) for name in ("auto", "lbfgs"))
    assert (result.status, result.attributes["solvers_run"]) == ("converged", ["dual-cd", "lbfgs"])
    assert result.trace.epochs[-1] <= by_lbfgs.trace.epochs[-1] + 3
