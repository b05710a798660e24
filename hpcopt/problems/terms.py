"""The parts of a linear objective, as its certificate sees them."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.scatter import take_rows
from hpcopt.problems.design import Design
from hpcopt.problems.loss import LossFunction
from hpcopt.problems.penalty import Penalty, penalty_of_rows
from hpcopt.problems.spectrum import Spectrum


class Terms(Protocol):
    design: Design
    loss: LossFunction
    penalty: Penalty
    classes: int

    @property
    def spectrum(self) -> Spectrum: ...


class Evaluation(NamedTuple):
    """The mean loss at some weights, without the penalty."""

    value: float
    gradient: Array  # (d, classes), over all ranks; empty if it was not asked for
    margins: Array  # (this rank's rows, classes), with the offsets
    slopes: Array  # the loss's derivatives at the margins, without row weights


def over_features(
    terms: Terms, measure: Callable[..., float], *vectors: Array, how: Literal["sum", "min"] = "sum"
) -> float:
    """Return `measure(penalty, *vectors)` for the whole model, from each rank's own features where it is separable."""
    penalty, layout = terms.penalty, terms.design.layout
    if not penalty.separable:
        return layout.team.agreed(measure(penalty, *vectors))
    if layout.team.size == 1:
        return measure(penalty, *vectors)
    values: list[float] = []
    for rows in layout.owned_parts:
        own = penalty_of_rows(penalty._replace(free=0) if values or layout.team.rank else penalty, rows, terms.classes)
        values.append(measure(own, *(_part(vector, rows) for vector in vectors)))
    return layout.team.combined(sum(values) if how == "sum" else min(values), how)


def _part(vector: Array, rows: Array | slice) -> Array:
    return vector[rows] if isinstance(rows, slice) else take_rows(np.ascontiguousarray(vector), rows)
