"""Small seeded problems, their objective in plain NumPy, and their optimum by CVXPY."""

import warnings

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

import hpcopt
from hpcopt.datasets.generate import generate_text


def make_data(loss="logistic", rows=120, features=15, density=0.4, seed=0):
    """Return (X, y) that suit the loss. Every feature occurs, and the classes overlap."""
    rng = np.random.default_rng(seed)
    if loss == "portfolio":
        return scipy.sparse.csr_matrix(np.exp(0.1 * rng.standard_normal((rows, features)))), None
    held = rng.random((rows, features)) < density * 2 * np.linspace(0.9, 0.1, features)[rng.permutation(features)]
    held[rng.integers(rows, size=features), np.arange(features)] = True
    X = scipy.sparse.csr_matrix(held * (0.3 + rng.standard_normal((rows, features))) / np.sqrt(density * features))
    scores = X @ rng.standard_normal((features, 3)) * 1.5 + 0.4 + rng.standard_normal((rows, 3))
    if loss == "multinomial":
        return X, scores.argmax(axis=1).astype(float)
    return X, scores[:, 0] if loss in ("squared", "huber") else np.where(scores[:, 0] > 0, 1.0, -1.0)


def text_rows(rows, features, length):
    shard = generate_text(rows, features, length)
    return scipy.sparse.csr_matrix((shard.values, shard.indices.view(np.int32), shard.indptr)), shard.labels


def one_hot(rows=40_000, levels=(2, 3, 5, 7, 12, 24, 30, 200)):
    """Return rows sorted by their columns, of which each is half a copy of the one before, and labels."""
    rng = np.random.default_rng(0)
    draws = np.cumsum(rng.random((rows, len(levels))) * (rng.random((rows, len(levels))) < 0.5), axis=1) % 1
    codes = (draws * levels).astype(int) + np.cumsum([0, *levels[:-1]])
    codes = codes[np.lexsort(codes.T)]
    X = scipy.sparse.csr_matrix((np.ones(codes.size), codes.ravel(), np.arange(rows + 1) * len(levels)))
    return X, np.sign(X @ rng.standard_normal(X.shape[1]) / 2 + rng.logistic(size=rows))


def click_log(rows, levels=(3, 7, 20, 60, 300, 2000, 4000, 30_000)):
    """Return one-hot rows with Zipf's counts, and labels. Each column has a coarser one, and one has three twins."""
    rng, columns = np.random.default_rng(0), []
    for size in levels:
        shares = np.cumsum(np.arange(1, size + 1) ** -0.8)
        codes = np.searchsorted(shares / shares[-1], rng.random(rows))
        columns += [codes, rng.integers(size // 5 + 2, size=size)[codes], *[codes] * 3 * (size == levels[-3])]
    codes = np.column_stack([np.unique(column, return_inverse=True)[1] for column in columns])
    codes += np.cumsum([0, *codes.max(axis=0)[:-1] + 1])
    X = scipy.sparse.csr_matrix((np.ones(codes.size), codes.ravel(), np.arange(rows + 1) * len(columns)))
    return X, np.sign(X @ rng.standard_normal(X.shape[1]) / 3 + rng.logistic(size=rows))


def row_losses(loss, y, margins):
    if loss == "multinomial":
        return logsumexp(margins, axis=1) - margins[np.arange(len(y)), np.unique(y, return_inverse=True)[1]]
    if loss == "portfolio":
        return -np.log(margins)
    if loss in ("squared", "huber"):
        size = np.abs(margins - y)
        return np.where((size <= 1) | (loss == "squared"), size**2 / 2, size - 0.5)
    signed = np.where(y == np.max(y), margins, -margins)
    return (
        np.logaddexp(0, -signed) if loss == "logistic" else np.maximum(0, 1 - signed) ** (1 if loss == "hinge" else 2)
    )


def objective(X, y, coef, offset=0.0, *, loss="logistic", l1=0.0, l2=0.0, sample_weight=None, **_):
    mean = np.average(row_losses(loss, y, X @ coef + offset), weights=sample_weight)
    return mean + l1 * np.abs(coef).sum() + l2 / 2 * (coef**2).sum()


def is_feasible(coef, constraint, slack=1e-9):
    kind, _, rest = (constraint or "").partition(":")
    numbers = [float(word) for word in rest.split(",") if word]
    if kind.endswith("ball"):
        return np.linalg.norm(coef.ravel(), int(kind[1])) <= numbers[0] * (1 + slack)
    if kind == "box":
        return numbers[0] <= coef.min() and coef.max() <= numbers[1]
    return not kind or (coef.min() >= 0 and (kind == "nonnegative" or abs(coef.sum() - 1) <= slack))


def cvxpy_optimum(X, y, *, loss="logistic", l1=0.0, l2=0.0, constraint=None, intercept=False, sample_weight=None):
    """Return the minimum, good to about 1e-8. Pass l2 explicitly: here it has no default of 1/n."""
    import cvxpy as cp

    rows, classes = X.shape[0], len(np.unique(y)) if loss == "multinomial" else 1
    w = cp.Variable((X.shape[1], classes))
    m = X @ w + (np.ones((rows, 1)) @ cp.Variable((1, classes)) if intercept else 0)
    if loss == "multinomial":
        losses = cp.log_sum_exp(m, axis=1) - cp.sum(cp.multiply(m, y[:, None] == np.unique(y)), axis=1)
    elif loss == "portfolio":
        losses, constraint = -cp.log(m[:, 0]), "simplex"
    elif loss in ("squared", "huber"):
        losses = (cp.square if loss == "squared" else cp.huber)(m[:, 0] - y) / 2
    else:
        signed = cp.multiply(np.where(y == y.max(), 1.0, -1.0), m[:, 0])
        losses = {"logistic": cp.logistic(-signed), "hinge": cp.pos(1 - signed)}.get(
            loss, cp.square(cp.pos(1 - signed))
        )
    shares = np.ones(rows) if sample_weight is None else sample_weight
    total = losses @ (shares / shares.sum()) + l1 * cp.sum(cp.abs(w)) + l2 / 2 * cp.sum_squares(w)
    kind, _, rest = (constraint or "").partition(":")
    low, high = ([float(word) for word in rest.split(",") if word] * 2 or [0, 0])[:2]
    limits = {
        "": [],
        "l2-ball": [cp.norm(w, "fro") <= high],
        "l1-ball": [cp.sum(cp.abs(w)) <= high],
        "box": [w >= low, w <= high],
        "nonnegative": [w >= 0],
        "simplex": [w >= 0, cp.sum(w) == 1],
    }[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Minimize(total), limits)
        return problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def quiet_solve(X, y, **options):
    """Solve on one thread unless told otherwise, without the warning of a spent budget."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return hpcopt.solve(X, y, **{"threads": 1, **options})


def assert_certified(result, X, y, optimum, within, **problem):
    """The stored objective is the model's, the model is feasible and near the optimum, and no gap is too small."""
    assert np.isclose(objective(X, y, result.coef, result.intercept, **problem), result.objective, rtol=1e-10)
    assert is_feasible(result.coef, problem.get("constraint"))
    slack = 2e-8 * abs(optimum) + 2e-9 * (abs(optimum) < 0.01)
    assert -slack <= result.objective - optimum <= within * abs(optimum) + slack
    assert np.all(result.trace.gap >= result.trace.objective - optimum - slack)
