"""The dense Hessian of a linear problem's mean loss, for problems with few weights."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import add_scaled, keep_loop_plain, pointer_to
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.pairs import add_pairs
from hpcopt.kernels.rows import Rows
from hpcopt.problems.dense_products import DENSE_COST, add_outer_products, add_softmax_products
from hpcopt.problems.design import Design
from hpcopt.problems.terms import Evaluation, Terms


def hessian(problem: Terms, evaluation: Evaluation) -> Array:
    """Return (d·classes, d·classes), over all ranks, at the weights of `evaluation`."""
    if problem.classes > 1:
        return gram(problem.design, evaluation.slopes)
    return gram(problem.design, row_bends(problem, evaluation))


def row_bends(problem: Terms, evaluation: Evaluation) -> Array:
    rows, bends = problem.design.rows, np.empty_like(evaluation.margins)
    problem.loss.total("bend", rows.targets, rows.weights, evaluation.margins, bends)
    return bends[:, 0]


def gram(design: Design, per_row: Array) -> Array:
    """Return the Hessian, given each row's second derivative (rows,), or the softmax's slopes (rows, classes)."""
    classes = per_row.shape[1] if per_row.ndim == 2 else 1
    by_blocks = _dense_pairs(design, classes) < design.entries**2 / design.n / 2 * _pair_cost(classes)
    by_pairs = classes > 1 and not by_blocks
    later, earlier = np.tril_indices(classes, -1) if by_pairs else np.empty((2, 0), int)

    def half(first: int, last: int) -> Array:
        own = np.zeros((design.d, design.d, later.size) if by_pairs else (design.d * classes,) * 2)
        if by_blocks:
            (add_softmax_products if classes > 1 else add_outer_products)(design, per_row, first, last, own)
        elif by_pairs:
            _add_softmax_rows(design.rows, per_row, first, last, np.empty(later.size), own)
        else:
            _add_rows(design.rows, per_row, first, last, own)
        return own

    halves = design.team.reduce(sum(design.map(half), np.zeros(1)))
    whole = (halves + halves.swapaxes(0, 1)) / design.n
    if not by_pairs:
        return whole
    blocks, each = np.zeros((design.d, classes, design.d, classes)), np.arange(classes)
    blocks[:, later, :, earlier] = blocks[:, earlier, :, later] = whole.transpose(2, 0, 1)
    blocks[:, each, :, each] = -blocks.sum(axis=3).transpose(1, 0, 2)
    return blocks.reshape(design.d * classes, -1)


def hessian_passes(problem: Terms) -> float:
    """Return about how many passes over the data a Hessian and its factors cost."""
    design, size = problem.design, problem.design.layout.features * problem.classes
    pairs = min(row_pairs(design) * _pair_cost(problem.classes), _dense_pairs(design, problem.classes))
    one_pass = (2 * design.pass_work + 20 * design.n) * problem.classes
    workers = design.team.size * design.team.threads
    return float(pairs + workers * (size**3 / 30 + 20 * size**2)) / one_pass


def row_pairs(design: Design) -> float:
    """Return the pairs of entries that share a row, over all ranks."""
    return design.team.combined(_squared_lengths(design.rows.bounds)) / 2


def _pair_cost(classes: int) -> float:
    """Return what a pair of entries costs a sparse kernel, which takes four pairs of classes at once."""
    return 0.8 if classes == 1 else 3 + classes * (classes - 1) / 6


def _dense_pairs(design: Design, classes: int) -> float:
    """Return the pairs that a sparse kernel would add in the time that the BLAS needs for all."""
    size = design.layout.features * classes
    return design.n * size * (0.5 + DENSE_COST * size / 2) + design.pass_work


@kernel
def _squared_lengths(bounds: Array) -> float:
    total = 0.0
    for p in range(np.uint64(2), np.uint64(bounds.size), np.uint64(2)):
        total += np.float64(np.int64(bounds[p] - bounds[p - np.uint64(2)])) ** 2
    return total


# Both kernels add each pair of a row's entries once, in either order, and halve the diagonal.


@kernel
def _add_rows(rows: Rows, bends: Array, first: int, last: int, half: Array) -> None:
    for i in range(first, last):
        curvature = rows.weights[i] * bends[i]
        if curvature != 0:
            add_pairs(half, rows, rows.bounds[2 * i], rows.bounds[2 * i + 2], curvature)


@kernel
def _add_softmax_rows(rows: Rows, slopes: Array, first: int, last: int, bends: Array, half: Array) -> None:
    """`half` is (d, d, pairs of classes). A class with itself is left out: a row's bends sum to 0 over the classes."""
    for i in range(first, last):
        pair = 0
        for c in range(slopes.shape[1]):
            share = rows.weights[i] * (slopes[i, c] + (c == rows.targets[i]))
            for e in range(c):
                keep_loop_plain()
                bends[pair] = -share * (slopes[i, e] + (e == rows.targets[i]))
                pair += 1
        start = rows.bounds[2 * i]
        for p in range(start, rows.bounds[2 * i + 2]):
            j, value = rows.indices[p], np.float64(rows.values[p])
            add_scaled(pointer_to(half, (j, j, 0)), value * value / 2, pointer_to(bends, 0), pair)
            for q in range(start, p):
                add_scaled(
                    pointer_to(half, (j, rows.indices[q], 0)), value * rows.values[q], pointer_to(bends, 0), pair
                )
