"""−log(m), where m is the growth of a portfolio over one period."""

import math

from hpcopt.arrays import Array


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    growth = 1e-300 if m[0] < 1e-300 else m[0]
    u[0] = -1 / growth
    return -math.log(growth)


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    return -1 - math.log(-u[0])


def bend(y: float, m: float, t: float) -> float:
    return 1 / m**2
