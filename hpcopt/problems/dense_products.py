"""Products of the matrix with itself through the BLAS, which beats sparse kernels once a quarter of it is filled."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import Rows
from hpcopt.problems.design import Design

# What a product's multiplication costs, beside that of a sparse kernel.
DENSE_COST = 1 / 16
_TALL_NUMBERS, _WIDE_NUMBERS = 1 << 16, 1 << 22  # made dense at a time


def add_outer_products(design: Design, factors: Array, first: int, last: int, half: Array) -> None:
    """Add half of Σ weight_i·factor_i·a_i·a_iᵀ over some rows."""
    signed, step = factors[first:last] * design.rows.weights[first:last], max(_TALL_NUMBERS // design.d, design.d)
    if design.dense is not None and design.dense.dtype == np.float64 and signed.size and np.ptp(signed) == 0:
        half += design.dense[first:last].T @ design.dense[first:last] * (signed[0] / 2)
        return
    for sign in (1, -1):
        chosen = np.flatnonzero(sign * signed > 0)
        for start in range(0, chosen.size, step):
            some = chosen[start : start + step]
            block = _block(design, first + some, np.sqrt(np.abs(signed[some]) / 2), 0, design.d)
            half += sign * (block.T @ block)


def add_softmax_products(design: Design, slopes: Array, first: int, last: int, half: Array) -> None:
    """Add half of Σ weight_i·a_i·a_iᵀ ⊗ (diag(p_i) − p_i·p_iᵀ) over some rows, for their probabilities p_i."""
    d, classes, rows = design.d, slopes.shape[1], design.rows
    by_class, step = half.reshape(d, classes, d, classes), max(_TALL_NUMBERS // len(half), len(half))
    for start in range(first, last, step):
        some = np.arange(start, min(start + step, last))
        block = _block(design, some, np.sqrt(rows.weights[some] / 2), 0, d)
        shares = slopes[some] + (np.arange(classes) == rows.targets[some, None])
        spread = (shares[:, :, None] * block[:, None, :]).reshape(some.size, -1)
        products = -(spread.T @ spread).reshape(classes, d, classes, d)
        for c in range(classes):  # the probabilities sum to 1, so the blocks of one class sum to 0
            products[c, :, c] = 0
            products[c, :, c] -= products[c].sum(axis=1)
        by_class += products.transpose(1, 0, 3, 2)


def row_products(design: Design) -> Array:
    """Return a_i·a_k for all ranks' rows in rank order, without the intercept. Every rank holds every feature."""
    team, products = design.team, np.zeros((design.n, design.n))
    step = max(_WIDE_NUMBERS // design.n, 1) * team.size
    for start in range(design.first_penalised, design.d, step):
        block = _share_of_columns(design, start, min(start + step, design.d))
        for own in team.map(lambda part: part @ part.T, np.array_split(block, team.threads, axis=1)):
            products += own
    return team.reduce(products)


def _share_of_columns(design: Design, start: int, end: int) -> Array:
    """Return this rank's share of some columns, with all ranks' rows."""
    rows, team = design.rows.targets.size, design.team
    if design.dense is None:
        block = _block(design, np.arange(rows), np.ones(rows), start, end)
    else:
        block = design.dense[:, start:end].astype(np.float64, copy=False)
    if team.size == 1:
        return block
    parts = np.array_split(block, team.size, axis=1)
    return np.concatenate(team.swap([part.flatten() for part in parts])).reshape(design.n, parts[team.rank].shape[1])


def _block(design: Design, chosen: Array, scales: Array, start: int, end: int) -> Array:
    """Return some columns of the chosen rows, each row times its scale."""
    if design.dense is not None:
        block = np.empty((chosen.size, design.d))
        _scale(design.dense, chosen, scales, block)
        return block[:, start:end]
    block = np.zeros((chosen.size, end - start))
    _fill(design.rows, chosen, scales, start, block)
    return block


@kernel
def _scale(matrix: Array, chosen: Array, scales: Array, block: Array) -> None:
    for k in range(chosen.size):
        row = matrix[chosen[k]]
        for j in range(row.size):
            block[k, j] = scales[k] * row[j]


@kernel
def _fill(rows: Rows, chosen: Array, scales: Array, first_column: int, block: Array) -> None:
    for k in range(chosen.size):
        for p in range(rows.bounds[2 * chosen[k]], rows.bounds[2 * chosen[k] + 2]):
            column = np.uint64(np.int64(rows.indices[p]) - first_column)
            if column < np.uint64(block.shape[1]):
                block[np.uint64(k), column] = scales[k] * rows.values[p]
