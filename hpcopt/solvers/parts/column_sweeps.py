"""Coordinate descent on a quadratic model, over its columns.

Sweeps take the coordinates in random order, since a fixed one is slow on columns of one sign. Once few weights change
sides and the sweeps slow down, conjugate gradients settle those that are off their kinks.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.combine import threshold
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.random import reshuffle
from hpcopt.problems.column_store import Columns
from hpcopt.solvers.parts.quadratic import Kinks

_MOST_PASSES = 400
_SETTLED = 0.02  # of the weights may still change sides in a sweep
_SLOW = 0.2  # a sweep's gain over the last one's
_MOST_RESTARTS = 3


class ColumnModel(NamedTuple):
    """gradient·s + Σ bend_i·(a_i·s)²/2 − (centre·s)²/2 + Σ l2·s²/2 + Σ l1·|start + s|, for a move s."""

    columns: Columns
    bends: Array
    centre: Array
    diagonal: Array
    mean: Array  # the part of the columns that they share, which is the stiffest direction; 0 once they are centred
    gradient: Array
    l2: Array
    kinks: Kinks
    start: Array
    even: bool  # all bends are equal, so a move need not look them up


class Goal(NamedTuple):
    """Either of the first two is enough."""

    slack: float  # the largest error of a slope
    share: float  # of the first sweep's error, in the model's own norm
    worth: float = math.inf  # passes that another method would cost; the sweeps give way if they need more


def sweep_columns(model: ColumnModel, x: Array, goal: Goal, pace: Array) -> tuple[Array | None, int]:
    """Improve `x`. Return A·(x − start), or None if the sweeps gave way, and the passes.

    `pace` holds the recent passes, and the logarithm of the factor by which they cut the error.
    """
    pushes = np.zeros(model.bends.size)
    gave_way, passes = _descend(
        model, x, goal, pace, pushes, np.arange(x.size), np.empty((2, x.size)), np.empty_like(pushes)
    )
    return None if gave_way else pushes / model.bends, passes


@kernel
def _descend(
    model: ColumnModel, x: Array, goal: Goal, pace: Array, pushes: Array, order: Array, vectors: Array, pushed: Array
) -> tuple[bool, int]:
    """Keep pushes = bends·A·(x − start)."""
    passes, counted, wanted, last = 0, 1, 0.0, math.inf
    while passes < _MOST_PASSES:
        reshuffle(order, passes)
        gain, worst, changed = _sweep(model, order, x, pushes)
        passes += 1
        if passes == 1:
            wanted = goal.share**2 * gain
        elif gain > 0:
            pace[0], pace[1] = 0.8 * pace[0] + passes - counted, 0.8 * pace[1] + math.log(last / gain) / 2
        if not (worst > goal.slack and gain > wanted):
            break
        to_go = min(math.log(worst / goal.slack), math.log(gain / wanted) / 2)
        affordable = goal.worth - to_go * pace[0] / max(pace[1], 0.03 * pace[0])
        if affordable < 0 or passes > 2 * goal.worth:
            return True, passes
        slow, last, counted = gain > _SLOW * last, gain, passes
        if slow and changed <= _SETTLED * x.size:
            most = int(min(goal.worth, _MOST_PASSES - passes))
            steps, left, reached = _settle(model, x, pushes, goal.slack, wanted, most, vectors, pushed)
            passes += steps
            if reached:
                pace[0], pace[1] = 0.8 * pace[0] + steps, 0.8 * pace[1] + math.log(gain / max(left, 1e-9 * gain)) / 2
                break
    return False, passes


@inline
def _along_centre(model: ColumnModel, x: Array) -> float:
    along = 0.0
    for k in range(x.size):
        along += model.centre[k] * (x[k] - model.start[k])
    return along


@inline
def _slope(model: ColumnModel, k: int, x: Array, pushes: Array, along: float) -> float:
    own = model.gradient[k] + model.l2[k] * (x[k] - model.start[k]) - model.centre[k] * along
    return own + model.columns.dot(k, pushes)


@inline
def _sweep(model: ColumnModel, order: Array, x: Array, pushes: Array) -> tuple[float, float, int]:
    """Return about twice the model's fall, the largest error met, and how many weights changed sides."""
    kinks, along, gain, worst, changed = model.kinks, _along_centre(model, x), 0.0, 0.0, 0
    for turn in range(x.size):
        k = order[turn]
        slope, inverse = _slope(model, k, x, pushes, along), 1 / model.diagonal[k]
        new = threshold(x[k] - slope * inverse, kinks.l1[k] * inverse, kinks.low[k], kinks.high[k])
        move = new - x[k]
        if move != 0:
            gain, worst = gain + model.diagonal[k] * move * move, max(worst, model.diagonal[k] * abs(move))
            changed += new * x[k] <= 0
            x[k], along = new, along + model.centre[k] * move
            if model.even:
                model.columns.add(k, move * model.bends[0], pushes)
            else:
                model.columns.add_product(k, move, model.bends, pushes)
    return gain, worst, changed


@inline
def _stop(kinks: Kinks, k: int, weight: float, direction: float) -> float:
    """Return the bound or kink that a weight meets first."""
    bound = kinks.high[k] if direction > 0 else kinks.low[k]
    return 0.0 if kinks.l1[k] > 0 and weight * direction < 0 and bound * direction > 0 else bound


@inline
def _is_free(kinks: Kinks, k: int, weight: float) -> bool:
    return kinks.low[k] < weight < kinks.high[k] and (weight != 0 or kinks.l1[k] == 0)


@inline
def _precondition(model: ColumnModel, x: Array, residual: Array) -> float:
    """Divide the free weights' residual by a diagonal plus mean·meanᵀ, and return its product with what it was."""
    size, along, stiffness = 0.0, 0.0, 1.0
    for k in range(x.size):
        inverse = _own_inverse(model, k, x[k])
        size, along = size + residual[k] ** 2 * inverse, along + model.mean[k] * residual[k] * inverse
        stiffness += model.mean[k] ** 2 * inverse
    for k in range(x.size):
        residual[k] = (residual[k] - model.mean[k] * along / stiffness) * _own_inverse(model, k, x[k])
    return size - along**2 / stiffness


@inline
def _own_inverse(model: ColumnModel, k: int, weight: float) -> float:
    own = max(model.diagonal[k] - model.mean[k] ** 2, 0.01 * model.diagonal[k])
    return 1 / own if _is_free(model.kinks, k, weight) else 0.0


@inline
def _settle(
    model: ColumnModel, x: Array, pushes: Array, slack: float, wanted: float, most: int, vectors: Array, pushed: Array
) -> tuple[int, float, bool]:
    """Take conjugate gradients. A weight that meets a kink stays there, and they start afresh.

    Return the passes, the squared error left, and whether it is small enough.
    """
    kinks, residual, direction = model.kinks, vectors[0], vectors[1]
    passes, restarts, last, size = 0, 0, math.inf, 0.0
    for k in range(x.size):
        direction[k] = 0.0
    while True:
        along, worst = _along_centre(model, x), 0.0
        for k in range(x.size):
            residual[k] = 0.0
            if _is_free(kinks, k, x[k]):
                residual[k] = -_slope(model, k, x, pushes, along) - math.copysign(kinks.l1[k], x[k])
                worst = max(worst, abs(residual[k]))
        passes, size = passes + 1, _precondition(model, x, residual)
        if not (worst > slack and size > wanted) or passes >= most:
            return passes, size, passes < most
        for i in range(pushed.size):
            pushed[i] = 0.0
        curvature, along, room, first = 0.0, 0.0, math.inf, -1
        for k in range(x.size):
            step = direction[k] = residual[k] + size / last * direction[k]
            if step != 0:
                model.columns.add(k, step, pushed)
                curvature, along = curvature + model.l2[k] * step * step, along + model.centre[k] * step
                own = (_stop(kinks, k, x[k], step) - x[k]) / step
                if own < room:
                    room, first = own, k
        for i in range(pushed.size):
            curvature += model.bends[i] * pushed[i] ** 2
        length, last = min(size / max(curvature - along**2, 0.0), room), size
        if not length < math.inf:
            return passes, size, False
        for k in range(x.size):
            stopped = k == first and length == room
            x[k] = _stop(kinks, k, x[k], direction[k]) if stopped else x[k] + length * direction[k]
            x[k] = min(max(x[k], kinks.low[k]), kinks.high[k])
        for i in range(pushed.size):
            pushes[i] += length * model.bends[i] * pushed[i]
        if length == room:
            last, restarts = math.inf, restarts + 1
            if restarts > _MOST_RESTARTS:
                return passes, size, False
