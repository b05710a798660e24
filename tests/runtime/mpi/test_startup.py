"""What `doctor` reports, and what a run checks before it writes."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import hpcopt
from tests.support import launch
from tests.support.cluster import PROBLEM, assert_optimal, finishing

slow = pytest.mark.slow
OPEN_MPI_LIBRARY = {"MPI4PY_LIBMPI": "libmpi.so.40"}


def test_doctor_alone_finds_the_launcher_and_times_the_exchange():
    report = launch.hpcopt("doctor").stdout
    assert re.search(r"^MPI +MPICH \d", report, re.MULTILINE)
    assert f"{Path(sys.executable).parent.resolve()}/mpirun -n 2" in report
    latency, bandwidth = re.search(r"latency (\d+) us, bandwidth (\d+) MB/s", report).groups()
    assert int(latency) > 0 and int(bandwidth) > 0


@pytest.mark.parametrize("transport", ["openmpi-tcp", pytest.param("mpich-tcp", marks=slow)])
def test_doctor_on_ranks(transport):
    report = launch.hpcopt("doctor", ranks=3, transport=transport).stdout
    assert "3 on 1 node(s)" in report and report.count("bandwidth") == 1


def test_without_mpi_one_process_runs_and_several_are_refused(tmp_path):
    absent = {"MPI4PY_LIBMPI": str(tmp_path / "absent.so")}
    assert "one process only" in launch.hpcopt("doctor", env=absent).stdout
    assert "`mpich` extra" in launch.refusal(*finishing("run.h5"), ranks=2, env=absent, cwd=tmp_path)
    launch.hpcopt(*finishing("run.h5"), env=absent, cwd=tmp_path)
    assert_optimal(tmp_path / "run.h5")


def test_lone_processes_are_refused_before_writing(tmp_path):
    launch.launcher(2, "openmpi")
    message = launch.refusal(*finishing("run.h5"), ranks=3, env=OPEN_MPI_LIBRARY, cwd=tmp_path)
    assert "started 3 processes (PMI_SIZE), but each is alone in Open MPI" in message
    assert len(message.splitlines()) == 1 and not os.listdir(tmp_path)


def test_mpich_under_open_mpis_launcher_is_refused_before_it_aborts(tmp_path):
    command = [*launch.launcher(2, "openmpi"), "env", "-u", "MPI4PY_LIBMPI", *launch.HPCOPT, *finishing("run.h5")]
    assert "but hpcopt loaded MPICH" in launch.run(command, status=2, cwd=tmp_path).stderr
    assert not os.listdir(tmp_path)


def test_missing_rma_is_reported_with_its_remedy(tmp_path):
    words = ["^sm,pt2pt,ucx" if word == "pt2pt" else word for word in launch.launcher(2, "openmpi-tcp")]
    assert "--mca osc pt2pt" in launch.run([*words, *launch.HPCOPT, "doctor"], status=1).stdout
    done = launch.run([*words, *launch.HPCOPT, *finishing("run.h5")], status=1, cwd=tmp_path)
    assert done.stderr.count("--mca osc pt2pt") == 1 and not os.listdir(tmp_path)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="binding needs two CPUs")
def test_bound_threads_get_advice(tmp_path):
    words = ["hwthread" if word == "none" else word for word in launch.launcher(1, "openmpi")]
    assert "of a node idle" in launch.run([*words, *launch.HPCOPT, "doctor"]).stdout
    done = launch.run([*words, *launch.HPCOPT, *finishing("run.h5", threads=2)], cwd=tmp_path)
    assert "2 threads are bound to 1 CPU(s)" in done.stderr and "--bind-to none" in done.stderr


def test_threads_default_to_the_ranks_share_of_the_cpus():
    cpus = len(os.sched_getaffinity(0))
    assert f"threads   {max(cpus // 2, 1)} a rank" in launch.hpcopt("doctor", ranks=2).stdout
    assert "threads   1 a rank" in launch.hpcopt("doctor", env={"SLURM_JOB_ID": "1", "SLURM_CPUS_ON_NODE": "1"}).stdout


_COMPILE_ONE_KERNEL = """
import sys, numpy
from hpcopt.datasets.sharding import deal
from hpcopt.runtime.mpi.collectives import MpiTeam
team = MpiTeam()
deal.owners(numpy.arange(4), 2)
compiled = team.gather("numba" in sys.modules)
if team.rank == 0:
    print(sum(compiled))
"""


def test_one_rank_of_a_node_compiles_even_if_the_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    env = {"HPCOPT_CACHE_DIR": str(tmp_path / "file/cache"), "TMPDIR": str(tmp_path)}
    assert launch.run([sys.executable, "-c", _COMPILE_ONE_KERNEL], ranks=3, env=env).stdout == "1\n"
    assert list(tmp_path.glob("hpcopt-*/_owners-*.kernel"))
    report = launch.hpcopt("doctor", ranks=1, env=env).stdout
    assert f"file/cache cannot be written, so newly compiled code goes to {tmp_path}/hpcopt-" in report


@slow
def test_a_run_warns_of_an_unwritable_cache_and_goes_on(tmp_path):
    env = {"HPCOPT_CACHE_DIR": "/dev/null/cache", "TMPDIR": str(tmp_path)}
    done = launch.hpcopt("run", *PROBLEM, "--out", "run.h5", ranks=2, env=env, cwd=tmp_path)
    assert done.stderr.count("Set HPCOPT_CACHE_DIR") == 1
    assert hpcopt.load(tmp_path / "run.h5").status == "converged"


def fit_three_rows(team, folder):
    X, y = np.array([[1.0, 2, 0], [0, 1, 3], [2, 0, 1]]), np.array([1.0, -2, 0.5])
    exact = np.linalg.solve(X.T @ X / 3 + np.eye(3), X.T @ y / 3)
    mine = slice(3 if team.rank == 1 else 0)
    for solver, topology in [("saga", "tree"), ("saga", "cyclic"), ("dual-cd", "tree"), ("auto", "tree")]:
        options = {"solver": solver, "topology": topology, "out": f"{folder}/{solver}-{topology}.h5", "resume": True}
        options |= {"comm": team.comm, "loss": "squared", "l2": 1.0, "threads": 1}
        hpcopt.solve(X[mine], y[mine], tol=0, max_epochs=1, **options)
        result = hpcopt.solve(X[mine], y[mine], tol=1e-10, **options)
        assert result.status == "converged" and 0 in result.datasets["ranks/rows"]
        np.testing.assert_allclose(result.coef, exact, atol=1e-4)


def test_more_ranks_than_rows_checkpoint_resume_and_converge(tmp_path):
    launch.on_ranks(fit_three_rows, str(tmp_path), ranks=4)
