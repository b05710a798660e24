"""Take what all rows share out of the targets and offsets, so that the solvers work on numbers near zero."""

import dataclasses
import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.kernels.rows import NO_OFFSETS
from hpcopt.options.objective import LOG_LINK_LOSSES, RESIDUAL_LOSSES
from hpcopt.problems.design import Design
from hpcopt.problems.loss import LossFunction


def place_origin(design: Design, loss: LossFunction, source: str) -> None:
    """Set `design.origin`, the intercept at zero weights. A loss of the residual gets its offsets in its targets."""
    if loss.name == "logistic" and design.first_penalised and abs(design.mean(design.rows.targets)) > 0.5:
        _check_both_classes(design, source)
    targets, offsets = design.rows.targets, design.rows.offsets if design.has_offsets else 0.0
    centre = design.sample.centre if design.sample else lambda _: 0.0
    if loss.name in RESIDUAL_LOSSES:
        # In this order, so that only the small remainder is rounded.
        rough = targets - offsets
        design.origin = centre(rough)
        lost = (targets - (rough - (rough - targets))) - (offsets + (rough - targets)) if design.has_offsets else 0.0
        design.rows, design.has_offsets = (
            design.rows._replace(targets=rough - design.origin + lost, offsets=NO_OFFSETS),
            False,
        )
        return
    if loss.name in LOG_LINK_LOSSES and design.first_penalised:
        design.origin = design.team.agreed(_best_constant(design, loss, source))
    elif design.has_offsets:
        design.origin = -centre(design.rows.offsets)
    if design.origin:
        shifted = np.broadcast_to(offsets, targets.shape) + design.origin
        design.rows, design.has_offsets = design.rows._replace(offsets=shifted), True


def with_typical_curvature(design: Design, loss: LossFunction) -> LossFunction:
    """A log link bounds no second derivative. The one at the targets' mean sets the scale of first steps."""
    if loss.name not in LOG_LINK_LOSSES:
        return loss
    typical = (design.mean(design.rows.targets) or 1.0) ** (2 - loss.parameter)
    return dataclasses.replace(loss, curvature=design.team.agreed(typical))


def linear_reach(design: Design, loss: LossFunction) -> float:
    """Return the targets' mean distance from 0, or with an intercept from their mean, in Huber's thresholds if any."""
    targets = design.rows.targets
    distance = design.mean(np.abs(targets - (design.mean(targets) if design.first_penalised else 0.0)))
    return distance / loss.parameter if loss.name == "huber" else distance


def _check_both_classes(design: Design, source: str) -> None:
    if not (design.mean(1 + design.rows.targets) and design.mean(1 - design.rows.targets)):
        raise InputError(f"{source}: all rows of one class have the weight 0, so the intercept has no finite optimum")


def _best_constant(design: Design, loss: LossFunction, source: str) -> float:
    rows, power = design.rows, loss.parameter
    if not design.mean(rows.targets) > 0:
        raise InputError(f"{source}: every label is 0, so the {loss.name} loss has no finite intercept")
    if not design.has_offsets:
        return math.log(design.mean(rows.targets))
    shift = design.mean(rows.offsets)
    return _log_mean(design, rows.targets, 1 - power, shift) - _log_mean(design, 1.0, 2 - power, shift) - shift


def _log_mean(design: Design, factors: Array | float, rate: float, shift: float) -> float:
    """Return the logarithm of the weighted mean of factor·exp(rate·(offset − shift)), which may itself overflow."""
    if rate == 0:
        return math.log(design.mean(factors) if isinstance(factors, np.ndarray) else factors)
    terms = (design.rows.offsets - shift) * rate
    terms[(design.rows.weights == 0) | (factors == 0)] = -math.inf
    terms -= (top := design.team.combined(terms.max(initial=-math.inf), "max"))
    return top + math.log(design.mean(np.multiply(np.exp(terms, out=terms), factors, out=terms)))
