"""Half the Poisson deviance, μ − y·m + y·log y − y with μ = exp(m). The slope μ − y is at least −y.

It is computed from m − log y, so that large counts do not cancel.
"""

import math

from hpcopt.arrays import Array
from hpcopt.kernels.elementary import exp, expm1, log
from hpcopt.problems.losses.log_link import capped, dual_step

_NO_COUNT = 1e-307  # the least number whose `log` is right


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    excess = capped(m[0] - log(y if y > _NO_COUNT else 1.0))
    u[0] = y * expm1(excess) if y > _NO_COUNT else exp(excess) - y
    return u[0] - y * excess


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    mean = y + u[0]
    if mean <= 0:
        return y * (1 - math.log(y)) if y > 0 else 0.0
    return mean * math.log1p(u[0] / y) + u[0] * (math.log(y) - 1) if y > 0 else mean * (math.log(mean) - 1)


def ascend(y: float, m: Array, u: Array, q: float, classes: int, t: float) -> float:
    u[0], gap = dual_step(y, m[0], u[0], q, 1.0)
    return gap


def bend(y: float, m: float, t: float) -> float:
    return exp(capped(m))
