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
    """The new a solves logit(a) + y·m + q·(a − old) = 0. The next row waits for it, so it has few divisions."""
    old, margin = -y * u[0], y * m[0]
    odds = math.exp(min(margin, _SURE))
    total, shortfall = 1 + odds, (1 - old) - old * odds
    # The logit as a straight line through the margin's own a, 1/total. Its error vanishes at the optimum.
    new = (total + q * odds * old) / (total * total + q * odds)
    shift = q * abs(new - old)
    if shift > _FAR:
        new = _by_newton(margin, old, q)
    elif shift > _NEAR:
        secant = q * (new * odds + (1 - new)) / 2
        new = (1 + secant * old) / (total + secant)
    u[0] = -y * min(new, 1.0)
    return 4.5 * shortfall * shortfall / ((2 + old * total) * (3 * odds + shortfall) + 1e-300)


def bend(y: float, m: float, t: float) -> float:
    small = exp(-abs(m))
    return small / (1 + small) ** 2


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
