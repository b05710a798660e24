"""(m − y)²/2."""

from hpcopt.arrays import Array


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    u[0] = m[0] - y
    return u[0] ** 2 / 2


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    return u[0] * (u[0] / 2 + y)


def ascend(y: float, m: Array, u: Array, q: float, classes: int, t: float) -> float:
    mismatch = m[0] - y - u[0]
    u[0] += mismatch / (1 + q)
    return mismatch**2 / 2


def bend(y: float, m: float, t: float) -> float:
    return 1.0
