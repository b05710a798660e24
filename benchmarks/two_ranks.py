"""Two ranks of one thread against one, and against `lbfgs` on the same two: python -m benchmarks.two_ranks [SET...]

The problem is L2 logistic regression with l2 = 1/n, to a certified 1e-6, from rows in memory. Set-up is included.
The last table has an L1 penalty instead, 1/50 of the one that zeroes the model.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse

import hpcopt
from benchmarks.cases import available, load
from benchmarks.scaling import speed_up
from hpcopt.team import share
from tests.support.launch import run

_ROUNDS = 7
_BURST_SECONDS = 0.02
# Stops the process that started it for half of the time, until that one ends.
_HINDER = f"""
import os, signal, time
rank = os.getppid()
while os.getppid() == rank:
    for wish in (signal.SIGSTOP, signal.SIGCONT):
        os.kill(rank, wish)
        time.sleep({_BURST_SECONDS})
"""


def on_this_rank(folder: str, hindered: str, *solvers: str) -> None:
    """Print the seconds and the epochs of each solver."""
    from mpi4py import MPI

    comm, X, y = MPI.COMM_WORLD, scipy.sparse.load_npz(f"{folder}/X.npz"), np.load(f"{folder}/y.npy")
    rows = slice(*share(len(y), comm.rank, comm.size))
    X, y, penalty = X[rows], y[rows], json.loads(Path(folder, "penalty.json").read_text())
    for solver in solvers:  # loads the compiled code, some of which only later epochs use
        hpcopt.solve(X, y, comm=comm, threads=1, solver=solver, tol=0, max_epochs=6, **penalty)
    if hindered == "True" and comm.rank == 1:
        subprocess.Popen([sys.executable, "-c", _HINDER], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    timings = []
    for solver in solvers:
        comm.Barrier()
        began = time.perf_counter()
        result = hpcopt.solve(X, y, comm=comm, threads=1, solver=solver, tol=1e-6, **penalty)
        timings.append((time.perf_counter() - began, result.trace.epochs[-1]))
        assert result.status == "converged"
    if comm.rank == 0:
        print(json.dumps(timings))


@contextmanager
def saved(name: str, l1: bool = False) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        X, y = load(name)
        scipy.sparse.save_npz(f"{folder}/X.npz", X, compressed=False)
        np.save(f"{folder}/y.npy", y)
        penalty = {"l1": np.abs(X.T @ y).max() / len(y) / 100, "l2": 0} if l1 else {}
        Path(folder, "penalty.json").write_text(json.dumps(penalty))
        yield folder


def launch(folder: str, ranks: int, link: str, *solvers: str, hindered: bool = False) -> np.ndarray:
    command = [sys.executable, "-m", "benchmarks.two_ranks", "rank", folder, hindered, *solvers]
    if link == "slow":
        script, mpirun = Path(__file__).with_name("slow-link"), Path(sys.executable).with_name("mpirun")
        return np.array(json.loads(run(["unshare", "-n", "bash", script, mpirun, *command], timeout=1800).stdout))
    return np.array(json.loads(run(command, ranks=ranks, transport=link, timeout=900).stdout))


def against_one_rank(names: list[str], l1: bool = False) -> None:
    print("\n| data | 1 rank, s | epochs on 1, 2 | speed-up on 2 | over TCP |\n" + "|---" * 5 + "|")
    for name in names:
        with saved(name, l1) as folder:
            ways = ((1, "mpich"), (2, "mpich"), (2, "mpich-tcp"))
            timings = np.array([[launch(folder, *way, "auto")[0] for way in ways] for _ in range(3 if l1 else _ROUNDS)])
        (alone, two, tcp), epochs = timings[:, :, 0].T, np.median(timings[:, :2, 1], axis=0)
        cells = (
            f"{np.median(alone):.3g} | {epochs[0]:g}, {epochs[1]:g} | {speed_up(alone, two)} | {speed_up(alone, tcp)}"
        )
        print(f"| {name} | {cells} |", flush=True)


def against_lbfgs(names: list[str]) -> None:
    print("\n| data | `lbfgs`'s time over `auto`'s | one rank hindered | over a slow link |\n" + "|---" * 4 + "|")
    for name in names:
        with saved(name) as folder:
            cells = []
            for link, hindered in (("mpich", False), ("mpich", True), ("slow", False)):
                timings = [launch(folder, 2, link, "lbfgs", "auto", hindered=hindered)[:, 0] for _ in range(3)]
                cells.append(speed_up(*np.transpose(timings)))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    os.environ["PYTHONWARNINGS"] = "ignore"
    if sys.argv[1:2] == ["rank"]:
        on_this_rank(*sys.argv[2:])
    else:
        against_one_rank(names := sys.argv[1:] or available(("tall", "wide", "flights", "clicks")))
        against_lbfgs(names)
        against_one_rank(names, l1=True)
