"""A loss as solvers see it: a few facts, and the addresses of its compiled functions."""

import importlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from numba import types

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import call, pointer_to
from hpcopt.kernels.jit import address_of, struct
from hpcopt.kernels.rows import LOSS_PAID, Rows, View

_REAL, _VECTOR, _COUNT = types.float64, types.CPointer(types.float64), types.int64
SIGNATURES = {
    "evaluate": _REAL(_REAL, _VECTOR, _VECTOR, _COUNT, _REAL),
    "conjugate": _REAL(_REAL, _VECTOR, _COUNT, _REAL),
    "ascend": _REAL(_REAL, _VECTOR, _VECTOR, _REAL, _COUNT, _REAL),
    "bend": _REAL(_REAL, _REAL, _REAL),
}

# The largest second derivative. The hinge has none, so its entry only sets the scale of steps.
_CURVATURE = {"logistic": 0.25, "hinge": 1.0, "squared-hinge": 2.0, "squared": 1.0, "huber": 1.0, "multinomial": 0.5}


@struct
class LossCall(NamedTuple):
    """One compiled function of a loss. `losses/__init__.py` says what each computes."""

    address: int
    parameter: float

    def evaluate(self, target: float, view: View) -> float:
        """Return the loss at `view.margins`, and write its derivatives to `view.slopes`."""
        margins, slopes = pointer_to(view.margins, 0), pointer_to(view.slopes, 0)
        return call(self.address, (target, margins, slopes, view.slopes.size, self.parameter))

    def evaluate_row(self, target: float, margins: Array, slopes: Array, i: int) -> float:
        """Like `evaluate`, on row i of two arrays (rows, classes)."""
        own_margins, own_slopes = pointer_to(margins, (i, 0)), pointer_to(slopes, (i, 0))
        return call(self.address, (target, own_margins, own_slopes, slopes.shape[1], self.parameter))

    def pay(self, rows: Rows, i: int, view: View) -> None:
        """Evaluate row i at `view.margins` and add its loss to the worker's total. The slopes include its weight."""
        view.totals[LOSS_PAID] += rows.weights[i] * self.evaluate(rows.targets[i], view)
        for c in range(view.slopes.size):
            view.slopes[c] *= rows.weights[i]

    def conjugate(self, target: float, view: View) -> float:
        """Return the conjugate at `view.slopes`."""
        return call(self.address, (target, pointer_to(view.slopes, 0), view.slopes.size, self.parameter))

    def ascend(self, target: float, view: View, stiffness: float) -> float:
        """Take a dual step from `view.slopes`, in place, and return about the row's duality gap before it."""
        margins, slopes = pointer_to(view.margins, 0), pointer_to(view.slopes, 0)
        return call(self.address, (target, margins, slopes, stiffness, view.slopes.size, self.parameter))

    def bend(self, target: float, margin: float) -> float:
        return call(self.address, (target, margin, self.parameter))


@dataclass(frozen=True)
class LossFunction:
    name: str
    curvature: float
    parameter: float = 0.0
    smooth: bool = True
    lower_bound: float | None = 0.0  # of the loss's values
    own_address: int = 0  # of a user's `evaluate`, the only function that such a loss has

    @cached_property
    def evaluate(self) -> LossCall:
        return LossCall(self.own_address, 0.0) if self.own_address else self.compiled("evaluate")

    def compiled(self, function: str) -> LossCall:
        """Return "evaluate", "conjugate", "ascend" or "bend", compiled."""
        module = importlib.import_module(f"hpcopt.problems.losses.{self.name.replace('-', '_')}")
        return LossCall(address_of(getattr(module, function), SIGNATURES[function]), self.parameter)


def named_loss(name: str, huber_threshold: float = 1.0, least_price_ratio: float = 1.0) -> LossFunction:
    if name == "portfolio":
        return LossFunction(name, least_price_ratio**-2, lower_bound=None)
    return LossFunction(name, _CURVATURE[name], huber_threshold if name == "huber" else 0.0, smooth=name != "hinge")
