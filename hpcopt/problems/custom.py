"""A user's own loss, projection or proximal operator. Each is written in the subset of Python that numba compiles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.kernels.intrinsics import integers_at
from hpcopt.kernels.jit import address_of
from hpcopt.options.objective import Loss, Prox
from hpcopt.problems.loss import SIGNATURES, LossFunction
from hpcopt.problems.loss_loops import LOOP_SIGNATURE, looped
from hpcopt.problems.penalty import CUSTOM, Penalty

_VECTOR_SIGNATURE = "float64(CPointer(float64), int64, float64, int64)"


@cache
def custom_loss(loss: Loss) -> LossFunction:
    value, derivative = _jitted(loss.value), _jitted(loss.derivative)

    def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
        u[0] = derivative(y, m[0])
        return value(y, m[0])

    address = _compile(evaluate, SIGNATURES["evaluate"], "loss")
    loop = _compile(looped("evaluate", _jitted(evaluate)), LOOP_SIGNATURE, "loss")
    return LossFunction("custom", loss.curvature, lower_bound=loss.lower_bound, own_address=address, own_loop=loop)


@dataclass
class CustomPenalty:
    """Binds a `Prox` to one problem. The user's functions see the weights in the input's feature order."""

    prox: Prox
    places: Array  # int64: where each of the solver's penalised weights stands in the input's order

    def bind(self, penalty: Penalty) -> Penalty:
        """Return `penalty` with the user's term. It holds an address in this object, which must outlive it."""
        apply, value = _wrappers(self.prox)
        return penalty._replace(shape=CUSTOM, prox_address=apply, value_address=value, context=self.places.ctypes.data)


@cache
def _wrappers(prox: Prox) -> tuple[int, int]:
    apply, value = _jitted(prox.apply), _jitted(prox.value) if prox.value else None

    @numba.njit
    def in_input_order(weights: Array, places: Array, size: int) -> Array:
        ordered = np.empty(size)
        for j in range(size):
            ordered[places[j]] = weights[j]
        return ordered

    def apply_in_order(weights: Array, size: int, step: float, context: int) -> float:
        places = integers_at(context)
        ordered = in_input_order(weights, places, size)
        apply(ordered, step)
        for j in range(size):
            weights[j] = ordered[places[j]]
        return 0.0

    def value_in_order(weights: Array, size: int, step: float, context: int) -> float:
        return value(in_input_order(weights, integers_at(context), size))  # type: ignore[misc]

    value_address = _compile(value_in_order, _VECTOR_SIGNATURE, "penalty value") if value else 0
    return _compile(apply_in_order, _VECTOR_SIGNATURE, "prox"), value_address


def _jitted(function: Callable[..., Any]) -> Any:
    return function if numba.extending.is_jitted(function) else numba.njit(error_model="numpy")(function)


def _compile(function: Callable[..., Any], signature: str, what: str) -> int:
    try:
        return address_of(function, signature, users=True)
    except NumbaError as error:
        raise InputError(f"numba cannot compile your {what}:\n{error}") from None
