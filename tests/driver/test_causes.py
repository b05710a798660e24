"""A run that cannot reach its certificate ends soon, and says what in the data is in the way."""

import numpy as np
import pandas as pd
import pytest

import hpcopt
from tests.support import launch
from tests.support.problems import quiet_solve


def sample(rows=200, features=3):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, features))
    return X, X[:, :3] @ [1.0, -2.0, 0.5] + rng.standard_normal(rows)


def times(rows=200):
    return (1.7e9 + np.arange(rows)) * (np.arange(rows) % 20 > 0)


def reason(X, y, within, **options):
    result = quiet_solve(X, y, **{"loss": "squared", "intercept": True, **options})
    assert result.status != "converged" and result.trace.epochs[-1] < within
    return result.attributes["stop_reason"]


@pytest.mark.parametrize("solver", ["lbfgs", "fista", "newton"])
def test_huber_on_millions_is_named(solver):
    X, y = sample(100, 300)
    assert "Huber's threshold is tiny" in reason(X, 1e6 * y, 1000, loss="huber", l1=0.01, solver=solver)


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
def test_huber_on_millions_of_few_features_gets_the_time_that_it_needs(solver):
    X, y = sample(200, 5)
    assert quiet_solve(X, 1e6 * y, loss="huber", l2=1e-9, intercept=True, solver=solver).status == "converged"


def test_a_tiny_penalty_on_wide_counts_is_named():
    X, y = sample(20, 60)
    counts = 1e9 * np.round(np.exp(y / 3))
    assert "--l1 is tiny beside the labels" in reason(X, counts, 100, loss="poisson", l1=0.01, max_epochs=20)


@pytest.mark.parametrize("solver", ["saga", "fista", "dual-cd"])
def test_a_column_of_times_with_zeros_is_named(solver):
    X, y = sample()
    said = reason(np.c_[X, times()], y, 2000, l2=0.01, solver=solver)
    assert "feature 3 (from 0) has a large offset" in said and "missing in 10 row(s)" in said


def test_a_column_of_times_that_its_flag_cancels_is_solved_or_named_as_in_its_frame():
    X, y = sample()
    frame = pd.DataFrame({"a": X[:, 0], "sent": times(), "unsent": 1.0 * (times() == 0)})
    y = y + np.arange(200) / 50
    assert "column 'sent' has a large offset" in reason(frame, y, 1500, l2=0, solver="fista")
    centred = np.c_[frame - np.outer(times() > 0, [0, 1.7e9, 0]), np.ones(200)]
    result = quiet_solve(frame, y, loss="squared", intercept=True, l2=0)
    assert result.status == "converged"
    assert abs(result.objective - np.linalg.lstsq(centred, y, rcond=None)[1][0] / 400) <= result.gap < 1e-6


def test_a_large_column_is_named_and_an_ordinary_one_is_not():
    X, y = sample()
    assert "feature 1 (from 0) is 1e+08 times as large" in reason(X * [1, 1e8, 1], y, 500, l2=0.01, solver="fista")
    said = reason(np.c_[X, times() / 1.7e9], y, 5, l2=0.01, solver="fista", max_epochs=3)
    assert said == "--max-epochs 3 was spent"


@pytest.mark.slow
def test_ranks_agree_on_the_column_of_a_file_with_empty_cells(tmp_path):
    X, y = sample()
    pd.DataFrame({"y": y, "a": X[:, 0], "sent": np.where(times(), times(), np.nan)}).to_csv(
        tmp_path / "d.csv", index=False
    )
    job = "run --data d.csv --label-column y --loss squared --intercept --threads 1 --out r.h5"
    launch.hpcopt(*job.split(), "--solver", "fista", ranks=3, cwd=tmp_path)
    assert "column 'sent' has a large offset" in hpcopt.load(tmp_path / "r.h5").attributes["stop_reason"]
