"""The rows that a short pass of the hinge takes: all but those that their margin holds well at a bound."""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.problems.design import Design
from hpcopt.problems.thinning import evenly_spread
from hpcopt.solvers.parts.dual_tuning import sample_margins
from hpcopt.team import Team

_SPARE = 1.5  # the list reaches this far beyond the rows taken, since the scatter of margins also rises
_SAMPLED_ROWS = 1024


class Unsettled:
    """Rows that were left out stay as they are, so the next list is usually found within the last."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self.forget()

    def forget(self) -> None:
        """Call it when other rows than the listed ones have taken steps."""
        self._listed: Array | None = None
        self._safety = math.inf

    def rows(self, targets: Array, slopes: Array, margins: Array) -> Array:
        """Return them in increasing order. It is collective."""
        # The free rows' margins would all be 1 at the optimum, so their scatter shows how far margins may still move.
        squares, free = self._team.reduce(np.array(_free_shortfalls(targets, slopes, margins, self._listed)))
        safety = 2 * math.sqrt(squares / free) if free else math.inf
        if self._listed is None or not safety <= self._safety:
            self._listed, self._safety = _within(targets, slopes, margins, None, _SPARE * safety), _SPARE * safety
        elif 2 * _SPARE * safety < self._safety:
            self._listed = _within(targets, slopes, margins, self._listed, _SPARE * safety)
            self._safety = _SPARE * safety
        return _within(targets, slopes, margins, self._listed, safety)


def sampled_gap(design: Design, weights: Array, slopes: Array) -> float:
    """Return about the mean gap of all rows, settled or not. It is collective."""
    sample = evenly_spread(design, _SAMPLED_ROWS / design.n, 0)
    targets, shares = design.rows.targets[sample], design.rows.weights[sample]
    shortfalls = 1 - targets * sample_margins(design, weights, sample)[:, 0]
    gaps = np.maximum(shortfalls, 0) + targets * slopes[sample, 0] * shortfalls
    total, rows = design.team.reduce(np.array([gaps @ shares, sample.size]))
    return float(total / rows)


def _within(targets: Array, slopes: Array, margins: Array, among: Array | None, safety: float) -> Array:
    kept = np.empty(targets.size if among is None else among.size, np.int64)
    return kept[: _keep(targets, slopes, margins, among, safety, kept)]


@kernel
def _free_shortfalls(targets: Array, slopes: Array, margins: Array, among: Array | None) -> tuple[float, float]:
    """Return the sum of (1 − y·m)² over the rows whose dual variable is off its bounds, and their number."""
    squares = count = 0.0
    for k in range(targets.size if among is None else among.size):
        i = np.uint64(k if among is None else among[k])
        free = (slopes[i, 0] != 0) & (abs(slopes[i, 0]) != 1)
        squares += (1 - targets[i] * margins[i]) ** 2 * free
        count += free
    return squares, count


@kernel
def _keep(targets: Array, slopes: Array, margins: Array, among: Array | None, safety: float, kept: Array) -> int:
    count = 0
    for k in range(kept.size):
        i = np.uint64(k if among is None else among[k])
        shortfall = 1 - targets[i] * margins[i]
        kept[np.uint64(count)] = i
        count += 1 - (((slopes[i, 0] == 0) & (shortfall < -safety)) | ((abs(slopes[i, 0]) == 1) & (shortfall > safety)))
    return count
