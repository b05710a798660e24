"""Values that are all 1 are not stored, whole numbers take half the room, and nothing else changes."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from hpcopt.problems import renumber
from hpcopt.solvers.catalog import find_solver, solver_names
from tests.selection.test_command import validate
from tests.support.problems import quiet_solve
from tests.support.stepping import started_solver


def ones(density, full_column=False):
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((400, 200)) < density)
    X[:, 0] += full_column * (1 - X[:, 0])
    return scipy.sparse.csr_matrix(X), np.sign(X @ rng.standard_normal(200) + rng.logistic(size=400))


@pytest.mark.parametrize(
    ("data", "options", "stored"),
    [
        (ones(0.04), {}, False),
        (ones(0.04), {"intercept": True}, False),
        (ones(0.3), {"intercept": True}, True),
        (ones(0.04, full_column=True), {"intercept": True}, True),
        (ones(0.04), {"standardize": True}, True),
    ],
)
def test_the_model_is_that_of_stored_values(data, options, stored, monkeypatch):
    how = {"solver": "dual-cd", "threads": 1, **options}
    usual = quiet_solve(*data, tol=1e-12, **how)
    monkeypatch.setattr(renumber, "_MANY_ONES", 0)
    assert bool(started_solver(*data, **how).design.rows.values.strides[0]) == stored
    np.testing.assert_allclose(quiet_solve(*data, tol=1e-12, **how).coef, usual.coef, atol=1e-9)


def test_one_other_value_at_the_end_is_kept(monkeypatch):
    monkeypatch.setattr(renumber, "_MANY_ONES", 0)
    X, y = ones(0.04)
    X.data[-1] = 3
    assert started_solver(X, y, solver="dual-cd").design.rows.values.sum() == X.nnz + 2


def assert_same_course(monkeypatch, **how):
    usual = quiet_solve(*ones(0.04), threads=1, max_epochs=6, **how)
    monkeypatch.setattr(renumber, "_MANY_ONES", 0)
    np.testing.assert_allclose(quiet_solve(*ones(0.04), threads=1, max_epochs=6, **how).coef, usual.coef, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", solver_names("linear"))
def test_other_solvers_take_the_same_course(solver, monkeypatch):
    spec = find_solver(solver)
    assert_same_course(
        monkeypatch,
        solver=solver,
        loss="logistic" if "logistic" in spec.losses else "hinge",
        constraint=None if None in spec.constraints else spec.constraints[0],
        intercept=spec.intercept,
        l1=1e-3 * (solver == "working-set"),
        l2=1e-2 * (spec.l2 != "no"),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "how",
    [
        {"problem": "kernel"},
        {"loss": "multinomial"},
        {"solver": "ada-ftrl", "regret": True},
        {"solver": "hogwild", "as_published": True},
        {"dtype": "float32", "l1": 1e-3},
    ],
    ids=str,
)
def test_other_problems_take_the_same_course(how, monkeypatch):
    assert_same_course(monkeypatch, **how)


@pytest.mark.parametrize(
    "flags", ["pegasos --loss hinge --method treecv", pytest.param("auto --method k-fold", marks=pytest.mark.slow)]
)
def test_cross_validation_gives_the_same_scores(flags, tmp_path, monkeypatch):
    dump_svmlight_file(*ones(0.04), data := str(tmp_path / "ones.svm"))
    arguments = data, tmp_path / "cv.h5", f"--folds 40 --l2 1e-2 --threads 1 --solver {flags}"
    usual = validate(*arguments).attributes["cv"]
    monkeypatch.setattr(renumber, "_MANY_ONES", 0)
    assert validate(*arguments).attributes["cv"]["mean"] == pytest.approx(usual["mean"], abs=1e-9)


@pytest.mark.parametrize(
    ("last", "options", "stored"),
    [
        (2**23, {}, np.float32),
        (-3, {"intercept": True}, np.float32),
        (2**24 + 1, {}, np.float64),
        (0.1, {}, np.float64),
        (3, {"standardize": True}, np.float64),
        (3, {"dtype": "float64"}, np.float64),
    ],
)
def test_counts_take_single_precision_and_lose_nothing(last, options, stored, monkeypatch):
    X, y = ones(0.04, full_column=True)
    X.data *= np.random.default_rng(1).integers(1, 9, X.nnz) + 2000 * (X.indices == 0)  # the first column is centred
    X.data[-1] = last
    usual = started_solver(X, y, solver="newton", **options).design
    monkeypatch.setattr(renumber, "MANY_ENTRIES", 0)
    design = started_solver(X, y, solver="newton", **options).design
    assert design.rows.values.dtype == stored and design.centres.any() == options.get("intercept", False)
    assert np.array_equal(design.rows.values, usual.rows.values)
