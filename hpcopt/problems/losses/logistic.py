"""log(1 + exp(−y·m)). The dual variable a = −y·u lies in [0, 1]."""

import math

from hpcopt.arrays import Array
from hpcopt.kernels.elementary import exp, log
from hpcopt.kernels.jit import inline

_NEAR, _FAR = 0.25, 0.75  # shifts of the logit up to which a tangent will do, and a secant
_SURE = 100.0  # a margin beyond which the slope is lost in any sum, and whose odds can still be squared


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    margin = y * m[0]
    small = exp(-abs(margin))
    u[0] = -y * max(small, 1.0 * (margin <= 0)) / (1 + small)  # no branch: the sign of a margin is hard to predict
    # As accurate as log1p where it matters.
    softened = log(1 + small) if small > 1e-4 else small * (1 - small * (1 / 2 - small / 3))
    return softened + max(-margin, 0.0)


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    a = -y * u[0]
    return a * log(a) + (1 - a) * log(1 - a) if 1e-300 < a < 1 else 0.0


def ascend(y: float, m: Array, u: Array, q: float, classes: int, t: float) -> float:
    """The new a solves logit(a) + y·m + q·(a − old) = 0."""
    return _ascend(y, m[0], u, q)


def ascend_rows(y: Array, weights: Array, m: Array, u: Array, rows: int, classes: int, t: float) -> float:
    """The first loop has no branch. It leaves a stiffness only to those rows that it cannot settle."""
    if rows == 1:  # the next row waits for it, and the C library's exponential is ready sooner
        return weights[0] * _ascend(y[0], m[0], u, m[1])
    total, unsettled = 0.0, 0.0
    for i in range(rows):
        old, q = -y[i] * u[i], m[rows + i]
        new, far, gap = _by_lines(exp(min(y[i] * m[i], _SURE)), old, q)
        u[i], m[rows + i] = -y[i] * (old if far else min(new, 1.0)), q * far
        total, unsettled = total + weights[i] * gap, unsettled + q * far
    for i in range(rows if unsettled else 0):
        if m[rows + i]:
            u[i] = -y[i] * min(_by_newton(y[i] * m[i], -y[i] * u[i], m[rows + i]), 1.0)
    return total


def bend(y: float, m: float, t: float) -> float:
    small = exp(-abs(m))
    return small / (1 + small) ** 2


@inline
def _ascend(y: float, m: float, u: Array, q: float) -> float:
    old, margin = -y * u[0], y * m
    new, far, gap = _by_lines(math.exp(min(margin, _SURE)), old, q)
    u[0] = -y * min(_by_newton(margin, old, q) if far else new, 1.0)
    return gap


@inline
def _by_lines(odds: float, old: float, q: float) -> tuple[float, bool, float]:
    """Return the new a, whether it is too far for this method, and the row's gap."""
    total, shortfall = 1 + odds, (1 - old) - old * odds
    # The logit as a straight line through the margin's own a, 1/total. Its error vanishes at the optimum.
    new = (total + q * odds * old) / (total * total + q * odds)
    shift, secant = q * abs(new - old), q * (new * odds + (1 - new)) / 2
    gap = 4.5 * shortfall * shortfall / ((2 + old * total) * (3 * odds + shortfall) + 1e-300)
    return (1 + secant * old) / (total + secant) if shift > _NEAR else new, shift > _FAR, gap


@inline
def _by_newton(margin: float, old: float, q: float) -> float:
    """Solve for the logit, inside a shrinking bracket."""
    logit, a = -margin, 0.0
    low, high = logit - q * (1 - old), logit + q * old
    for _ in range(100):
        a = 1 / (1 + math.exp(-logit))
        residual = logit + margin + q * (a - old)
        step = -residual / (1 + q * a * (1 - a))
        if abs(step) < _NEAR:
            return a + a * (1 - a) * step
        low, high = (low, logit) if residual > 0 else (logit, high)
        logit = logit + step if low < logit + step < high and abs(step) < (high - low) / 1.5 else (low + high) / 2
    return a
