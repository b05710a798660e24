"""The data's curvature, AᵀA/n: its diagonal, and estimates of its leading eigenpairs."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import add_scaled, pointer_to
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import Rows, row_of
from hpcopt.problems.columns import vary_in_last_digits
from hpcopt.problems.design import Design
from hpcopt.problems.largest_column import LargestColumn, largest_column

_SAMPLE_ROWS = 4096
_MOST_FEATURES = 1 << 15
_DIRECTIONS = 8
_ITERATIONS = 3


class Spectrum:
    """Each attribute is computed when first read, by all ranks together."""

    def __init__(self, design: Design) -> None:
        self._design = design

    @cached_property
    def diagonal(self) -> Array:
        return self._design.mean_squares()

    @cached_property
    def mean_row(self) -> Array:
        return self._design.correlate(np.ones((self._design.rows.targets.size, 1)))[:, 0]

    @cached_property
    def largest_column(self) -> LargestColumn | None:
        return largest_column(self._design, self.diagonal)

    @cached_property
    def barely_varies(self) -> bool:
        return vary_in_last_digits(self._design.rows, self._design.layout)

    @cached_property
    def leading(self) -> tuple[Array, Array]:
        """Return eigenvalues (r,), falling, and eigenvectors (r, frequent features), from a sample of the rows.

        Directions of high curvature lie in the frequent features, so the rest are left out.
        """
        design = self._design
        features = min(design.d if design.layout.spread.ranks == 1 else design.layout.head, _MOST_FEATURES)
        if features == 0:
            return np.zeros(0), np.zeros((0, 0))
        own_rows = design.rows.targets.size
        wanted = min(own_rows, max(_SAMPLE_ROWS // design.team.size, 256))
        sample = np.arange(wanted) * own_rows // max(wanted, 1)
        factors = design.rows.weights[sample] / design.team.combined(wanted)
        vectors = sketch(design, sample, factors, features)
        values, rotation = np.linalg.eigh(vectors.T @ vectors)
        kept = np.flatnonzero(values > 1e-12 * values.max(initial=0.0))[::-1]
        found = values[kept], np.ascontiguousarray((vectors @ rotation[:, kept] / np.sqrt(values[kept])).T)
        return design.team.broadcast(found)

    @cached_property
    def largest(self) -> float:
        """Return an estimate, not a bound, of the largest eigenvalue."""
        return self._design.team.combined(max(self.leading[0].max(initial=0.0), self.diagonal.max(initial=0.0)), "max")


def sketch(
    design: Design,
    sample: Array,
    factors: Array,
    features: int,
    weigh: Callable[[Array], Array] = lambda x: x,
    directions: int = _DIRECTIONS,
    known: Array | None = None,
) -> Array:
    """Return V (features, directions), with V·Vᵀ about the top of Σ factor_i·a_i·a_iᵀ over all ranks' `sample`.

    `weigh` multiplies by a positive matrix, in whose measure the directions are to be the largest. Earlier sketches,
    side by side in `known`, are taken off the sum first.
    """
    vectors = np.random.default_rng(0 if known is None else known.size).random((features, min(directions, features)))
    vectors -= 0.5
    if known is None:
        vectors[:, :1] = design.counts[:features, None]
    parts = 1 if features <= design.buffering.hot else 2  # a row's hot entries, or its cold ones too
    block = None if design.dense is None else design.dense[sample, :features].astype(np.float64, copy=False)
    for iteration in range(_ITERATIONS):
        basis = _orthonormal(weigh(vectors) if iteration else vectors)
        if block is None:
            vectors = np.zeros_like(basis)
            _multiply(design.rows, sample, factors, basis, vectors, np.empty(basis.shape[1]), parts)
        else:
            vectors = block.T @ (factors[:, None] * (block @ basis))
        design.team.reduce(vectors)
        if known is not None:
            vectors -= known @ (known.T @ basis)
    # Nyström's estimate gains half an iteration over the Rayleigh quotients.
    return vectors @ _inverse_root(basis.T @ vectors)


def _inverse_root(gram: Array) -> Array:
    values, rotation = np.linalg.eigh(gram)
    return rotation * np.where(values > 1e-12 * values.max(initial=0.0), np.maximum(values, 1e-300) ** -0.5, 0.0)


def _orthonormal(vectors: Array) -> Array:
    vectors = vectors / np.maximum(np.sqrt(np.einsum("jk,jk->k", vectors, vectors)), 1e-300)
    values, rotation = np.linalg.eigh(vectors.T @ vectors)
    # The symmetric root varies smoothly with its input, so that ranks on different CPUs find the same basis.
    return vectors @ ((rotation * np.maximum(values, 1e-12) ** -0.5) @ rotation.T)


@kernel
def _multiply(
    rows: Rows, sample: Array, factors: Array, basis: Array, product: Array, loads: Array, parts: int
) -> None:
    """Add Σ factor_i·a_i·(a_iᵀ·basis) over the sample to `product`."""
    features, width = basis.shape
    for k in range(sample.size):
        i = row_of(rows, sample, k)
        first, last = rows.bounds[2 * i], rows.bounds[2 * i + parts]
        for c in range(width):
            loads[c] = 0.0
        for p in range(first, last):
            if rows.indices[p] < features:
                add_scaled(pointer_to(loads, 0), 1.0 * rows.values[p], pointer_to(basis, (rows.indices[p], 0)), width)
        for p in range(first, last):
            if rows.indices[p] < features:
                scale = factors[k] * rows.values[p]
                add_scaled(pointer_to(product, (rows.indices[p], 0)), scale, pointer_to(loads, 0), width)
