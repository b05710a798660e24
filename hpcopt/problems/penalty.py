"""Everything in the objective that is not the loss: g(w) = l1·‖w‖₁ + (l2/2)·‖w‖², a constraint, or a user's term.

Weights are flat here, and the first `free` of them are intercepts, which g leaves alone. A penalty may be uneven: its
`factors` and `limits` then hold numbers for every weight, the intercepts too, which the catalogue lets only some
solvers meet. The others read the plain numbers, and `cost` and `prox_one`.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.combine import threshold
from hpcopt.kernels.intrinsics import call, pointer_to
from hpcopt.kernels.jit import inline, kernel, struct
from hpcopt.kernels.vectors import inner

BOX, L2_BALL, L1_BALL, SIMPLEX, CUSTOM = range(5)  # BOX includes no constraint at all


@struct
class Penalty(NamedTuple):
    l1: float = 0.0
    l2: float = 0.0
    free: int = 0
    shape: int = BOX
    low: float = -math.inf
    high: float = math.inf
    radius: float = 1.0
    prox_address: int = 0  # CUSTOM: the compiled functions of `problems.custom`
    value_address: int = 0
    context: int = 0
    factors: Array = np.empty(0)  # of l1, if there are any; where one is 0, l2 is 0 too
    limits: Array = np.empty((0, 0))  # or two rows, in place of low and high
    freed: bool = False  # some factor is 0, on this rank or another

    def cost(self, value: float) -> float:
        """Return the L1 and L2 terms of one weight."""
        return self.l1 * abs(value) + self.l2 / 2 * value * value

    def prox_one(self, value: float, step: float) -> float:
        """Return argmin over x of step·g(x) + (x − value)²/2 for one penalised weight, where g is separable."""
        scale = 1 / (1 + step * self.l2)
        return threshold(value * scale, step * self.l1 * scale, self.low, self.high)

    def prox_all(self, weights: Array, step: float) -> None:
        """Replace all the flat weights by argmin over x of step·g(x) + ‖x − weights‖²/2."""
        penalised = weights[self.free :]
        # The L1 norm is constant on the simplex.
        amount = 0.0 if self.shape == SIMPLEX else step * self.l1
        scale = 1 / (1 + step * self.l2)
        if self.factors.size or self.limits.size:
            for j in range(self.free, weights.size):
                factor = self.factors[j] if self.factors.size else 1.0
                low, high = (self.limits[0, j], self.limits[1, j]) if self.limits.size else (self.low, self.high)
                own_scale = scale if factor > 0 else 1.0
                weights[j] = threshold(weights[j] * own_scale, factor * amount * own_scale, low, high)
            return
        for j in range(penalised.size):
            penalised[j] = threshold(penalised[j] * scale, amount * scale, self.low, self.high)
        if self.shape == L2_BALL:
            _project_on_l2_ball(penalised, self.radius)
        elif self.shape in (L1_BALL, SIMPLEX):
            _project_on_l1_set(penalised, self.radius, self.shape == SIMPLEX)
        elif self.shape == CUSTOM:
            call(self.prox_address, (pointer_to(penalised, 0), penalised.size, step * scale, self.context))

    @property
    def constrained(self) -> bool:
        return self.shape != BOX or self.low > -math.inf or self.high < math.inf or len(self.limits) > 0

    @property
    def open(self) -> bool:
        """Whether some weight other than an intercept may grow without limit or cost."""
        unpenalised = self.freed or self.l1 == self.l2 == 0
        return unpenalised and self.shape == BOX and math.isinf(self.high - self.low)

    @property
    def uneven(self) -> bool:
        return self.factors.size > 0 or self.limits.size > 0

    @property
    def separable(self) -> bool:
        return self.shape == BOX

    @property
    def smooth(self) -> bool:
        return self.l1 == 0 and not self.constrained


class Itemised(NamedTuple):
    """A separable penalty's numbers for each weight."""

    l1: Array
    l2: Array
    low: Array
    high: Array


def itemised(penalty: Penalty, shape: tuple[int, ...]) -> Itemised:
    """Return arrays of the weights' `shape`. The intercepts have no penalty and no bounds."""
    table = np.empty((4, math.prod(shape)))
    table.T[:] = penalty.l1, penalty.l2, penalty.low, penalty.high
    if penalty.factors.size:
        table[:2] *= penalty.factors, penalty.factors > 0
    if penalty.limits.size:
        table[2:] = penalty.limits
    table.T[: penalty.free] = 0.0, 0.0, -math.inf, math.inf
    return Itemised(*table.reshape(4, *shape))


def penalty_of_rows(penalty: Penalty, rows: Array | slice, classes: int) -> Penalty:
    """Return the penalty on some features' weights. `free` is left as it is."""
    if not penalty.uneven:
        return penalty
    listed = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows.astype(np.int64)
    places = (listed[:, None] * classes + np.arange(classes)).reshape(-1)
    factors, limits = (part.take(places, -1) if part.size else part for part in (penalty.factors, penalty.limits))
    return penalty._replace(factors=factors, limits=limits)


def prox(penalty: Penalty, weights: Array, step: float) -> Array:
    """Return the proximal point of `weights`, of any shape. Step 0 projects."""
    result = np.array(weights, np.float64, order="C")
    _prox(penalty, result.reshape(-1), float(step))
    return result


def penalty_value(penalty: Penalty, weights: Array) -> float:
    """Return g at feasible weights."""
    if penalty.uneven:
        return penalty_change(penalty, np.zeros(weights.size), weights)
    penalised = weights.reshape(-1)[penalty.free :]
    value = penalty.l2 / 2 * inner(penalised, penalised) if penalty.l2 else 0.0
    if penalty.l1:
        value += penalty.l1 * _sum_of_sizes(penalised)
    return value + _custom_value(penalty, penalised) if penalty.value_address else value


def penalty_change(penalty: Penalty, old: Array, new: Array) -> float:
    """Return g(new) − g(old), term by term, so that a tiny change is not lost to rounding."""
    if penalty.uneven:
        each, old, new = itemised(penalty, (new.size,)), old.reshape(-1), new.reshape(-1)
        return inner(each.l1, np.abs(new) - np.abs(old)) + inner(each.l2 * (new - old), new + old) / 2
    old, new = old.reshape(-1)[penalty.free :], new.reshape(-1)[penalty.free :]
    change = penalty.l2 / 2 * inner(new - old, new + old) if penalty.l2 else 0.0
    if penalty.l1:
        change += penalty.l1 * _change_of_sizes(old, new)
    return change + _custom_value(penalty, new) - _custom_value(penalty, old) if penalty.value_address else change


def feasible_scale(penalty: Penalty, pull: Array) -> float:
    """Return the largest t ≤ 1 for which g*(t·pull) is finite. Weights without any penalty are left out."""
    if penalty.uneven and penalty.l2 == 0:
        each, pull = itemised(penalty, (pull.size,)), pull.reshape(-1)
        beyond = (each.l1 > 0) & (np.abs(pull) > each.l1) & np.isinf(np.where(pull > 0, each.high, each.low))
        return float(np.min(each.l1[beyond] / np.abs(pull[beyond]), initial=1.0))
    if penalty.l2 > 0 or (penalty.l1 == 0 and penalty.shape == BOX) or penalty.shape in (L2_BALL, L1_BALL, SIMPLEX):
        return 1.0
    if penalty.shape == CUSTOM:
        return 0.0
    penalised = pull.reshape(-1)[penalty.free :]
    upward = float(penalised.max(initial=0.0)) if penalty.high == math.inf else 0.0
    downward = -float(penalised.min(initial=0.0)) if penalty.low == -math.inf else 0.0
    return min(1.0, penalty.l1 / max(upward, downward)) if max(upward, downward) > 0 else 1.0


def penalty_conjugate(penalty: Penalty, pull: Array) -> float:
    """Return g*(pull) = max over w of pull·w − g(w), leaving out the intercepts, for a pull that keeps it finite."""
    if penalty.uneven:
        return _uneven_conjugate(itemised(penalty, (pull.size,)), pull.reshape(-1))
    penalised = pull.reshape(-1)[penalty.free :]
    if penalty.l2 > 0:
        if penalty.smooth:
            return inner(penalised, penalised) / (2 * penalty.l2)
        best = prox(penalty._replace(l2=0.0, free=0), penalised / penalty.l2, 1 / penalty.l2)
        return inner(penalised, best) - penalty_value(penalty._replace(free=0), best)
    if penalty.shape == SIMPLEX:
        return float(penalised.max()) - penalty.l1
    if penalty.shape == BOX:
        # Each term is concave and piecewise linear, so it peaks at a bound or at the point nearest zero.
        corners = [x for x in (penalty.low, penalty.high, min(max(0.0, penalty.low), penalty.high)) if math.isfinite(x)]
        if not any(corners):
            return 0.0 * float(penalised.sum())  # which keeps a NaN
        return float(np.max([penalised * x - penalty.l1 * abs(x) for x in corners], axis=0).sum())
    excess = np.maximum(np.abs(penalised) - penalty.l1, 0.0)
    return penalty.radius * (math.sqrt(inner(excess, excess)) if penalty.shape == L2_BALL else excess.max(initial=0.0))


def _uneven_conjugate(each: Itemised, pull: Array) -> float:
    excess = np.sign(pull) * np.maximum(np.abs(pull) - each.l1, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        best = np.clip(np.where(excess != 0, excess / each.l2, 0.0), each.low, each.high)
    # A pull toward an open side is only what rounding has left of it.
    best = np.where(np.isinf(best) & (each.l2 == 0), np.clip(0.0, each.low, each.high), best)
    return float(np.sum(best * (pull - each.l2 / 2 * best) - each.l1 * np.abs(best)))


@kernel
def _change_of_sizes(old: Array, new: Array) -> float:
    change = 0.0
    for k in range(old.size):
        change += abs(new[k]) - abs(old[k])
    return change


@kernel
def _sum_of_sizes(weights: Array) -> float:
    total = 0.0
    for j in range(weights.size):
        total += abs(weights[j])
    return total


@kernel
def _prox(penalty: Penalty, weights: Array, step: float) -> None:
    penalty.prox_all(weights, step)


@kernel
def _custom_value(penalty: Penalty, penalised: Array) -> float:
    return call(penalty.value_address, (pointer_to(penalised, 0), penalised.size, 0.0, penalty.context))


@inline
def _project_on_l2_ball(weights: Array, radius: float) -> None:
    squares = 0.0
    for j in range(weights.size):
        squares += weights[j] ** 2
    if squares > radius**2:
        scale = radius / math.sqrt(squares)
        for j in range(weights.size):
            weights[j] *= scale


@inline
def _project_on_l1_set(weights: Array, radius: float, simplex: bool) -> None:
    """Project on the simplex or the L1 ball. Michelot's passes raise the threshold until its support settles."""
    level, support = -math.inf, weights.size + 1
    while True:
        total, count = 0.0, 0
        for j in range(weights.size):
            size = weights[j] if simplex else abs(weights[j])
            total += size if size > level else 0.0
            count += size > level
        if count >= support or count == 0:
            break
        level, support = (total - radius) / count, count
        if level <= 0 and not simplex:
            return
    total = 0.0
    for j in range(weights.size):
        weights[j] = max(weights[j] - level, 0.0) if simplex else threshold(weights[j], level, -math.inf, math.inf)
        total += abs(weights[j])
    # Subtracting a large level leaves rounding errors that would make the point infeasible.
    if total > 0:
        for j in range(weights.size):
            weights[j] *= radius / total
