"""max(0, 1 − y·m)². The dual variable a = −y·u is non-negative."""

from hpcopt.arrays import Array


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    shortfall = 0.0 if y * m[0] >= 1 else 1 - y * m[0]
    u[0] = -2 * y * shortfall
    return shortfall**2


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    return y * u[0] + u[0] ** 2 / 4


def ascend(y: float, m: Array, u: Array, q: float, classes: int, t: float) -> float:
    old, shortfall = -y * u[0], 1 - y * m[0]
    u[0] = -y * max(old + (shortfall - old / 2) / (q + 0.5), 0.0)
    return max(shortfall, 0.0) ** 2 + old * (old / 4 - shortfall)


def bend(y: float, m: float, t: float) -> float:
    return 2.0 if y * m < 1 else 0.0
