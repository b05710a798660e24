"""Epochs and bytes of `saga` on IMDB against the number of ranks. They mean the same on any number of cores."""

import sys
import tempfile
from pathlib import Path

import hpcopt
from benchmarks.cases import public_file
from tests.support.launch import hpcopt as command


def main() -> None:
    print("| ranks | tree: epochs | MB an epoch | cyclic: epochs | MB an epoch |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "imdb.h5"), Path(folder, "run.h5")
        command("convert", public_file("imdb"), "--out", data)
        flags = ["--solver", "saga", "--l2", 4e-5, "--tol", 1e-6, "--threads", 1, "--record-every", 1, "--overwrite"]
        for ranks in map(int, sys.argv[1:] or (1, 2, 4, 8, 16, 64)):
            cells = []
            for topology in ("tree", "cyclic"):
                command("run", "--data", data, "--out", out, "--topology", topology, *flags, ranks=ranks, timeout=900)
                result = hpcopt.load(out)
                assert result.status == "converged"
                epochs = result.trace.epochs[-1]
                cells += [f"{epochs:g}", f"{result.trace.bytes_sent[-1] / epochs / 1e6:.0f}"]
            print(f"| {ranks} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
