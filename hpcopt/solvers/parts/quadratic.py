"""Minimise a quadratic with a dense matrix, plus L1 terms, within bounds."""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.cholesky import solve_definite
from hpcopt.kernels.combine import threshold
from hpcopt.kernels.jit import kernel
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
    first_gain = 0.0
    for _ in range(100):
        # The sweeps may cost about as much as a solve.
        gain, worst = _sweeps(curvature, slope, x, kinks, 10 + x.size // 20 + 200_000 // (x.size**2 + 1000), slack)
        first_gain = first_gain or gain
        floor, ceiling = _smooth_range(x, kinks)
        free = np.flatnonzero((floor < x) & (x < ceiling))
        if worst <= slack or gain <= max(share, 1e-9) * first_gain or free.size == 0:
            break
        lines, here, floor, ceiling = curvature[free], x[free], floor[free], ceiling[free]
        block, pull = lines[:, free], slope[free] + kinks.l1[free] * np.sign(here)
        step = -solve_definite(block, pull)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(step > 0, ceiling - here, floor - here) / step
        first_stop = min(float(np.min(room, initial=1.0, where=step != 0)), 1.0)
        for length in (*(length for length in (1.0, 0.3, 0.1) if length > first_stop), first_stop):
            moved = np.clip(here + length * step, floor, ceiling)
            if (moved - here) @ (pull + block @ (moved - here) / 2) < 0:
                x[free] = moved
                slope += (moved - here) @ lines
                break
    return x


@kernel
def _sweeps(curvature: Array, slope: Array, x: Array, kinks: Kinks, sweeps: int, slack: float) -> tuple[float, float]:
    """Keep `slope` the model's gradient at `x`. Return about twice its fall, and the last sweep's worst error."""
    gain = worst = 0.0
    for _ in range(sweeps):
        worst = 0.0
        for j in range(x.size):
            inverse = 1 / curvature[j, j]
            new = threshold(x[j] - slope[j] * inverse, kinks.l1[j] * inverse, kinks.low[j], kinks.high[j])
            move, x[j] = new - x[j], new
            if move != 0:
                gain += curvature[j, j] * move * move
                worst = max(worst, curvature[j, j] * abs(move))
                for k in range(x.size):
                    slope[k] += move * curvature[j, k]
        if worst <= slack:
            break
    return gain, worst
