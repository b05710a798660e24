"""The numbers of features that are mostly rare, against NumPy and scikit-learn."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Ridge

from hpcopt.team import Team, share
from tests.support.launch import on_ranks
from tests.support.problems import quiet_solve
from tests.support.stepping import started_solver

ROWS = 3000


def rare_words(spacing):
    rng = np.random.default_rng(0)
    words = rng.permutation(900_000)[(900_000 * rng.random((ROWS, 200)) ** 2).astype(int)] * spacing
    X = scipy.sparse.csr_matrix((rng.random(words.size) / 8, words.ravel(), 200 * np.arange(ROWS + 1)))
    X.sum_duplicates()
    return X, rng.standard_normal(ROWS)


@pytest.mark.parametrize(("threads", "spacing"), [(1, 1), (3, 1), (2, 9)])
def test_equally_rare_features_stand_as_the_rows_meet_them(threads, spacing):
    X, y = rare_words(spacing)
    design = started_solver(X, y, Team(threads), solver="dual-cd", loss="squared", intercept=True).design
    ids, firsts, counts = np.unique(X.indices, return_index=True, return_counts=True)
    order = np.lexsort((firsts, -counts))
    assert np.array_equal(design.feature_ids, ids[order]) and np.array_equal(design.counts[1:], counts[order])


def check_ranks(team, spacing):
    X, y = rare_words(spacing)
    rows = slice(*share(ROWS, team.rank, team.size))
    layout = started_solver(X[rows], y[rows], team, solver="dual-cd", loss="squared", intercept=True).design.layout
    assert np.array_equal(layout.counts[1:], np.bincount(X.indices)[layout.ids])
    met = X[rows].indices[np.sort(np.unique(X[rows].indices, return_index=True)[1])]
    last = layout.ids[-50_000:]
    assert np.array_equal(last, met[np.isin(met, last)])
    result = quiet_solve(X[rows], y[rows], comm=team.comm, loss="squared", intercept=True, tol=1e-12)
    used = np.unique(X.indices)
    peer = Ridge(tol=1e-12).fit(X[:, used], y)
    np.testing.assert_allclose(result.coef[used], peer.coef_, atol=1e-5)


@pytest.mark.parametrize("spacing", [1, 9])
def test_a_rank_orders_those_that_it_alone_holds_and_the_model_is_the_same(spacing):
    on_ranks(check_ranks, spacing, ranks=2)


@pytest.mark.parametrize("rows", [255, 256, 511])
def test_a_wide_model_counts_its_frequent_features_past_a_byte(rows):
    X, y = rare_words(1)
    X = scipy.sparse.hstack([X, np.arange(ROWS)[:, None] < [rows, ROWS]], "csr")
    design = started_solver(X, y, Team(1), solver="dual-cd", loss="squared").design
    ids, firsts, counts = np.unique(X.indices, return_index=True, return_counts=True)
    order = np.lexsort((firsts, -counts))
    assert np.array_equal(design.feature_ids, ids[order]) and np.array_equal(design.counts, counts[order])
