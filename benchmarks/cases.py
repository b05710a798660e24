"""The benchmarks' data sets and objectives. Objectives are computed here, outside every solver."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

import hpcopt
from hpcopt.datasets.generate import generate_text
from hpcopt.team import Team

PUBLIC = {
    "imdb": "imdb.train.svm.xz",
    "news20": "news20_bigram.svm.xz",
    "a9a": "a9a",
    "news20-classes": "news20_multiclass_2000.gz",
    "dna": "dna.scale",
}
GENERATED = {"tall": (500_000, 47_000, 74), "wide": (1_000_000, 3_000_000, 29), "tall-classes": (60_000, 20_000, 60)}
BINARY = ("imdb", "news20", "a9a", "tall", "wide")
MULTICLASS = ("news20-classes", "dna", "tall-classes")

# name -> loss, l2·n, and l1 as a share of the penalty that zeroes the model
KINDS = {
    "logistic": ("logistic", 1.0, 0.0),
    "logistic-weak": ("logistic", 0.01, 0.0),
    "hinge": ("hinge", 1.0, 0.0),
    "ridge": ("squared", 1.0, 0.0),
    "multinomial": ("multinomial", 1.0, 0.0),
    "l1-logistic/10": ("logistic", 0.0, 0.1),
    "l1-logistic/100": ("logistic", 0.0, 0.01),
    "lasso/10": ("squared", 0.0, 0.1),
    "lasso/100": ("squared", 0.0, 0.01),
}


def public_file(name: str) -> Path | None:
    """Return a public data set's file in the folder HPCOPT_TEST_DATA, if it is there."""
    path = Path(os.environ.get("HPCOPT_TEST_DATA", ".")) / PUBLIC[name]
    return path if path.exists() else None


def available(names: tuple[str, ...]) -> list[str]:
    return [name for name in names if name in GENERATED or public_file(name)]


@cache
def load(name: str) -> tuple[Any, np.ndarray]:
    """Return a CSR matrix of float64 with sorted int32 indices, and labels: ±1, or classes from 0."""
    if name in PUBLIC:
        X, y = hpcopt.read_data(public_file(name))
    else:
        shard = generate_text(*GENERATED[name], team=Team(2))
        X = scipy.sparse.csr_matrix((shard.values, shard.indices.view(np.int32), shard.indptr), GENERATED[name][:2])
        y = shard.labels
    if name == "tall-classes":
        rng = np.random.default_rng(0)
        y = np.argmax(X @ (6 * rng.standard_normal((X.shape[1], 10))) + rng.gumbel(size=(X.shape[0], 10)), axis=1)
    X = scipy.sparse.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    X.sort_indices()
    classes = np.unique(y, return_inverse=True)[1].astype(np.float64)
    return X, classes if name in MULTICLASS else 2 * classes - 1


@dataclass
class Case:
    data: str
    kind: str

    def __post_init__(self) -> None:
        self.X, self.y = load(self.data)
        self.n = self.X.shape[0]
        self.loss, scaled_l2, l1_share = KINDS[self.kind]
        self.l2 = scaled_l2 / self.n
        self.l1 = l1_share * np.abs(self.X.T @ self.y).max() / self.n / (2 if self.loss == "logistic" else 1)
        self.accuracy = 1e-4 if self.loss == "hinge" else 1e-6
        self.options = {"loss": self.loss, "l1": self.l1, "l2": self.l2}
        # The reference is certified to a fiftieth of the accuracy, so any solver's answer would do as well.
        reference = hpcopt.solve(self.X, self.y, tol=self.accuracy / 50, **self.options)
        assert reference.status == "converged"
        self.solver = reference.attributes["solvers_run"][0]
        self.start, self.optimum = self.objective(0 * reference.coef), self.objective(reference.coef)

    @property
    def tol(self) -> float:
        """The `tol` at which hpcopt's certificate proves the accuracy."""
        return self.accuracy * (self.start - self.optimum) / self.optimum

    def objective(self, coef: np.ndarray) -> float:
        margins, y = self.X @ coef, self.y
        if self.loss == "multinomial":
            losses = logsumexp(margins, axis=1) - margins[np.arange(self.n), y.astype(int)]
        elif self.loss == "squared":
            losses = (margins - y) ** 2 / 2
        else:
            losses = np.logaddexp(0, -y * margins) if self.loss == "logistic" else np.maximum(0, 1 - y * margins)
        return float(losses.mean() + self.l1 * np.abs(coef).sum() + self.l2 / 2 * np.square(coef).sum())

    def suboptimality(self, coef: np.ndarray) -> float:
        """Return (P − P*)/(P(0) − P*)."""
        relative = (self.objective(np.asarray(coef, np.float64)) - self.optimum) / (self.start - self.optimum)
        assert not relative < -self.accuracy / 50 * self.optimum / (self.start - self.optimum), (
            "a solver beat the certified optimum"
        )
        return relative
