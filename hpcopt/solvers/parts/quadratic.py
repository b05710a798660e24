"""Minimise a quadratic with a dense matrix, plus L1 terms, within bounds."""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.cholesky import leave_out, lower_factor, solve_factored
from hpcopt.kernels.combine import threshold
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.random import reshuffle
from hpcopt.problems.penalty import Penalty


class Kinks(NamedTuple):
    """What is not smooth about each weight."""

    l1: Array
    low: Array
    high: Array


def terms_of(penalty: Penalty, places: Array) -> tuple[Array, Kinks]:
    """Return the L2 weights and the kinks at these places of the flat weights."""
    factors = penalty.factors[places] if penalty.factors.size else 1.0
    low, high = penalty.limits[:, places] if penalty.limits.size else (penalty.low, penalty.high)
    values = (penalty.l2 * np.sign(factors), 0.0), (penalty.l1 * factors, 0.0), (low, -np.inf), (high, np.inf)
    l2, *limits = (np.where(places >= penalty.free, *pair) for pair in values)
    return l2, Kinks(*limits)


def slope_errors(x: Array, gradient: Array, kinks: Kinks) -> Array:
    """Return how far each slope is from one at which its weight would rest."""
    errors = np.empty(x.size)
    _measure_errors(x, gradient, kinks, errors)
    return errors


def _smooth_range(x: Array, kinks: Kinks) -> tuple[Array, Array]:
    """Return how low and high each weight can go before it meets a bound or a kink."""
    kinked = kinks.l1 > 0
    floor = np.where(kinked & (x >= 0), np.maximum(kinks.low, 0), kinks.low)
    return floor, np.where(kinked & (x <= 0), np.minimum(kinks.high, 0), kinks.high)


def minimise_quadratic(
    curvature: Array, gradient: Array, start: Array, kinks: Kinks, slack: float = 0.0, share: float = 0.0
) -> Array:
    """Minimise gradient·s + sᵀ·curvature·s/2 + Σ l1·|start + s| within the bounds, and return start + s.

    Coordinate descent finds which weights are free, and a linear solve then settles those. It may end once no slope is
    more than `slack` from optimal, or a round gains only `share` of what the first did.
    """
    x, slope = start.copy(), gradient.copy()
    first_gain, order = 0.0, np.arange(x.size)
    sweeps = 20 + x.size // 10  # they cost about as much as two solves
    for _ in range(100):
        gain, worst = _sweeps(curvature, slope, x, kinks, order, sweeps, slack)
        first_gain = first_gain or gain
        floor, ceiling = _smooth_range(x, kinks)
        free = np.flatnonzero((floor < x) & (x < ceiling))
        if worst <= slack or gain <= max(share, 1e-9) * first_gain or free.size == 0:
            break
        lines, here = curvature[free], x[free]
        pull = slope[free] + kinks.l1[free] * np.sign(here)
        x[free] = _settled(lines.take(free, 1), pull, here, floor[free], ceiling[free], 1e-14 * free.size)
        slope += (x[free] - here) @ lines
    return x


def _settled(block: Array, pull: Array, start: Array, floor: Array, ceiling: Array, shift: float) -> Array:
    """Return a lower point of the quadratic with the gradient `pull` at `start`, between the limits."""
    scale, moved = block.diagonal() ** -0.5, start.copy()
    try:
        lower = lower_factor(block, scale, shift)
    except np.linalg.LinAlgError:  # rounding has made it indefinite
        return _settled(block, pull, start, floor, ceiling, 100 * shift) if shift < 1 else start
    _follow_edges(lower, scale, -pull * scale, floor, ceiling, moved, np.empty((3, len(lower))))
    return moved if (moved - start) @ (pull + block @ (moved - start) / 2) < 0 else start


@kernel
def _follow_edges(lower: Array, scale: Array, push: Array, floor: Array, ceiling: Array, x: Array, room: Array) -> None:
    """Head for the minimum. A weight that meets a limit stays there and leaves the factor, which costs two sweeps."""
    step = room[0, : x.size]
    for _ in range(x.size):
        for k in range(x.size):
            step[k] = push[k]
        solve_factored(lower, step)
        length, first, stop = 1.0, -1, 0.0
        for k in range(x.size):
            step[k] *= scale[k]
            limit = ceiling[k] if step[k] > 0 else floor[k]
            if abs(limit - x[k]) < length * abs(step[k]):
                length, first, stop = (limit - x[k]) / step[k], k, limit
        for k in range(x.size):
            x[k], push[k] = min(max(x[k] + length * step[k], floor[k]), ceiling[k]), push[k] * (1 - length)
        if first < 0:
            return
        x[first], push[first] = stop, 0.0
        leave_out(lower, first, room[1], room[2])


@kernel
def _measure_errors(x: Array, gradient: Array, kinks: Kinks, errors: Array) -> None:
    for k in range(x.size):
        upward = -gradient[k] - (-kinks.l1[k] if x[k] < 0 else kinks.l1[k]) if x[k] < kinks.high[k] else 0.0
        downward = gradient[k] - (-kinks.l1[k] if x[k] > 0 else kinks.l1[k]) if x[k] > kinks.low[k] else 0.0
        errors[k] = max(upward, downward, 0.0)


@kernel
def _sweeps(
    curvature: Array, slope: Array, x: Array, kinks: Kinks, order: Array, sweeps: int, slack: float
) -> tuple[float, float]:
    """Keep `slope` the model's gradient at `x`. Return about twice its fall, and the last sweep's worst error.

    They end early once no weight changes sides, if at their pace the rest would not reach `slack`.
    """
    total, worst, last = 0.0, 0.0, math.inf
    for sweep in range(sweeps):
        reshuffle(order, sweep)
        gain, worst, changed = 0.0, 0.0, 0
        for j in order:
            inverse = 1 / curvature[j, j]
            old, line, low, high = x[j], curvature[j], kinks.low[j], kinks.high[j]
            new = threshold(old - slope[j] * inverse, kinks.l1[j] * inverse, low, high)
            move, x[j] = new - old, new
            if move != 0:
                gain, worst = gain + line[j] * move * move, max(worst, line[j] * abs(move))
                changed += (new * old <= 0) | (min(old, new) == low) | (max(old, new) == high)
                for k in range(x.size):
                    slope[k] += move * line[k]
        total += gain
        if worst <= slack or (not changed and worst * (gain / last) ** ((sweeps - sweep) / 2) > slack):
            break
        last = gain
    return total, worst
