"""From a text file to a saved model, as whole processes, beside LIBLINEAR's and Vowpal Wabbit's own programs."""

import lzma
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hpcopt
from benchmarks.cases import PUBLIC, Case, available, public_file

_TIME_LIMIT = "600"


def timed(command: list[object], repeats: int = 1) -> tuple[float, float]:
    """Return the least seconds, and the peak memory in MB."""
    runs = []
    for _ in range(repeats):
        with tempfile.NamedTemporaryFile("r") as report:
            # A small parent of its own, because a child's peak memory starts at its parent's.
            words = ["/usr/bin/time", "-f", "%M", "-o", report.name, "timeout", _TIME_LIMIT, *map(str, command)]
            began = time.perf_counter()
            subprocess.run(words, check=True, capture_output=True)
            runs.append((time.perf_counter() - began, int(report.read()) * 1024 / 1e6))
    return min(runs)


def write_text(case: Case, path: Path) -> None:
    if case.data in PUBLIC:
        with lzma.open(public_file(case.data)) as packed, open(path, "wb") as plain:
            shutil.copyfileobj(packed, plain)
        return
    X = case.X
    with open(path, "w") as file:
        for label, first, last in zip(case.y, X.indptr[:-1], X.indptr[1:], strict=True):
            pairs = np.column_stack([X.indices[first:last] + 1, X.data[first:last]]).ravel().tolist()
            file.write(("%d" + " %d:%.8g" * (last - first) + "\n") % (label, *pairs))


def liblinear(case: Case, path: Path, model: Path) -> tuple[float, str]:
    """Return the least time of its primal and dual solvers, each at the loosest tolerance that reaches the accuracy."""
    best = (np.inf, "")
    for solver, tolerances in (("7", (0.3, 0.1, 0.03, 0.01, 1e-3)), ("0", (1e-3, 3e-4, 1e-4, 1e-5))):
        for tolerance in tolerances:
            command = ["liblinear-train", "-q", "-s", solver, "-e", tolerance, path, model]
            seconds = timed(command)[0]
            head, _, weights = model.read_text().partition("\nw\n")
            coef = np.array(weights.split(), float) * float(head.partition("label ")[2].split()[0])
            if seconds > best[0]:
                break
            if case.suboptimality(np.pad(coef, (0, case.X.shape[1] - coef.size))) <= case.accuracy:
                best = min(seconds, timed(command, 2 if seconds < 3 else 1)[0]), f"-s {solver} -e {tolerance}"
                break
    return best


def vowpal_wabbit(path: Path, folder: Path) -> float:
    """One pass of its default learner, which is its fastest way to any model, though far from the accuracy."""
    with open(path) as rows, open(folder / "data.vw", "w") as file:
        file.writelines(row.replace(" ", " | ", 1) for row in rows)
    flags = ["-d", folder / "data.vw", "--loss_function", "logistic", "-b", 22, "--quiet", "-f", folder / "vw.model"]
    return timed([sys.executable, "-m", "vowpalwabbit", *flags], 2)[0]


def main() -> None:
    print("| data | text, MB | hpcopt, s | LIBLINEAR, s | lead | Vowpal Wabbit, one pass, s | lead | memory / matrix |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path, out = folder / "data.svm", folder / "run.h5"
        train = [sys.executable, "-m", "hpcopt", "run", "--data", path, "--out", out, "--overwrite", "--quiet"]
        path.write_text("1 1:1\n-1 2:1\n")
        interpreter = timed([*train, "--solver", "dual-cd"], 2)[1]
        for data in sys.argv[1:] or available(("imdb", "news20", "tall", "wide")):
            case = Case(data, "logistic")
            write_text(case, path)
            ours, memory = timed([*train, "--tol", case.tol], 4)
            coef = hpcopt.load(out).coef
            assert case.suboptimality(np.pad(coef, (0, case.X.shape[1] - coef.size))) <= case.accuracy
            theirs, setting = liblinear(case, path, folder / "liblinear.model")
            wabbit = vowpal_wabbit(path, folder)
            matrix = (12 * case.X.nnz + 8 * case.n) / 1e6
            print(
                f"| {data} | {os.path.getsize(path) / 1e6:.0f} | {ours:.3g} "
                f"| {theirs:.3g} ({setting}) | {theirs / ours:.2f} "
                f"| {wabbit:.3g} | {wabbit / ours:.2f} | {(memory - interpreter) / matrix:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
