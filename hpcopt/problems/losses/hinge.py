"""max(0, 1 − y·m). The dual variable a = −y·u lies in [0, 1]."""

from hpcopt.arrays import Array


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    shortfall = 1 - y * m[0]
    u[0] = -y if shortfall > 0 else 0.0
    return 0.0 if shortfall <= 0 else shortfall


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    return y * u[0]


def ascend(y: float, m: Array, u: Array, q: float, classes: int, t: float) -> float:
    old, shortfall = -y * u[0], 1 - y * m[0]
    u[0] = -y * min(max(old + shortfall / (q + 1e-300), 0.0), 1.0)
    return max(shortfall, 0.0) - old * shortfall
