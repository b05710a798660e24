"""A loss's functions in a loop over rows, compiled together so that several rows take one vector instruction.

All have one signature: pointers to the rows' targets, weights, margins and slopes; the numbers of rows and classes; and
the loss's parameter. They return the weighted sum of the function's values.
"""

from collections.abc import Callable
from typing import Any

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import ahead_by

LOOP_SIGNATURE = f"float64({'CPointer(float64), ' * 4}int64, int64, float64)"


def looped(name: str, compiled: Any, one_margin: bool = True) -> Callable[..., float]:
    """Return the loop over a loss's `compiled` function of this name.

    That of "bend" writes in place of the slopes. That of "ascend" takes one margin a row, followed by the rows'
    stiffnesses, which it may overwrite.
    """

    def evaluate(y: Array, weights: Array, m: Array, u: Array, rows: int, classes: int, t: float) -> float:
        total, width = 0.0, 1 if one_margin else classes
        for i in range(rows):
            total += weights[i] * compiled(y[i], ahead_by(m, i * width), ahead_by(u, i * width), width, t)
        return total

    def conjugate(y: Array, weights: Array, m: Array, u: Array, rows: int, classes: int, t: float) -> float:
        total, width = 0.0, 1 if one_margin else classes
        for i in range(rows):
            total += weights[i] * compiled(y[i], ahead_by(u, i * width), width, t)
        return total

    def bend(y: Array, weights: Array, m: Array, u: Array, rows: int, classes: int, t: float) -> float:
        total = 0.0
        for i in range(rows):
            u[i] = own = compiled(y[i], m[i], t)
            total += weights[i] * own
        return total

    def ascend(y: Array, weights: Array, m: Array, u: Array, rows: int, classes: int, t: float) -> float:
        total = 0.0
        for i in range(rows):
            total += weights[i] * compiled(y[i], ahead_by(m, i), ahead_by(u, i), m[rows + i], 1, t)
        return total

    loop = {"evaluate": evaluate, "conjugate": conjugate, "bend": bend, "ascend": ascend}[name]
    loop.__qualname__ = f"{compiled.__module__.rpartition('.')[2]}_{name}_loop"  # compiled code is linked by its name
    return loop
