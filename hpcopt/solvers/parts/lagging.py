"""Let the weights w lag the dual sum v, so that many ranks can take whole dual steps at once.

Ranks that each set w = v would all remove the same error, and overshoot along stiff directions. Here v stays the exact
sum of their changes Δ, and at each exchange the owner of a feature moves w toward it through a metric M:

    w += M·(Δ + κ·(v − w)·epochs since the last exchange)

In the head, M is about the inverse of the data's curvature. In the tail it falls where ranks made the same change, as
they do on duplicate rows. The fixed point is w = v, so the optimum is that of dual ascent.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import code_for, kernel
from hpcopt.kernels.scatter import add_rows
from hpcopt.kernels.vectors import inner
from hpcopt.problems.features.layout import Layout
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.penalty import Penalty
from hpcopt.solvers.parts.head_metric import HeadMetric, Inverse, apply_inverse
from hpcopt.solvers.parts.metric_threshold import MetricThreshold, new_metric_threshold, threshold_moves

_SLACK = 2.0  # on an easy problem the sum may go so much further undamped: the pass's retreat takes that back


def gap_of_lag(problem: LinearProblem, lag: Array, tail_lags: bool) -> float:
    """Return what it adds to the duality gap. It is collective."""
    design = problem.design
    if tail_lags:
        return problem.penalty.l2 / 2 * design.layout.inner(lag, lag, design.first_penalised)
    stiff = lag[design.first_penalised : design.buffering.hot]
    return problem.penalty.l2 / 2 * design.team.agreed(inner(stiff, stiff))


class Lagging:
    """A `Merge` whose record is w. `lag` is v − w in the rows that this rank owns; in `centred` rows it is v itself."""

    shared_only, reach = True, None

    def __init__(
        self,
        layout: Layout,
        frozen: int,
        lag: Array,
        centred: int,
        shrinkage: Penalty,
        metric: HeadMetric,
        pull: float,
        wariness: float,
    ) -> None:
        self.frozen = np.empty((frozen, lag.shape[1]))
        self._lag, self._shrinkage, self._metric, self._first = lag, shrinkage, metric, layout.reserved
        self._pull, self._wariness, self._centred = pull, wariness, centred
        self._ranks, self._slack, self.wants_squares = layout.spread.ranks, 0.0, True
        self._tiers = np.array(layout.tiers, np.uint32)
        self._periods = np.minimum(2.0 ** np.arange(self._tiers.size) / layout.spread.exchanges, 1.0)

    @property
    def early_bytes(self) -> tuple[int, int]:
        """A dense block's moves cancel to many digits."""
        return 4 if self._metric.dense else 2, 2

    @cached_property
    def _move_head(self) -> Callable[[Array, Array, float], None]:
        """Only rank 0 needs it."""
        lag, inverse, shrinkage = self._lag, self._metric.inverse(), self._shrinkage
        threshold = None if shrinkage.smooth else new_metric_threshold(shrinkage, self._first, inverse)
        kept = lag, self._centred, inverse, threshold, np.empty((2, lag.shape[1], self._metric.size))
        return partial(code_for(_follow_head, *kept, lag, lag, 0.0), *kept)

    def plan_tail(self, retreating: bool, lags: bool) -> bool:
        """Say whether the tail `lags` already or may come to. If not, its changes are just added."""
        self._slack = retreating * _SLACK * max(1 - self._wariness, 0.0) ** 4
        self.wants_squares = lags or self._wariness * (self._ranks - 1) > self._slack
        return self.wants_squares

    def into_head(self, record: Array, changes: Array, epochs: float) -> None:
        self._move_head(record, changes, self._pull * epochs)

    def into_tail(self, record: Array, rows: Array, changes: Array, squares: Array, epochs: float) -> None:
        if not self.wants_squares:
            add_rows(record, rows, changes)
            return
        ends = rows.searchsorted(self._tiers)
        _follow(record, self._lag, rows, changes, squares, ends, self._periods, epochs, self._wariness, self._slack)


@kernel
def _follow_head(
    lag: Array,
    centred: int,
    inverse: Inverse,
    threshold: MetricThreshold | None,
    scratch: Array,
    record: Array,
    changes: Array,
    pull: float,
) -> None:
    pushes, moves = scratch[0], scratch[1]  # with a row for each class
    _take_in(record, lag, changes, pull, pushes)
    apply_inverse(inverse, pushes, moves)
    if threshold is not None:
        threshold_moves(threshold, record, moves)
    _move(record, lag, moves, centred)


@kernel
def _take_in(record: Array, lag: Array, changes: Array, pull: float, pushes: Array) -> None:
    """Add the changes to v, and find the stiff features' `pushes`. The others' weights follow at once."""
    weights, lags, sums = record.reshape(-1), lag.reshape(-1), changes.reshape(-1)
    width, stiff = np.uint64(pushes.shape[0]), np.uint64(pushes.shape[1])
    for c in range(width):
        for j in range(stiff):
            at = j * width + c
            lags[at], pushes[c, j] = lags[at] + sums[at], sums[at] + pull * lags[at]
    for k in range(stiff * width, np.uint64(weights.size)):
        weights[k], lags[k] = weights[k] + (sums[k] + lags[k]), 0.0


@kernel
def _move(record: Array, lag: Array, moves: Array, centred: int) -> None:
    weights, lags, width = record.reshape(-1), lag.reshape(-1), np.uint64(moves.shape[0])
    for c in range(width):
        for j in range(np.uint64(moves.shape[1])):
            weights[j * width + c] += moves[c, j]
        for j in range(np.uint64(centred), np.uint64(moves.shape[1])):
            lags[j * width + c] -= moves[c, j]


@kernel
def _follow(
    record: Array,
    lag: Array,
    rows: Array,
    changes: Array,
    squares: Array,
    ends: Array,
    periods: Array,
    epochs: float,
    wariness: float,
    slack: float,
) -> None:
    """The square of the ranks' sum over the sum of their squares is about 1, or the number that made one change.

    With its inverse s, taking s·(2 − s) of the change and s of the lag ends both error and lag in two exchanges.
    """
    sums, shares = changes.reshape(-1), squares.reshape(-1)
    for k in range(np.uint64(sums.size)):
        apart = shares[k] + 1e-300
        shares[k] = apart / (apart + max(wariness * (sums[k] * sums[k] - apart) - slack * apart, 0.0))
    weights, lags, width = record.reshape(-1), lag.reshape(-1), np.uint64(lag.shape[1])
    for tier in range(periods.size):
        period, first, last = (
            min(periods[tier], epochs),
            np.uint64(ends[tier - 1] if tier else 0),
            np.uint64(ends[tier]),
        )
        for c in range(width):
            for k in range(first, last):
                at, change = rows[k] * width + c, sums[k * width + c]
                share = shares[k * width + c]
                move = (change * (2 - share) + period * lags[at]) * share
                weights[at] += move
                lags[at] += change - move
