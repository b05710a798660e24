"""The hinge at |y| − sign(y)·m, with its corner rounded over a width t. The method of multipliers minimises it."""

import math

from hpcopt.arrays import Array


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    sign = math.copysign(1.0, y)
    shortfall = abs(y) - sign * m[0]
    a = min(max(shortfall / t, 0.0), 1.0)
    u[0] = -sign * a
    return a * (shortfall - t * a / 2)


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    return u[0] * (y + t * u[0] / 2)


def bend(y: float, m: float, t: float) -> float:
    return 1 / t if 0 < abs(y) - math.copysign(1.0, y) * m < t else 0.0
