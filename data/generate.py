"""Write the samples in this folder. All are simulated: `python data/generate.py [FOLDER]`."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.random import RandomState  # its streams never change between NumPy's versions
from numpy.typing import NDArray

FEATURES = 40


def sparse_rows(rng: RandomState, rows: int) -> NDArray[np.float64]:
    """Return rows of about six entries, in which a few features are frequent and most are rare."""
    held = rng.rand(rows, FEATURES) < 0.7 / np.arange(1, FEATURES + 1) ** 0.6
    held[np.arange(rows), rng.permutation(rows) % FEATURES] = True
    return held * rng.uniform(0.1, 1.0, held.shape).round(2)


def libsvm(labels: Iterable[float], matrix: NDArray[np.float64]) -> list[str]:
    return [
        " ".join([f"{label:g}", *(f"{j + 1}:{row[j]:g}" for j in np.flatnonzero(row))])
        for label, row in zip(labels, matrix, strict=True)
    ]


def scored_rows(rng: RandomState, rows: int, columns: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return rows and their noisy linear scores, centred."""
    matrix = sparse_rows(rng, rows)
    scores = matrix @ rng.randn(FEATURES, columns) + 0.3 * rng.randn(rows, columns)
    return matrix, scores - scores.mean(axis=0)


def prices(rng: RandomState) -> list[str]:
    """Return 120 periods of six volatile assets that go nowhere, so that rebalancing beats holding any one."""
    moves = rng.randn(120, 6) * np.linspace(0.03, 0.12, 6)
    return [",".join(f"{ratio:.4f}" for ratio in row) for row in np.exp(moves - moves.mean(axis=0))]


def ratings(rng: RandomState) -> list[str]:
    """Return half the entries of a noisy 50 × 40 matrix of rank 2, as half stars from 1 to 5."""
    stars = 3 + 0.7 * rng.randn(50, 2) @ rng.randn(2, 40) + 0.2 * rng.randn(50, 40)
    seen = rng.permutation(np.argwhere(rng.rand(50, 40) < 0.5))
    return [f"{user + 1} {item + 1} {np.clip(round(2 * stars[user, item]) / 2, 1, 5):g}" for user, item in seen]


def segmentation(rng: RandomState, side: int = 12) -> Iterator[str]:
    """Yield the graph that parts a disc from its background in a noisy image."""
    across = np.arange(side) - (side - 1) / 2
    brightness = np.where(np.hypot(*np.meshgrid(across, across)) < side / 3, 1.0, -1.0) + rng.randn(side, side)
    for pixel, value in enumerate(brightness.reshape(-1)):
        yield f"{'object' if value > 0 else 'background'} {pixel} {abs(value) + 0.01:.2f}"
        if pixel % side < side - 1:
            yield f"{pixel} {pixel + 1} 0.6"
        if pixel + side < side * side:
            yield f"{pixel} {pixel + side} 0.6"


def samples() -> dict[str, list[str]]:
    matrix, scores = scored_rows(RandomState(1), 240, 1)
    binary = libsvm(np.sign(scores[:, 0]), matrix)
    matrix, scores = scored_rows(RandomState(2), 150, 1)
    regression = libsvm((scores[:, 0] + 2).round(2), matrix)
    matrix, scores = scored_rows(RandomState(3), 180, 3)
    rated = ratings(RandomState(5))
    return {
        "binary.train.svm": binary[:180],
        "binary.test.svm": binary[180:],
        "regression.svm": regression,
        "multiclass.svm": libsvm(scores.argmax(axis=1) + 1, matrix),
        "prices.csv": prices(RandomState(4)),
        "ratings.train.txt": rated[150:],
        "ratings.test.txt": rated[:150],
        "edges.txt": list(segmentation(RandomState(6))),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for name, lines in samples().items():
        (folder / name).write_text("".join(f"{line}\n" for line in lines))
