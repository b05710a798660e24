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
from tests.support.problems import click_log

PUBLIC = {
    "imdb": "imdb.train.svm.xz",
    "news20": "news20_bigram.svm.xz",
    "sms": "sms_spam.svm",
    "a9a": "a9a",
    "w8a": "w8a",
    "flights": "flights_onehot.svm.xz",
    "leukemia": "leukemia.npz",
    "prostate": "prostate.npz",
    "dna": "dna.scale",
    "covtype": "covtype_15120.svm",
    "news20-classes": "news20_multiclass_2000.gz",
}
GENERATED = {
    "tall": (500_000, 47_000, 74),
    "wide": (1_000_000, 3_000_000, 29),
    "dense": (40_000, 300, 300),
    "clicks": (1_000_000, 50_000, 19),
}
DENSE = ("leukemia", "prostate", "dna", "covtype", "dense")  # these are handed over as arrays
BINARY = tuple(name for name in (*PUBLIC, *GENERATED) if name != "news20-classes")
MULTICLASS = ("news20-classes", "dna", "covtype")

# name -> loss, l2·n, and l1 as a share of the penalty that zeroes the model
KINDS = {
    "logistic": ("logistic", 1.0, 0.0),
    "hinge": ("hinge", 1.0, 0.0),
    "ridge": ("squared", 1.0, 0.0),
    "multinomial": ("multinomial", 1.0, 0.0),
    "l1-logistic": ("logistic", 0.0, 0.02),
    "lasso": ("squared", 0.0, 0.02),
}


def public_file(name: str) -> Path | None:
    """Return a public data set's file in the folder HPCOPT_TEST_DATA, if it is there."""
    path = Path(os.environ.get("HPCOPT_TEST_DATA", ".")) / PUBLIC[name]
    return path if path.exists() else None


def available(names: tuple[str, ...]) -> list[str]:
    return [name for name in names if name in GENERATED or public_file(name)]


@cache
def load(name: str, classes: bool = False) -> tuple[Any, np.ndarray]:
    """Return float64 rows, dense or as CSR with sorted int32 indices, and labels: classes from 0, or else ±1.

    Of more than two classes, the commonest stands against the rest.
    """
    if name in PUBLIC:
        X, y = hpcopt.read_data(public_file(name))
    elif name == "clicks":
        X, y = click_log(GENERATED[name][0])
    elif name == "dense":
        rng, (rows, features, _) = np.random.default_rng(0), GENERATED[name]
        X = (rng.standard_normal((rows, features)) + rng.standard_normal((rows, 1)) / 2) / np.sqrt(features)
        y = X @ (6 * rng.standard_normal(features) * (rng.random(features) < 0.2)) > rng.logistic(size=rows)
    else:
        shard = generate_text(*GENERATED[name], team=Team(2))
        X = scipy.sparse.csr_matrix((shard.values, shard.indices.view(np.int32), shard.indptr), GENERATED[name][:2])
        y = shard.labels
    X = scipy.sparse.csr_matrix(X, dtype=np.float64)
    X = scipy.sparse.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    X.sort_indices()
    X = X.toarray() if name in DENSE else X
    if name == "covtype":  # its columns differ by thousands, and every peer's manual says to scale them
        X /= np.maximum(np.abs(X).max(axis=0), 1.0)
    numbers = np.unique(y, return_inverse=True)[1]
    positive = 1 if numbers.max() == 1 else np.bincount(numbers).argmax()
    return X, numbers.astype(np.float64) if classes else np.where(numbers == positive, 1.0, -1.0)


@dataclass
class Case:
    data: str
    kind: str

    def __post_init__(self) -> None:
        self.X, self.y = load(self.data, self.kind == "multinomial")
        self.n = self.X.shape[0]
        self.loss, scaled_l2, l1_share = KINDS[self.kind]
        self.l2 = scaled_l2 / self.n
        self.l1 = l1_share * np.abs(self.X.T @ self.y).max() / self.n / (2 if self.loss == "logistic" else 1)
        self.accuracy = 1e-4 if self.loss == "hinge" else 1e-6
        self.options = {"loss": self.loss, "l1": self.l1, "l2": self.l2}
        # The reference is certified to a fiftieth of the accuracy, so any solver's answer would do as well.
        reference = hpcopt.solve(self.X, self.y, tol=self.accuracy / 50, **self.options)
        assert reference.status == "converged"
        self.start, self.optimum = self.objective(0 * reference.coef), self.objective(reference.coef)

    @property
    def tol(self) -> float:
        """The `tol` at which hpcopt's certificate proves the accuracy."""
        allowed = self.accuracy * (self.start - self.optimum)
        return allowed / (self.optimum + allowed)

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
