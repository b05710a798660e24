"""A search for a step that meets the strong Wolfe conditions (Nocedal and Wright, chapter 3)."""

import math
from typing import Self

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import keep_loop_plain, pointer_to
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import Rows
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.loss import LossCall
from hpcopt.problems.terms import Evaluation

TRIALS = 60  # of one search
DECREASE = 1e-4  # the share of the tangent's decrease that a step must reach
_BLOCK_ROWS = 256


class Line:
    """The objective along a direction. A point on it costs no product with A.

    At step t the margins have moved by t·`rates`, and the penalty has changed by t·`slope` + t²·`bend`/2.
    """

    def __init__(self, problem: LinearProblem, here: Evaluation, rates: Array, slope: float, bend: float) -> None:
        self._problem, self._here, self._rates = problem, here, rates
        self._penalty_slope, self._penalty_bend = slope, bend
        self.slope = problem.design.mean(np.einsum("ic,ic->i", rates, here.slopes)) + slope

    @classmethod
    def along(cls, problem: LinearProblem, x: Array, here: Evaluation, direction: Array) -> Self:
        """For a plain L2 penalty. It costs one product with A."""
        design, l2 = problem.design, problem.penalty.l2
        slope, bend = (l2 * design.layout.inner(some, direction, design.first_penalised) for some in (x, direction))
        return cls(problem, here, design.margins(direction), slope, bend)

    def at(self, step: float) -> tuple[float, float]:
        """Return the change since t = 0, and the slope."""
        design, loss = self._problem.design, self._problem.loss.loop("evaluate")
        line, scratch = (self._here.margins, self._rates, step), (2, _BLOCK_ROWS, self._problem.classes)
        sums = design.map(lambda *part: _loss_and_slope(design.rows, loss, *line, *part, np.empty(scratch)))
        value, slope = (total / design.n for total in design.team.reduce(np.add.reduce(sums)).tolist())
        slope += self._penalty_slope + step * self._penalty_bend
        change = value - self._here.value + step * (self._penalty_slope + step * self._penalty_bend / 2)
        hidden_by_rounding = abs(change) <= 1e-11 * abs(self._here.value)
        return step * (self.slope + slope) / 2 if hidden_by_rounding else change, slope


def wolfe_step(line: Line, step: float, flatness: float, longest: float = math.inf) -> float:
    """Search from `step` for a sufficient decrease where |slope| ≤ flatness·|slope at 0|. Return 0 if nothing falls.

    The function is convex, so the signs of slopes bracket its minimum, and secants of the slope close in on it.
    """
    low, low_slope, high, high_slope = 0.0, line.slope, math.inf, math.nan
    for _ in range(TRIALS if line.slope < 0 else 0):
        change, slope = line.at(step)
        falls = change <= DECREASE * step * line.slope
        if falls and (abs(slope) <= -flatness * line.slope or (slope < 0 and step >= longest)):
            return step
        if falls and slope < 0:
            low, low_slope = step, slope
        else:
            high, high_slope = step, slope
        if high == math.inf:
            step *= min(max(line.slope / (line.slope - slope), 1.1), 100.0) if slope > line.slope else 100.0
        else:
            share = low_slope / (low_slope - high_slope) if high_slope > 0 else 0.5
            step = low + min(max(share, 0.01), 0.9) * (high - low)
    return low


@kernel
def _loss_and_slope(
    rows: Rows, loss: LossCall, margins: Array, rates: Array, step: float, first: int, last: int, scratch: Array
) -> tuple[float, float]:
    moved, slopes, classes = pointer_to(scratch, (0, 0, 0)), pointer_to(scratch, (1, 0, 0)), rates.shape[1]
    value = slope = 0.0
    for start in range(first, last, _BLOCK_ROWS):
        count, weights = min(_BLOCK_ROWS, last - start), pointer_to(rows.weights, start)
        old, rate = pointer_to(margins, (start, 0)), pointer_to(rates, (start, 0))
        for k in range(count * classes):
            moved[k] = old[k] + step * rate[k]
        value += loss.over_pointers(pointer_to(rows.targets, start), weights, moved, slopes, count, classes)
        if classes == 1:
            for k in range(count):
                slope += weights[k] * rate[k] * slopes[k]
        else:
            for k in range(count):
                for c in range(k * classes, (k + 1) * classes):
                    keep_loop_plain()
                    slope += weights[k] * rate[c] * slopes[c]
    return value, slope
