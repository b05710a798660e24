"""Compare the simulator's epochs with those of real MPI runs, and print the table of docs/simulation.md.

    python benchmarks/simulator_accuracy.py DATA [--out DIR]

It counts saga's epochs to a relative suboptimality of 1e-6, and fails if a median is off by more than a quarter.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from hpcopt.analysis import speedup  # noqa: E402

WORKERS, TOPOLOGIES, TARGET, ALLOWED = (2, 4, 8), ("tree", "cyclic"), 1e-6, 0.25
HPCOPT = [sys.executable, "-m", "hpcopt"]


def call(*words: object) -> None:
    subprocess.run(list(map(str, words)), cwd=ROOT, check=True, timeout=3600)


def run_all(data: Path, folder: Path, seeds: int) -> None:
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    common = ["--data", data, "--threads", 1, "--quiet", "--overwrite"]
    call(*HPCOPT, "run", *common, "--tol", 1e-10, "--out", folder / "optimum.h5")
    for workers in WORKERS:
        for topology in TOPOLOGIES:
            for seed in range(seeds):
                job = [*common, "--solver", "saga", "--tol", TARGET, "--record-every", 1]
                job += ["--topology", topology, "--seed", seed]
                name = f"{topology}-{workers}-{seed}.h5"
                call(mpirun, "-n", workers, *HPCOPT, "run", *job, "--out", folder / f"real-{name}")
                call(*HPCOPT, "simulate", "--workers", workers, *job, "--out", folder / f"simulated-{name}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, help="keep the results in this folder")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.out or Path(scratch)).resolve()
        run_all(arguments.data.resolve(), folder, arguments.seeds)
        real, simulated = (analysis.summary for analysis in speedup(folder, TARGET))
    errors = simulated["epochs"] / real["epochs"] - 1
    print("| topology | workers | real epochs | simulated epochs | difference |\n|---|---|---|---|---|")
    for k, error in enumerate(errors):
        topology = "cyclic" if "cyclic" in real["series"][k] else "tree"
        cells = [
            f"{t['epochs'][k]:.2f} ({t['epochs_low'][k]:.2f} to {t['epochs_high'][k]:.2f})" for t in (real, simulated)
        ]
        print(f"| {topology} | {real['ranks'][k]} | {cells[0]} | {cells[1]} | {error:+.0%} |")
    return int(not all(abs(errors) <= ALLOWED))


if __name__ == "__main__":
    sys.exit(main())
