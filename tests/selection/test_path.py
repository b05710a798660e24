"""Paths of penalties, against scikit-learn's and CVXPY."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, LassoCV, enet_path
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import PredefinedSplit

import hpcopt
from hpcopt import analysis
from hpcopt.problems.linear import LinearProblem
from hpcopt.selection import following
from tests.support import launch
from tests.support.glm import glm_data, glm_optimum
from tests.support.problems import cvxpy_optimum, make_data, objective

EXACT = {"tol": 1e-11, "threads": 1}


def coefficients(result):
    path = result.group("path")
    bounds = np.append(0, np.cumsum(path["nonzero"]))
    flat = sparse.csr_array((path["values"], path["indices"], bounds), (bounds.size - 1, result.coef.size))
    return flat.toarray().reshape(-1, *result.coef.shape)


@pytest.mark.parametrize(("l1_ratio", "rows", "positive"), [(1, 200, False), (0.4, 30, False), (1, 200, True)])
def test_the_grid_and_the_coefficients_are_scikit_learns(l1_ratio, rows, positive):
    X, y = make_data("squared", rows, 60)
    y = -y * np.sign((X.T @ y)[np.abs(X.T @ y).argmax()])  # the strongest pull is downward
    constraint = "nonnegative" if positive else None
    result = hpcopt.path(X, y, loss="squared", l1_ratio=l1_ratio, points=20, constraint=constraint, **EXACT)
    path, pulls = result.group("path"), X.T @ y / rows
    largest = pulls.max() if positive else np.abs(pulls).max()
    alphas = largest / l1_ratio * np.geomspace(1, 1e-4 if rows > 60 else 1e-2, 20)
    np.testing.assert_allclose([path["l1"], path["l2"]], np.outer([l1_ratio, 1 - l1_ratio], alphas))
    theirs = enet_path(X.toarray(), y, l1_ratio=l1_ratio, alphas=alphas, positive=positive, tol=1e-13, max_iter=10**5)
    np.testing.assert_allclose(coefficients(result), theirs[1].T, atol=1e-5)
    assert (result.objective, result.coef.tolist()) == (path["objective"][-1], coefficients(result)[-1].tolist())


@pytest.mark.parametrize("loss", ["logistic", "huber", "multinomial", "hinge"])
def test_it_starts_where_the_model_is_zero_and_every_point_is_certified(loss):
    X, y = make_data(loss)
    problem = {"loss": loss, "intercept": True, "sample_weight": 1 + np.arange(120) % 3}
    result = hpcopt.path(X, y, points=4, min_ratio=0.02, tol=1e-6, threads=1, **problem)
    path = result.group("path")
    assert result.status == "converged" and np.abs(coefficients(result)[0]).max() < 1e-7
    if loss != "hinge":
        assert hpcopt.solve(X, y, l1=0.999 * path["l1"][0], **problem, **EXACT).coef.any()
    for k, coef in enumerate(coefficients(result)):
        optimum = cvxpy_optimum(X, y, l1=path["l1"][k], **problem)
        assert objective(X, y, coef, path["intercept"][k], l1=path["l1"][k], **problem) == pytest.approx(
            path["objective"][k], rel=1e-10
        )
        assert path["objective"][k] - optimum - 1e-8 <= path["gap"][k] <= 1e-6 * path["objective"][k]


@pytest.mark.parametrize(
    ("loss", "more"),
    [
        ("poisson", {"standardize": True}),
        ("gamma", {"penalty_factors": [0, 2, 0.5, 1, 1, 3, 0, 1]}),
        ("squared", {"lower_bounds": [0, 0, 0, 0, -0.1, -1, -1, -1], "upper_bounds": [0.2] * 7 + [0]}),
    ],
)
def test_offsets_scales_factors_and_bounds_are_honoured(loss, more):
    X, y, offset, weights = glm_data(loss)
    problem = {"loss": loss, "intercept": True, "offset": offset, "sample_weight": weights, **more}
    result = hpcopt.path(X, y, l1_ratio=0.8, points=3, min_ratio=0.01, tol=1e-8, threads=1, **problem)
    path, penalised = result.group("path"), np.flatnonzero(more.get("penalty_factors", np.ones(8)))
    assert result.status == "converged" and np.abs(coefficients(result)[0, penalised]).max() < 1e-7
    assert hpcopt.solve(X, y, l1=0.999 * path["l1"][0], **problem, **EXACT).coef[penalised].any()
    optima = [glm_optimum(X, y, l1=l1, l2=l2, **problem) for l1, l2 in zip(path["l1"], path["l2"], strict=True)]
    np.testing.assert_allclose(path["objective"], optima, rtol=1e-7)


@pytest.mark.parametrize("more", [{}, {"l1_ratio": 0.5, "penalty_factors": [1, 2, 0.5, 1, 1, 3, 9, 1]}])
def test_a_small_lasso_needs_no_descent_and_its_gaps_hold(monkeypatch, more):
    X, y, offset, weights = glm_data("squared")
    problem = {"loss": "squared", "intercept": True, "offset": offset, "sample_weight": weights, **more}
    exact = hpcopt.path(X, y, points=30, solver="newton", **problem, **EXACT).group("path")
    monkeypatch.delattr(following, "_Onward")
    monkeypatch.setattr("hpcopt.selection.path.worth_condensing", lambda *_: False)
    path = hpcopt.path(X, y, points=30, tol=1e-3, threads=1, **problem).group("path")
    excess = path["objective"] - exact["objective"]
    assert np.all((excess > -1e-10) & (excess <= path["gap"] + 1e-12) & (path["gap"] <= 1e-3 * path["objective"]))


def exact_objective(X, y, coef, intercept, l1, weights, scales):
    # Even long doubles would lose the digits that cancel between a far column and the intercept.
    first = float(
        sum(Fraction(value) * Fraction(weight) for value, weight in zip(X[0], coef, strict=True)) + Fraction(intercept)
    )
    X, y, coef = (np.asarray(array, np.longdouble) for array in (X, y, coef))
    return np.average(((X - X[0]) @ coef + first - y) ** 2, weights=weights) / 2 + l1 * np.abs(coef) @ scales


@pytest.mark.parametrize(
    ("shift", "noise", "standardize", "condensed"),
    [(0, 1, False, True), (1e4, 1, True, True), (0, 1e-7, False, False), (1e11, 1, False, False)],
)
def test_tall_data_is_certified_by_its_moments_where_rounding_allows(monkeypatch, shift, noise, standardize, condensed):
    random = np.random.default_rng(0)
    centred = np.c_[random.integers(-50, 50, (3000, 6)).cumsum(axis=1), np.zeros((3000, 2))]
    X, weights, offset = (
        centred + np.array([0, shift, 0, 0, 0, 0, 0, 0.1]),
        random.integers(0, 3, 3000),
        random.random(3000),
    )
    y = centred[:, :3] @ [0.1, -0.2, 0.3] + noise * random.normal(size=3000)
    problem = {"loss": "squared", "intercept": True, "sample_weight": weights, "standardize": standardize, "threads": 1}
    rows, evaluate = set(), LinearProblem.evaluate
    monkeypatch.setattr(
        LinearProblem, "evaluate", lambda self, *a, **k: rows.add(self.design.n) or evaluate(self, *a, **k)
    )
    result = hpcopt.path(X, y + offset, offset=offset, points=30, min_ratio=1e-7, tol=1e-6, **problem)
    assert rows == ({18} if condensed else {18, 3000})
    scales = np.sqrt(np.diag(np.cov(centred.T, aweights=weights, bias=True))) if standardize else np.ones(8)
    path = result.group("path")
    for k in range(0, 30, 7):
        l1, units = path["l1"][k], np.where(scales > 0, scales, 1)
        best = Lasso(l1, tol=1e-15, max_iter=10**5, precompute=True).fit(centred / units, y, weights)
        optimum = exact_objective(centred, y, best.coef_ / units, best.intercept_, l1, weights, scales)
        ours = exact_objective(X, y, coefficients(result)[k], path["intercept"][k], l1, weights, scales)
        assert ours - optimum <= path["gap"][k] and abs(ours - path["objective"][k]) <= path["gap"][k]
        assert not condensed or path["gap"][k] <= 1e-6 * ours


def test_folds_of_counts_score_as_cv_does(tmp_path):
    X, y, offset, _ = glm_data("poisson")
    np.savetxt(tmp_path / "d.csv", np.c_[y, offset, X.toarray()], delimiter=",")
    result = hpcopt.path(X, y, offset=offset, loss="poisson", intercept=True, points=3, folds=3, **EXACT)
    flags = (
        "--data d.csv --offset-column 2 --label-column 1 --loss poisson --intercept --folds 3 --tol 1e-11 --out cv.h5"
    )
    launch.hpcopt("cv", *flags.split(), "--l1", *result.datasets["path/l1"], cwd=tmp_path)
    expected = hpcopt.load(tmp_path / "cv.h5").datasets["cv/scores"]
    np.testing.assert_allclose(result.datasets["path/scores"], expected, rtol=1e-5)


@pytest.mark.parametrize("ranks", [None, pytest.param(3, marks=pytest.mark.slow)])
def test_folds_choose_what_lasso_cv_chooses_and_the_report_draws_it(tmp_path, ranks):
    random = np.random.default_rng(0)
    X, folds = random.normal(size=(60, 12)), np.arange(60) % 4
    y = 3 + X[:, :2] @ [2.0, -1.0] + random.normal(size=60)
    header = ",".join([*(f"x{j}" for j in range(12)), "y", "fold"])
    np.savetxt(data := tmp_path / "rows.csv", np.c_[X, y, folds], delimiter=",", header=header, comments="")
    flags = "--loss squared --intercept --fold-column fold --points 15 --min-ratio 0.001 --tol 1e-11 --threads 1"
    done = launch.hpcopt("path", "--data", data, *flags.split(), "--out", tmp_path / "path.h5", ranks=ranks)
    result = hpcopt.load(tmp_path / "path.h5")
    theirs = LassoCV(alphas=15, eps=1e-3, cv=PredefinedSplit(folds), tol=1e-12).fit(X, y)
    np.testing.assert_allclose(result.datasets["path/l1"], theirs.alphas_)
    np.testing.assert_allclose(result.datasets["path/scores"], theirs.mse_path_, rtol=1e-5)
    np.testing.assert_allclose([*result.coef, result.intercept], [*theirs.coef_, theirs.intercept_], atol=1e-5)
    assert f"the model is at l1 {theirs.alpha_:g}" in done.stdout and 0 < result.attributes["path"]["chosen"] < 14
    (drawn,) = analysis.penalty_path(result)
    assert list(dict.fromkeys(drawn.points["feature"]))[:2] == ["x0", "x1"]
    np.testing.assert_array_equal(drawn.points["coefficient"][15:30], coefficients(result)[:, 1])
    if not ranks:
        assert "Penalty path" in analysis.write_report(result, tmp_path / "report").read_text()


def path_on_ranks(team):
    from mpi4py import MPI

    X, y = make_data(rows=300, features=400, density=0.03)
    options = {"intercept": True, "folds": 3, "metric": "log-loss", "points": 6, "min_ratio": 0.05, **EXACT}
    own = np.array_split(np.arange(300), team.size)[team.rank]
    shared, alone = hpcopt.path(X[own], y[own], comm=MPI.COMM_WORLD, **options), hpcopt.path(X, y, **options)
    for name in ("path/l1", "path/objective", "path/scores", "model/coef"):
        np.testing.assert_allclose(shared.datasets[name], alone.datasets[name], atol=1e-4 if "coef" in name else 1e-6)


def test_ranks_give_the_path_of_one_process():
    launch.on_ranks(path_on_ranks, ranks=2)


def test_a_validation_set_chooses_the_best_auc():
    X, y = make_data(rows=200, features=80)
    result = hpcopt.path(
        X[:100], y[:100], validation=(X[100:], y[100:]), metric="auc", points=12, min_ratio=0.01, threads=1
    )
    expected = [roc_auc_score(y[100:], X[100:] @ coef) for coef in coefficients(result)]
    np.testing.assert_allclose(result.datasets["path/scores"][:, 0], expected)
    np.testing.assert_array_equal(result.coef, coefficients(result)[np.argmax(expected)])


def test_warm_starts_spare_most_passes_and_a_spent_budget_is_told():
    X, y = make_data("squared", rows=100, features=2000, density=0.2)
    path = hpcopt.path(X, y, loss="squared", threads=1).group("path")
    cold = [hpcopt.solve(X, y, loss="squared", l1=l1, threads=1).trace.epochs[-1] for l1 in path["l1"][5::10]]
    assert path["epochs"].mean() < np.mean(cold) / 2
    with pytest.warns(RuntimeWarning, match="of 3 fits stopped short of --tol"):
        assert hpcopt.path(X, y, loss="squared", points=3, max_epochs=1).status == "budget"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"l1_ratio": 0}, "no L2 penalty zeroes a model"),
        ({"l1_ratio": 1.5}, "--l1-ratio is 1.5"),
        ({"l1": 0.1}, "path takes no l1"),
        ({"constraint": "box:1,2"}, "a path starts at zero"),
        ({"folds": 3, "validation": "test.svm"}, "give one"),
        ({"folds": 500}, "cannot make 500 folds"),
        ({"folds": 3, "metric": "auc"}, "cannot judge"),
        ({"solver": "cg"}, "cg does not take an L1 penalty"),
        ({"intercept": True}, "no penalised feature improves"),
    ],
)
def test_bad_options_and_a_constant_target_are_refused(options, cause):
    with pytest.raises(hpcopt.InputError, match=cause):
        hpcopt.path(make_data()[0], np.full(120, 3.3), loss="squared", **options)


def test_an_earlier_result_is_kept(tmp_path):
    (tmp_path / "path.h5").touch()
    with pytest.raises(hpcopt.InputError, match="exists; continue it with --resume, or replace it with --overwrite"):
        hpcopt.path(*make_data(), out=tmp_path / "path.h5")
