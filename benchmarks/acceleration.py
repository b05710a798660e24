"""Print the epochs that the variance-reduced solvers need to reach 1e-6 relative suboptimality on logistic regression.

python benchmarks/acceleration.py imdb.train.svm.xz [--threads 2] [--seeds 3] [--l2 1e-5 1e-6 1e-7]
"""

import argparse
import math
import statistics
from typing import Any

import numpy as np
import scipy.sparse

import hpcopt

TARGET = 1e-6
MOST_EPOCHS = 4000
SOLVERS = ("acc-svrg", "katyusha", "saga", "svrg", "lbfgs")


def epochs_needed(X: Any, y: Any, optimum: float, seeds: int, **options: Any) -> float:
    """Return the median over seeds of the first record within the target, or infinity."""
    found = []
    for seed in range(seeds):
        trace = hpcopt.solve(X, y, tol=TARGET, max_epochs=MOST_EPOCHS, record_every=3, seed=seed, **options).trace
        found.append(trace.epochs[trace.objective <= optimum * (1 + TARGET)].min(initial=math.inf))
    return statistics.median(found)


def condition_per_row(X: Any, l2: float) -> float:
    """Return κ/n, with κ the largest curvature of a row's loss over l2."""
    return X.multiply(X).sum(axis=1).max() / 4 / l2 / X.shape[0]


def compare_solvers(X: Any, y: Any, arguments: argparse.Namespace) -> None:
    print(f"{'l2':>8}{'κ/n':>8}" + "".join(f"{name:>10}" for name in arguments.solvers))
    table = []
    for l2 in arguments.l2:
        optimum = hpcopt.solve(X, y, l2=l2, tol=TARGET / 1000).objective
        row = [
            epochs_needed(
                X,
                y,
                optimum,
                arguments.seeds,
                solver=name,
                l2=l2,
                threads=1 if name == "katyusha" else arguments.threads,
            )
            for name in arguments.solvers
        ]
        print(f"{l2:8g}{condition_per_row(X, l2):8.3g}" + "".join(f"{epochs:10g}" for epochs in row), flush=True)
        table.append(row)
    if len(table) > 1 and np.isfinite(table).all():
        exponents = np.polyfit(-np.log(arguments.l2), np.log(table), 1)[0]
        print(f"{'exponent of κ':>16}" + "".join(f"{exponent:10.2f}" for exponent in exponents))


def compare_corrections(seeds: int, rows: int = 20_000, l2: float = 1e-7) -> None:
    X, y = scipy.sparse.identity(rows, format="csr"), np.random.default_rng(0).choice([-1.0, 1.0], rows)
    optimum = hpcopt.solve(X, y, l2=l2, tol=TARGET / 1000).objective
    corrected, plain = (
        epochs_needed(X, y, optimum, seeds, solver="acc-svrg", l2=l2, threads=1, variance_correction=correction)
        for correction in (True, False)
    )
    print(f"identity matrix, κ/n = {condition_per_row(X, l2):g}: {corrected:g} with the correction, {plain:g} without")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", help="a LIBSVM file with two classes, such as IMDB")
    parser.add_argument("--threads", type=int, default=2, help="for all but katyusha, which is serial")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--l2", type=float, nargs="+", default=[1e-5, 1e-6, 1e-7])
    parser.add_argument("--solvers", nargs="+", default=SOLVERS)
    arguments = parser.parse_args()
    compare_solvers(*hpcopt.read_data(arguments.data), arguments)
    compare_corrections(arguments.seeds)


if __name__ == "__main__":
    main()
