"""Half the Poisson deviance, μ − y·m + y·log y − y with μ = exp(m). The slope μ − y is at least −y.

It is computed from m − log y, so that large counts do not cancel.
"""

from hpcopt.arrays import Array
from hpcopt.kernels.elementary import exp, expm1, log, log1p
from hpcopt.problems.losses.log_link import capped, dual_step

_NO_COUNT = 1e-307  # the least number whose `log` is right


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    excess = capped(m[0] - log(y if y > _NO_COUNT else 1.0))
    u[0] = y * expm1(excess) if y > _NO_COUNT else exp(excess) - y
    return u[0] - y * excess


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    mean, counted = max(y + u[0], 0.0), y > _NO_COUNT * max(u[0], 1.0)
    share = u[0] / y if counted else 0.0
    level = log(y if counted else max(mean, _NO_COUNT))
    return mean * (log1p(share) if share > -1 else 0.0) + max(u[0], -y) * (level - 1)


def ascend(y: float, m: Array, u: Array, q: float, classes: int, t: float) -> float:
    u[0], gap = dual_step(y, m[0], u[0], q, 1.0)
    return gap


def bend(y: float, m: float, t: float) -> float:
    return exp(capped(m))
