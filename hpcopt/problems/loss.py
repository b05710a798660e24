"""A loss as solvers see it: a few facts, and the addresses of its compiled functions."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import call, pointer_to
from hpcopt.kernels.jit import address_of, inline, kernel, struct
from hpcopt.kernels.rows import LOSS_PAID, Rows, View, add_offset
from hpcopt.options.objective import CORNERED_LOSSES
from hpcopt.problems.loss_loops import LOOP_SIGNATURE, looped

SIGNATURES = {
    "evaluate": "float64(float64, CPointer(float64), CPointer(float64), int64, float64)",
    "ascend": "float64(float64, CPointer(float64), CPointer(float64), float64, int64, float64)",
}

# The largest second derivative, where it is not 1. For a corner or a log link it only sets the scale of steps.
_CURVATURE = {"logistic": 0.25, "squared-hinge": 2.0, "multinomial": 0.5}
_POWERS = {"poisson": 1.0, "gamma": 2.0}  # as Tweedie losses


@struct
class LossCall(NamedTuple):
    """One compiled function of a loss. `losses/__init__.py` says what each computes."""

    address: int
    parameter: float

    def evaluate(self, target: float, view: View) -> float:
        """Return the loss at `view.margins`, and write its derivatives to `view.slopes`."""
        margins, slopes = pointer_to(view.margins, 0), pointer_to(view.slopes, 0)
        return call(self.address, (target, margins, slopes, view.slopes.size, self.parameter))

    def pay(self, rows: Rows, i: int, view: View) -> None:
        """Evaluate row i at `view.margins` and its offset, and add its loss to the worker's total.

        The slopes include the row's weight.
        """
        add_offset(rows, view, i)
        view.totals[LOSS_PAID] += rows.weights[i] * self.evaluate(rows.targets[i], view)
        for c in range(view.slopes.size):
            view.slopes[c] *= rows.weights[i]

    def ascend(self, target: float, view: View, stiffness: float) -> float:
        """Take a dual step from `view.slopes`, in place, and return about the row's duality gap before it."""
        margins, slopes = pointer_to(view.margins, 0), pointer_to(view.slopes, 0)
        return call(self.address, (target, margins, slopes, stiffness, view.slopes.size, self.parameter))

    def over_rows(self, targets: Array, weights: Array, margins: Array, slopes: Array, first: int, last: int) -> float:
        """Call one of the `loss_loops` on some rows of contiguous arrays. The last two are (rows, classes)."""
        y, shares = pointer_to(targets, first), pointer_to(weights, first)
        m, u = pointer_to(margins, (first, 0)), pointer_to(slopes, (first, 0))
        return self.over_pointers(y, shares, m, u, last - first, slopes.shape[1])

    def at_view(self, rows: Rows, i: int, view: View) -> float:
        """Like `over_rows`, on row i alone with the view's margins and slopes."""
        y, shares = pointer_to(rows.targets, i), pointer_to(rows.weights, i)
        return self.over_pointers(
            y, shares, pointer_to(view.margins, 0), pointer_to(view.slopes, 0), 1, view.slopes.size
        )

    def over_pointers(self, y: Any, shares: Any, m: Any, u: Any, rows: int, classes: int) -> float:
        return call(self.address, (y, shares, m, u, rows, classes, self.parameter))


@dataclass(frozen=True)
class LossFunction:
    name: str
    curvature: float
    parameter: float = 0.0
    smooth: bool = True
    lower_bound: float | None = 0.0  # of the loss's values
    own_address: int = 0  # of a user's `evaluate`, the only function that such a loss has
    own_loop: int = 0  # and of the loop over it
    shares: bool = False  # the logistic loss's targets lie between −1 and 1

    @cached_property
    def evaluate(self) -> LossCall:
        return LossCall(self.own_address, 0.0) if self.own_address else self.compiled("evaluate")

    def slope_range(self, targets: Array) -> tuple[Array | float, Array | float]:
        """Return the least and the greatest slope of each row, for a built-in loss of one margin."""
        y, t, inf = targets, self.parameter, math.inf
        ranges: dict[str, Callable[[], tuple[Array | float, Array | float]]] = {
            "logistic": lambda: (-(1 + y) / 2, (1 - y) / 2),
            "hinge": lambda: (-(1 + y) / 2, (1 - y) / 2),
            "squared-hinge": lambda: (np.where(y > 0, -inf, 0.0), np.where(y > 0, 0.0, inf)),
            "squared": lambda: (-inf, inf),
            "huber": lambda: (-t, t),
            "poisson": lambda: (-y, inf),
            "gamma": lambda: (-inf, 1.0),
            "tweedie": lambda: (np.where(y > 0, -inf, 0.0), inf),
            "quantile": lambda: (-t, 1 - t),
            "rounded-quantile": lambda: (-y, 1 - y),
            "rounded-huber": lambda: (-y, y),
        }
        return ranges[self.name]()

    def bends_at_slopes(self, targets: Array, slopes: Array) -> Array:
        """Return each row's second derivative where its slope is so, for a built-in smooth loss. Tweedie's is rough."""
        y, u, t = targets, slopes, self.parameter
        bends: dict[str, Callable[[], Array]] = {
            "logistic": lambda: 0.25 - (u + y / 2) ** 2,
            "squared-hinge": lambda: 2.0 * (u != 0),
            "huber": lambda: 1.0 * (np.abs(u) < t),
            "poisson": lambda: y + u,
            "gamma": lambda: 1 - u,
            "tweedie": lambda: np.maximum((2 - t) * u, (1 - t) * u) + self.curvature * (y > 0),
        }
        return bends[self.name]() if self.name in bends else np.full(y.size, self.curvature)

    def compiled(self, function: str) -> LossCall:
        """Return "evaluate" or "ascend", compiled for one row."""
        return LossCall(_address(self.name + "-shares" * self.shares, function, False), self.parameter)

    def loop(self, function: str) -> LossCall:
        """Return "evaluate", "conjugate", "bend" or "ascend", compiled for `LossCall.over_rows`."""
        return LossCall(self.own_loop or _address(self.name + "-shares" * self.shares, function, True), self.parameter)

    def total(self, function: str, targets: Array, weights: Array, margins: Array, slopes: Array) -> float:
        """Run its `loop` on all rows."""
        return over_rows(self.loop(function), targets, weights, margins, slopes, 0, targets.size)


@kernel
def over_rows(
    loop: LossCall, targets: Array, weights: Array, margins: Array, slopes: Array, first: int, last: int
) -> float:
    return loop.over_rows(targets, weights, margins, slopes, first, last)


@cache
def _address(loss: str, name: str, in_loop: bool) -> int:
    functions = vars(importlib.import_module(f"hpcopt.problems.losses.{loss.replace('-', '_')}"))
    if not in_loop:
        return address_of(functions[name], SIGNATURES[name])
    loop = functions.get(f"{name}_rows") or looped(name, inline(functions[name]), loss != "multinomial")
    return address_of(loop, LOOP_SIGNATURE)


def named_loss(name: str, huber_threshold: float = 1.0, least_price_ratio: float = 1.0) -> LossFunction:
    if name == "portfolio":
        return LossFunction(name, least_price_ratio**-2, lower_bound=None)
    name, _, given = name.partition(":")
    parameter = float(given or {**_POWERS, "huber": huber_threshold}.get(name, 0.0))
    return LossFunction(name, _CURVATURE.get(name, 1.0), parameter, smooth=name not in CORNERED_LOSSES)
