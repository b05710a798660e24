"""What every solver gets from the runtime: threads, ranks, true certificates, checkpoints and clear refusals."""

import subprocess
import sys

import pytest

import hpcopt
from hpcopt.solvers.catalog import SOLVERS, solver_names
from hpcopt.team import share
from tests.support.launch import ROOT, on_ranks
from tests.support.problems import assert_certified, cvxpy_optimum, make_data, quiet_solve

LINEAR = {spec.name: spec for spec in SOLVERS if spec.problem == "linear"}


def richest_problem(spec):
    """Return a problem that uses as much as the solver says it takes."""
    constraint = None if None in spec.constraints else spec.constraints[0]
    return {
        "loss": "logistic" if "logistic" in spec.losses else spec.losses[0],
        "l1": 0.003 if spec.l1 else 0.0,
        "l2": 0.0 if spec.l2 == "no" else 0.02,
        "constraint": constraint,
        "intercept": spec.intercept,
    }


def case(name):
    problem = richest_problem(LINEAR[name])
    return problem, *make_data(problem["loss"], rows=240)


def check_near_optimum(name, optimum, rows=slice(None), **how):
    problem, X, y = case(name)
    epochs = max(LINEAR[name].max_epochs, 100)
    result = quiet_solve(X[rows], y[rows], solver=name, tol=1e-6, max_epochs=min(epochs, 2000), **problem, **how)
    assert result.solver == name
    assert_certified(result, X, y, optimum, 1e-6 if result.status == "converged" else 0.02, **problem)


def optimum_of(name):
    problem, X, y = case(name)
    return float(cvxpy_optimum(X, y, **problem))


@pytest.mark.parametrize("name", LINEAR)
def test_every_solver_nears_the_optimum_on_threads(name):
    check_near_optimum(name, optimum_of(name), threads=2 if LINEAR[name].threads else 1)


def all_on_ranks(team, optima):
    for number, (name, optimum) in enumerate(optima.items()):
        rows = slice(*share(240, team.rank, team.size))
        check_near_optimum(name, optimum, rows, comm=team.comm, topology=("tree", "cyclic")[number % 2])


def test_every_solver_nears_the_optimum_on_ranks():
    on_ranks(
        all_on_ranks, {name: optimum_of(name) for name, spec in LINEAR.items() if spec.ranks}, ranks=3, timeout=290
    )


@pytest.mark.parametrize("name", LINEAR)
def test_a_resumed_run_equals_an_uninterrupted_one(name, tmp_path, monkeypatch):
    """The run is interrupted between every two pieces of its work."""
    from hpcopt.driver.descent import Descent

    problem, X, y = case(name)
    options = {"solver": name, "tol": 0, "max_epochs": 30 if name == "multipliers" else 7, "seed": 3, **problem}
    whole = quiet_solve(X, y, out=tmp_path / "whole.h5", **options)

    def step_then_signal(descent, step=Descent.step):
        import signal

        step(descent)
        signal.raise_signal(signal.SIGUSR1)

    monkeypatch.setattr(Descent, "step", step_then_signal)
    pieces = [quiet_solve(X, y, out=tmp_path / "pieces.h5", resume=True, **options)]
    while pieces[-1].status == "interrupted":
        pieces.append(quiet_solve(X, y, out=tmp_path / "pieces.h5", resume=True, **options))
    assert len(pieces) > 1
    assert pieces[-1].coef.tobytes() == whole.coef.tobytes()
    assert (pieces[-1].intercept, pieces[-1].trace.epochs[-1]) == (whole.intercept, whole.trace.epochs[-1])


@pytest.mark.parametrize(
    ("options", "cause", "fitting"),
    [
        ({"solver": "saga", "loss": "hinge"}, "saga does not take the hinge loss", "dual-cd"),
        ({"solver": "dual-cd", "l2": 0}, "dual-cd needs an L2 penalty", "saga"),
        ({"solver": "dual-cd", "l1": 0.1, "loss": "hinge"}, "or L1 with a smooth loss", "multipliers"),
        ({"solver": "lbfgs", "constraint": "simplex"}, "does not take the simplex constraint", "hedgehog"),
        ({"solver": "lbfgs", "step": 1.0}, "lbfgs does not take --step", "saga"),
        ({"step": 1.0}, "auto does not take --step", "hogwild"),
        ({"solver": "sga"}, "Did you mean 'saga'", "lbfgs"),
    ],
)
def test_a_mismatch_names_its_cause_and_the_solvers_that_fit(options, cause, fitting):
    with pytest.raises(hpcopt.InputError, match=f"{cause}.*{fitting}"):
        hpcopt.solve(*make_data(), **options)


def test_a_run_imports_only_the_solver_and_the_loss_that_it_uses():
    code = (
        "import sys, numpy, hpcopt\n"
        "hpcopt.solve(numpy.eye(4), [0, 1, 0, 1], solver='saga', threads=1)\n"
        "print(*sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, timeout=200, check=True
    )
    modules = set(done.stdout.split())
    assert {name for name in modules if name.startswith("hpcopt.problems.losses.")} == {
        "hpcopt.problems.losses.logistic"
    }
    assert {spec.name for spec in SOLVERS if f"hpcopt.solvers.{spec.where.split(':')[0]}" in modules} == {"saga"}
    assert not modules & {"mpi4py", "h5py", "matplotlib", "sklearn"}
    assert "saga" in solver_names()
