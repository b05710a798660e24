"""Models that are too wide to travel whole: each rank holds a part, and the answer is still scikit-learn's."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNet, LogisticRegression

import hpcopt
from hpcopt.datasets.generate import generate_text
from hpcopt.problems.features import layout as features
from hpcopt.problems.penalty import penalty_value
from hpcopt.problems.terms import over_features
from hpcopt.results import shared_file
from hpcopt.team import share
from tests.support.launch import on_ranks
from tests.support.problems import objective, quiet_solve
from tests.support.stepping import started_solver

ROWS, FEATURES = 3000, 20_000
LOGISTIC = {"loss": "logistic", "l2": 1 / ROWS, "intercept": True}
ELASTIC = {"loss": "squared", "l1": 2e-4, "l2": 1 / ROWS}


def wide_data():
    """Rows sorted by label, so that a rank's run of them is far from a fair sample."""
    shard = generate_text(ROWS, FEATURES, 15)
    X = scipy.sparse.csr_matrix((shard.values, shard.indices, shard.indptr), (ROWS, FEATURES))
    by_label = np.argsort(shard.labels, kind="stable")
    return X[by_label], np.where(shard.labels[by_label] > 0, 1.0, -1.0)


def own_rows(team):
    rows = slice(*share(ROWS, team.rank, team.size))
    return [array[rows] for array in wide_data()]


@pytest.fixture(scope="module")
def optima():
    X, y = wide_data()
    logistic = LogisticRegression(tol=1e-12, max_iter=1000, solver="newton-cg").fit(X, y)
    penalty = ELASTIC["l1"] + ELASTIC["l2"]
    elastic = ElasticNet(penalty, l1_ratio=ELASTIC["l1"] / penalty, fit_intercept=False, tol=1e-12).fit(X, y)
    return [
        float(objective(X, y, logistic.coef_[0], logistic.intercept_[0], l2=1 / ROWS)),
        float(objective(X, y, elastic.coef_, **ELASTIC)),
    ]


def excess(result, optimum, problem):
    terms = {name: value for name, value in problem.items() if name != "intercept"}
    value = objective(*wide_data(), result.coef, result.intercept, **terms)
    assert value == pytest.approx(result.objective, rel=1e-12)
    assert value - optimum <= result.gap + 1e-12
    return value / optimum - 1


def solve_with_each(team, optima):
    certified = [(name, LOGISTIC, {}) for name in ("auto", "lbfgs", "saga", "svrg", "acc-svrg", "cg", "fista")]
    certified += [(name, ELASTIC, {}) for name in ("auto", "working-set", "lbfgs", "saga")]
    certified += [("auto", LOGISTIC, {"topology": "cyclic"}), ("auto", LOGISTIC, {"threads": 2})]
    for solver, problem, how in certified:
        how = {"threads": 1, "tol": 1e-6, "solver": solver, **problem, **how}
        result = quiet_solve(*own_rows(team), comm=team.comm, **how)
        assert result.status == "converged" and excess(result, optima[problem is ELASTIC], problem) < 1e-6, how
        if solver == "auto":
            alone = quiet_solve(*wide_data(), **how | {"solver": "dual-cd", "threads": 1})
            assert result.attributes["solvers_run"] == ["dual-cd"]
            assert result.trace.epochs[-1] <= 1.5 * alone.trace.epochs[-1], how
    for solver in ("hogwild", "asyncada", "delayed-da"):
        how = {"solver": solver, "max_epochs": 20, "threads": 1, "tol": 0, **LOGISTIC}
        # The last iterate's excess differs a hundredfold from seed to seed.
        together, alone = (
            np.median([excess(quiet_solve(*data, seed=seed, **how, **on), optima[0], LOGISTIC) for seed in range(9)])
            for data, on in ((own_rows(team), {"comm": team.comm}), (wide_data(), {}))
        )
        assert together < 0.02 + 2 * alone, solver


def test_every_family_finds_the_optimum(optima):
    on_ranks(solve_with_each, optima, ranks=3, timeout=400)


def check_parts(team):
    X, y = own_rows(team)
    solver = started_solver(X, y, team, solver="lbfgs")
    layout, counts = solver.design.layout, np.bincount(wide_data()[0].indices, minlength=FEATURES)
    assert set(layout.ids) == set(X.indices) | set(layout.ids[: layout.head]) and layout.head < 0.1 * layout.features
    assert np.array_equal(layout.counts, counts[layout.ids])
    owned = team.gather(layout.owned_ids())
    assert np.array_equal(np.sort(np.concatenate(owned)), np.flatnonzero(counts))
    assert max(map(len, owned)) < 1.3 * layout.features / team.size

    how = {"comm": team.comm, "solver": "lbfgs", "threads": 1, **LOGISTIC}
    whole, part = quiet_solve(X, y, **how), quiet_solve(X, y, whole_model=False, **how)
    assert np.array_equal(part.datasets["model/ids"], layout.owned_ids())
    assert np.array_equal(part.coef, whole.coef[layout.owned_ids()]) and part.intercept == whole.intercept
    assert np.all(part.datasets["ranks/collective_bytes"] > 0) and np.all(
        part.datasets["ranks/peak_memory_bytes"] > 1e7
    )


def check_sums_over_runs(team):
    """A rank's own rare features stand together, and are summed where they stand."""
    features._LONG_RUN, rng = 100, np.random.default_rng(0)
    factors, coef = rng.random(FEATURES), rng.standard_normal(FEATURES)
    problem = started_solver(*own_rows(team), team, solver="lbfgs", l1=0.1, penalty_factors=factors, **LOGISTIC).problem
    layout, used = problem.design.layout, np.unique(wide_data()[0].indices)
    listed, run = layout.owned_parts
    assert np.array_equal(np.r_[listed, run], layout.owned_rows) and run.stop - run.start > listed.size
    weights, squares = np.r_[3.0, coef[layout.ids]][:, None], coef[used] @ coef[used]
    assert layout.inner(weights, weights) == pytest.approx(9 + squares, rel=1e-13)
    assert layout.inner(weights, weights, 1) == pytest.approx(squares, rel=1e-13)
    penalty = factors[used] @ (0.1 * np.abs(coef) + LOGISTIC["l2"] / 2 * coef**2)[used]
    weights = problem.design.from_input(coef, 3.0)
    assert over_features(problem, penalty_value, weights) == pytest.approx(penalty, rel=1e-13)


def check_files(team, folder, optimum):
    """Each part of a run is on other ranks than the last, and takes up the solver's whole state."""
    shared_file._WINDOW = 1000
    for solver, epochs in (("dual-cd", 2), ("saga", 3), ("lbfgs", 6)):
        how = {"solver": solver, "threads": 1, "tol": 1e-7, "out": f"{folder}/{solver}.h5", "resume": True, **LOGISTIC}
        first = quiet_solve(*own_rows(team), comm=team.comm, max_epochs=epochs, **how)
        assert np.array_equal(hpcopt.load(how["out"]).coef, first.coef)
        team.gather(None)
        if team.rank == 0:
            quiet_solve(*wide_data(), max_epochs=2 * epochs, **how)
        team.gather(None)
        last = quiet_solve(*own_rows(team), comm=team.comm, **how)
        straight = quiet_solve(*own_rows(team), comm=team.comm, **how | {"out": None, "resume": False})
        assert last.attributes["solvers_run"] == [solver] and excess(last, optimum, LOGISTIC) < 1e-7
        assert last.trace.epochs[-1] <= 1.3 * straight.trace.epochs[-1] + 2, solver
    started = quiet_solve(*own_rows(team), comm=team.comm, init=how["out"], solver="lbfgs", max_epochs=1, **LOGISTIC)
    assert started.trace.objective[0] == pytest.approx(last.objective, rel=1e-12)


def check_parts_and_files(team, folder, optimum):
    check_parts(team)
    check_sums_over_runs(team)
    check_files(team, folder, optimum)


def test_a_rank_holds_its_part_and_files_hold_the_whole(tmp_path, optima):
    on_ranks(check_parts_and_files, str(tmp_path), optima[0], ranks=4)
