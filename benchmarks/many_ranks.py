"""Epochs, bytes and memory against the number of real ranks. They mean the same on any number of cores.

    python -m benchmarks.many_ranks [epochs] [weak] [counters] [memory]

The problem is L2 logistic regression with l2 = 1/n, by `auto`, to a certified 1e-6, from a converted file.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np

import hpcopt
from benchmarks.cases import available, load
from benchmarks.estimate import estimate
from benchmarks.memory import convert
from hpcopt.results.result import Result
from tests.support.launch import HPCOPT, TCP, launcher, run

_RANKS, _TEXT = (1, 2, 8, 64), ("imdb", "news20")


def words(data: Path, *flags: object) -> list[object]:
    common = ["--tol", 1e-6, "--threads", 1, "--quiet", "--overwrite", "--out", data.with_name("run.h5")]
    return [*HPCOPT, "run", "--data", data, *common, *flags]


def solve(data: Path, ranks: int, *flags: object) -> Result:
    run(words(data, *flags), ranks=ranks, timeout=1800)
    return hpcopt.load(data.with_name("run.h5"))


def bytes_of(result: Result) -> np.ndarray:
    return result.datasets["ranks/bytes_sent"] + result.datasets["ranks/collective_bytes"]


def epochs(folder: Path) -> None:
    columns = "data | ranks | by | epochs | all bytes over the matrix's | busiest rank over the mean"
    print(f"| {columns} | exchange over its formula |\n" + "|---" * 7 + "|")
    sets = [(name, "") for name in available(("imdb", "news20", "a9a", "flights", "w8a", "clicks"))]
    for name, order in [*sets, *((name, ", sorted by label") for name in available(("imdb",)))]:
        X, y = load(name)
        rows = np.argsort(y, kind="stable") if order else np.arange(y.size)
        data = convert(X[rows], y[rows], folder / "data.h5")
        for ranks, solver in [(1, "lbfgs"), *((ranks, "auto") for ranks in _RANKS)]:
            result = solve(data, ranks, "--solver", solver)
            assert result.status == "converged"
            sent, by = bytes_of(result), ", ".join(result.attributes["solvers_run"])
            spent, traffic = result.trace.epochs[-1], " | | "
            if ranks > 1:
                counts = np.bincount(X.indices)
                formula = estimate(counts[counts > 0], y.size, ranks).traffic * spent
                checked = f"{result.datasets['ranks/bytes_sent'].mean() / formula:.2f}" * (name in _TEXT)
                traffic = f"{sent.sum() / (12 * X.nnz):.2f} | {sent.max() / sent.mean():.2f} | {checked}"
            print(f"| {name}{order} | {ranks} | {by} | {spent:g} | {traffic} |", flush=True)


def weak(folder: Path) -> None:
    """Weaker penalties on one-hot rows, where `dual-cd` is accelerated."""
    print("\n| flights | l2·n, l1·n | epochs on 1, 2, 8 ranks | `lbfgs`'s, or `working-set`'s |\n|---|---|---|---|")
    penalties = ((1, 0), (0.1, 0), (0.01, 0), (1, 1), (0, 1))
    for name in available(("flights",)):
        X, y = load(name)
        data = convert(X, y, folder / "data.h5")
        for loss, (l2, l1) in itertools.product(("logistic", "squared"), penalties):
            problem = ("--loss", loss, "--l2", l2 / y.size, "--l1", l1 / y.size)
            results = [solve(data, ranks, *problem) for ranks in _RANKS[:3]]
            results.append(solve(data, 1, *problem, "--solver", "working-set" if l1 else "lbfgs"))
            assert all(result.status == "converged" for result in results)
            *spent, otherwise = (f"{result.trace.epochs[-1]:.0f}" for result in results)
            print(f"| {loss} | {l2}, {l1} | {', '.join(spent)} | {otherwise} |", flush=True)


def counters(folder: Path) -> None:
    """Nothing else uses the loopback interface of a new network namespace."""
    print("\n| ranks over TCP | counted, MB | on the loopback interface, MB |\n|---|---|---|")
    data = convert(*load([*available(("imdb",)), "tall"][0]), folder / "data.h5")
    for ranks in (2, 8):
        script = 'ip link set lo up && "$@" && grep lo: /proc/net/dev'
        line = run(
            ["unshare", "-n", "sh", "-c", script, "sh", "env", *TCP.split(), *launcher(ranks), *words(data)]
        ).stdout
        counted = bytes_of(hpcopt.load(folder / "run.h5")).sum()
        print(f"| {ranks} | {counted / 1e6:.1f} | {int(line.split(':')[1].split()[0]) / 1e6:.1f} |", flush=True)


def memory(folder: Path) -> None:
    """The interpreter's share is the peak of the same command on a small corner of the data."""
    columns = "ranks | largest rank's peak on wide, MiB | the interpreter's | the rest | over a lone rank's"
    print(f"\n| {columns} | the rest by formula |\n" + "|---" * 6 + "|")
    X, y = load("wide")
    small, large = convert(X[:2000, :20_000], y[:2000], folder / "small.h5"), convert(X, y, folder / "large.h5")
    alone, counts = 0.0, np.bincount(X.indices)
    for ranks in (1, 4, 16):
        solve(large, ranks)  # compiles, which takes memory
        peak, base = (solve(data, ranks).datasets["ranks/peak_memory_bytes"].max() / 2**20 for data in (large, small))
        alone = alone or peak - base
        formula = f"{estimate(counts[counts > 0], y.size, ranks).memory / 2**20:.0f}" if ranks > 1 else ""
        cells = f"{peak:.0f} | {base:.0f} | {peak - base:.0f} | {(peak - base) / alone:.2f} | {formula}"
        print(f"| {ranks} | {cells} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ("epochs", "weak", "counters", "memory"):
            {"epochs": epochs, "weak": weak, "counters": counters, "memory": memory}[part](Path(scratch))
