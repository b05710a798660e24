"""Records and live writes cost passes and seconds, so a run makes no more than its file needs."""

import itertools
from types import SimpleNamespace

import pytest

from hpcopt.results.output import Output
from tests.support.problems import quiet_solve, text_rows


@pytest.mark.parametrize(
    ("solver", "watched", "epochs"),
    [("dual-cd", False, [0, 32, 33]), ("dual-cd", True, [0, 2, 8, 32]), ("lbfgs", True, [1, 2, 4, 8])],
)
def test_early_records_thin_out_with_their_cost(solver, watched, epochs, tmp_path):
    X, y = text_rows(2000, 500, 20)
    out = str(tmp_path / "run.h5") if watched else None
    result = quiet_solve(X, y, solver=solver, loss="squared", l2=1e-7, tol=1e-14, max_epochs=33, threads=1, out=out)
    assert result.trace.epochs[:4].tolist() == epochs


@pytest.mark.parametrize(("features", "live"), [(500, True), (5_000_000, False)])
def test_a_wide_model_is_written_live_only_once_the_run_can_afford_it(features, live, tmp_path, monkeypatch):
    """The run's clock gains a second whenever it is read."""
    statuses, write = [], Output.write
    monkeypatch.setattr(Output, "write", lambda *given: statuses.append(given[1].status) or write(*given))
    monkeypatch.setattr("hpcopt.driver.fit.time", SimpleNamespace(monotonic=itertools.count().__next__))
    X, y = text_rows(2000, 500, 20)
    X.resize(2000, features)
    quiet_solve(X, y, solver="lbfgs", max_epochs=3, out=str(tmp_path / "run.h5"))
    assert ("running" in statuses) == live
