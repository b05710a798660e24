"""From a text file to a saved model, as whole processes, beside LIBLINEAR's and Vowpal Wabbit's own programs."""

import bisect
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
# An installed package has its bytecode, so a checkout must be allowed to write it.
_ENVIRONMENT = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}


def timed(command: list[object], repeats: int = 1) -> tuple[float, float]:
    """Return the least seconds, and the peak memory in MB."""
    runs = []
    for _ in range(repeats):
        with tempfile.NamedTemporaryFile("r") as report:
            # A small parent of its own, because a child's peak memory starts at its parent's.
            words = ["/usr/bin/time", "-f", "%M", "-o", report.name, "timeout", _TIME_LIMIT, *map(str, command)]
            began = time.perf_counter()
            subprocess.run(words, check=True, capture_output=True, env=_ENVIRONMENT)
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


def suboptimality(case: Case, coef: np.ndarray) -> float:
    return case.suboptimality(np.pad(coef, (0, case.X.shape[1] - coef.size)))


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
            if suboptimality(case, coef) <= case.accuracy:
                best = min(seconds, timed(command, 2 if seconds < 3 else 1)[0]), f"-s {solver} -e {tolerance}"
                break
    return best


def vowpal_wabbit(case: Case, path: Path, folder: Path) -> tuple[float, str, float, float]:
    """Return the time of its BFGS at the accuracy, with the passes; then one default pass's time and suboptimality."""
    data, model, readable = (folder / f"vw.{kind}" for kind in ("data", "model", "text"))
    with open(path) as rows, open(data, "w") as file:
        file.writelines(row.replace(" ", " | ", 1) for row in rows)
    # Whole numbers are not hashed, so with enough bits no two features collide.
    command = [sys.executable, "-m", "vowpalwabbit", "-d", data, "--loss_function", "logistic", "--noconstant"]
    command += ["-b", case.X.shape[1].bit_length(), "--quiet", "--predict_only_model", "-f", model]

    def reached(flags: list[object]) -> float:
        timed([*command, *flags, "--readable_model", readable])
        pairs = np.array(readable.read_text().rpartition("\n:0\n")[2].replace(":", " ").split(), float).reshape(-1, 2)
        return suboptimality(case, np.bincount(pairs[:, 0].astype(int) - 1, pairs[:, 1]))

    def bfgs(passes: int) -> list[object]:
        return ["--bfgs", "--l2", 1, "--termination", 0, "--passes", passes, "--holdout_off", "-c", "-k"]

    budgets = range(4, 68, 2)
    place = bisect.bisect_left(budgets, True, key=lambda passes: reached(bfgs(passes)) <= case.accuracy)
    passes = budgets[min(place, len(budgets) - 1)]
    note = f"{passes} passes" + ", not reached" * (place == len(budgets))
    return timed([*command, *bfgs(passes)])[0], note, timed(command, 2)[0], reached([])


def main() -> None:
    print(
        "| data | text, MB | hpcopt, s | memory / matrix | LIBLINEAR, s | lead | VW, BFGS, s | lead "
        "| VW, one pass, s | its suboptimality |\n" + "|---" * 10 + "|"
    )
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
            assert suboptimality(case, hpcopt.load(out).coef) <= case.accuracy
            theirs, setting = liblinear(case, path, folder / "liblinear.model")
            wabbit, passes, one_pass, left = vowpal_wabbit(case, path, folder)
            matrix = (12 * case.X.nnz + 8 * case.n) / 1e6
            print(
                f"| {data} | {os.path.getsize(path) / 1e6:.0f} | {ours:.3g} | {(memory - interpreter) / matrix:.2f} "
                f"| {theirs:.3g} ({setting}) | {theirs / ours:.2f} "
                f"| {wabbit:.3g} ({passes}) | {wabbit / ours:.2f} | {one_pass:.3g} | {left:.1g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
