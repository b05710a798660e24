"""Huber's loss of the residual r = m − y: r²/2 up to |r| = t, and t·(|r| − t/2) beyond."""

from hpcopt.arrays import Array


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    residual = m[0] - y
    u[0] = min(max(residual, -t), t)
    return u[0] * (residual - u[0] / 2)


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    return u[0] * (u[0] / 2 + y)


def ascend(y: float, m: Array, u: Array, q: float, classes: int, t: float) -> float:
    old, residual = u[0], m[0] - y
    slope = min(max(residual, -t), t)
    u[0] = min(max(old + (residual - old) / (1 + q), -t), t)
    return (slope - old) * (residual - (slope + old) / 2)


def bend(y: float, m: float, t: float) -> float:
    return 1.0 if abs(m - y) < t else 0.0
