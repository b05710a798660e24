"""Apply an L1 threshold and bounds to a move of the stiff features, in the metric M through which they move.

A move relies on weights that cancel along stiff directions, so thresholding each alone would upset it. A feature's
state is its weight w plus the part z that the threshold takes. Changes with Δw = −M·Δz keep the move's balance, and
among them we seek the one in which every z fits its w. Coordinate steps on z find it quickly where few weights are held
at zero or a bound, and steps on w where most are. What both leave over stays in the lag.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.cholesky import lower_inverse
from hpcopt.kernels.intrinsics import keep_loop_plain
from hpcopt.kernels.jit import inline, kernel
from hpcopt.problems.penalty import Penalty
from hpcopt.solvers.parts.head_metric import Inverse

_SWEEPS = 4  # of each kind
_SETTLED = 1e-4  # a sweep that gains this share of what the first did is the last


class _Matrix(NamedTuple):
    """A diagonal that begins with a dense block, plus sign·directions·directionsᵀ."""

    block: Array
    diagonal: Array
    directions: Array
    sign: float
    whole_diagonal: Array
    loads: Array  # scratch: the directions' part in the steps so far


class MetricThreshold(NamedTuple):
    shrinkage: Penalty  # with no L2 term
    first: int  # penalised feature
    metric: _Matrix
    curvature: _Matrix  # its inverse
    scratch: Array


def new_metric_threshold(shrinkage: Penalty, first: int, inverse: Inverse) -> MetricThreshold:
    factor, corrections = inverse.factor.astype(np.float64), inverse.corrections.T
    directions = corrections / inverse.diagonal[:, None]
    directions[: len(factor)] = factor @ (factor.T @ corrections[: len(factor)])
    # Woodbury's identity, backward. The corrections are conjugate, so each is scaled alone.
    directions /= np.sqrt(np.maximum(1 - (directions * corrections).sum(axis=0), np.finfo(float).eps))
    metric = _matrix(lower_inverse(factor).T, inverse.diagonal, corrections, -1.0)
    curvature = _matrix(factor, 1 / inverse.diagonal, directions, 1.0)
    return MetricThreshold(shrinkage, first, metric, curvature, np.empty((2, inverse.diagonal.size)))


def _matrix(root: Array, diagonal: Array, directions: Array, sign: float) -> _Matrix:
    rounded = root.astype(np.float32)  # every exchange reads the block from beyond the cache
    block = rounded @ rounded.T
    own = np.concatenate([block.diagonal(), diagonal[len(block) :]])
    whole = np.maximum(own + sign * (directions**2).sum(axis=1), np.finfo(np.float32).eps * own)
    loads = np.empty(directions.shape[1])
    return _Matrix(block, diagonal, np.ascontiguousarray(directions), sign, whole, loads)


@kernel
def threshold_moves(how: MetricThreshold, record: Array, moves: Array) -> None:
    """Turn each class's `moves` of weights that nothing holds into moves of their state, the `record`."""
    shrinkage, weights, taken = how.shrinkage, how.scratch[0], how.scratch[1]
    for c in range(len(moves)):
        for j in range(weights.size):
            used = record[j, c] if j < how.first else shrinkage.prox_one(record[j, c], 1.0)
            weights[j], taken[j] = used + moves[c, j], record[j, c] - used
        if not _settle(how, how.metric, False, taken, weights):
            _settle(how, how.curvature, True, weights, taken)
            for j in range(weights.size):
                taken[j] = 0.0 if j < how.first else _fitting(shrinkage, weights[j], taken[j])
        for j in range(weights.size):
            moves[c, j] = weights[j] + taken[j] - record[j, c]


@kernel
def _settle(how: MetricThreshold, matrix: _Matrix, on_weights: bool, stepped: Array, answering: Array) -> bool:
    """Take steps on w or on z, which the other answers through `matrix`. Say whether they came to rest."""
    matrix.loads[:] = 0
    most = gain = 0.0
    for _ in range(_SWEEPS):
        gain = 0.0
        for j in range(0 if on_weights else how.first, stepped.size):
            old, own, answer = stepped[j], matrix.whole_diagonal[j], answering[j] - _along_directions(matrix, j)
            if on_weights:
                new = old + answer / own
                new = new if j < how.first else how.shrinkage.prox_one(new, 1 / own)
            else:
                weight = how.shrinkage.prox_one(answer + own * old, own)
                new = _fitting(how.shrinkage, weight, old + (answer - weight) / own)
            if new != old:
                stepped[j], gain = new, gain + own * (new - old) ** 2
                _answer(matrix, j, new - old, answering)
        most = max(most, gain)
        if gain <= _SETTLED * most:
            break
    for j in range(stepped.size):
        answering[j] -= _along_directions(matrix, j)
    return gain <= _SETTLED * most


@inline
def _along_directions(matrix: _Matrix, j: int) -> float:
    total = 0.0
    for k in range(matrix.loads.size):
        keep_loop_plain()
        total += matrix.directions[j, k] * matrix.loads[k]
    return total


@inline
def _answer(matrix: _Matrix, j: int, change: float, answering: Array) -> None:
    for k in range(matrix.loads.size):
        keep_loop_plain()
        matrix.loads[k] += matrix.sign * change * matrix.directions[j, k]
    if j >= len(matrix.block):
        answering[j] -= matrix.diagonal[j] * change
        return
    line = matrix.block[j]
    for i in range(np.uint64(line.size)):
        answering[i] -= line[i] * change


@inline
def _fitting(shrinkage: Penalty, weight: float, taken: float) -> float:
    """Return the nearest to `taken` that the threshold can have taken from a state with this weight."""
    least = -np.inf if weight <= shrinkage.low else shrinkage.l1 if weight > 0 else -shrinkage.l1
    most = np.inf if weight >= shrinkage.high else -shrinkage.l1 if weight < 0 else shrinkage.l1
    return min(max(taken, least), most)
