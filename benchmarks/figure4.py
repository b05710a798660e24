"""Repeat Figure 4 of Agarwal and Duchi in the simulator, and print the table of docs/simulation.md.

    python benchmarks/figure4.py DATA [--seeds N] [--out DIR] [--figure FILE.png]

It runs the cases of jobs/agarwal-duchi-*.toml, each only until it has reached the target. Time is virtual, so the
numbers do not depend on the machine.
"""

import argparse
import contextlib
import io
import math
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import hpcopt  # noqa: E402
from hpcopt.analysis import speedup  # noqa: E402
from hpcopt.cli.main import main as command  # noqa: E402

COSTS, EPSILON = (1, 16), 0.05


def call(*words: object) -> None:
    with contextlib.redirect_stderr(io.StringIO()) as warnings:
        status = command(list(map(str, words)))
    if status:
        sys.exit(warnings.getvalue())


def run_job(cost: int, data: Path, folder: Path, seeds: int) -> None:
    path = ROOT / "jobs" / f"agarwal-duchi-c{cost}.toml"
    job, common = tomllib.loads(path.read_text(encoding="utf-8")), ["--data", data, "--quiet", "--resume"]
    call("run", "--constraint", job["constraint"], "--threads", 1, *common, "--out", folder / "optimum.h5")
    optimum, epochs = hpcopt.load(folder / "optimum.h5"), 1.0
    wanted = optimum.objective - optimum.gap + EPSILON
    for workers in job["sweep"]["workers"]:
        for seed in job["sweep"]["seed"][:seeds]:
            out = folder / f"c{cost}-workers{workers}-seed{seed}.h5"
            case = [path, *common, "--workers", workers, "--seed", seed, "--out", out]
            if not out.exists():
                call("simulate", *case, "--max-epochs", epochs)
            while (trace := hpcopt.load(out).trace).objective.min() > wanted and trace.epochs[-1] < job["max-epochs"]:
                epochs = min(math.ceil(1.4 * trace.epochs[-1] + 0.1), job["max-epochs"])
                call("simulate", *case, "--max-epochs", epochs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--out", type=Path, help="keep the results in this folder, and go on from those that are there")
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, converted = arguments.out or Path(scratch), Path(scratch) / "converted" / "data.h5"
        converted.parent.mkdir()
        with contextlib.redirect_stdout(sys.stderr):
            call("convert", arguments.data, "--out", converted)
        for cost in COSTS:
            run_job(cost, converted, folder, arguments.seeds)
        (analysis,) = speedup(folder, EPSILON, absolute=True)
    print("| run | workers | simulated time | epochs | speed-up in time | in epochs |\n|---|---|---|---|---|---|")
    columns = ("series", "ranks", "time", "epochs", "speedup_time", "speedup_epochs")
    for row in zip(*(analysis.summary[name] for name in columns), strict=True):
        print("| {} | {} | {:,.0f} | {:.2f} | {:.1f} | {:.1f} |".format(*row))
    if arguments.figure:
        analysis.figure().savefig(arguments.figure, dpi=130)


if __name__ == "__main__":
    main()
