"""Let the weights w lag the dual sum v, so that many ranks can take whole dual steps at once.

Ranks that each set w = v would all remove the same error, and overshoot along stiff directions. Here v stays the exact
sum of their changes Δ, and at each exchange the owner of a feature moves w toward it through a metric M:

    w += M·(Δ + κ·(v − w)·epochs since the last exchange)

In the head, M is about the inverse of the data's curvature. In the tail it falls where ranks made the same change, as
they do on duplicate rows. The fixed point is w = v, so the optimum is that of dual ascent.
"""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.combine import threshold
from hpcopt.kernels.jit import kernel
from hpcopt.problems.features.layout import Layout
from hpcopt.problems.penalty import Penalty
from hpcopt.solvers.parts.head_metric import HeadMetric


class Lagging:
    """A `Merge` whose record is w. `lag` is v − w in the rows that this rank owns; the intercept's is v itself."""

    wants_squares, takes_halves, reach = True, True, None

    def __init__(
        self,
        layout: Layout,
        frozen: int,
        lag: Array,
        shrinkage: Penalty,
        metric: HeadMetric,
        pull: float,
        wariness: float,
    ) -> None:
        self.frozen = np.empty((frozen, lag.shape[1]))
        self._lag, self._shrinkage, self._metric, self._first = lag, shrinkage, metric, layout.reserved
        self._pull, self._wariness = pull, wariness
        self._tiers = np.array(layout.tiers, np.uint32)
        self._periods = np.minimum(2.0 ** np.arange(self._tiers.size) / layout.spread.exchanges, 1.0)

    def into_head(self, record: Array, changes: Array, epochs: float) -> None:
        stiff, first = self._metric.size, self._first
        push, free = changes[:stiff], None
        _take_in(record, self._lag, changes, stiff, self._pull * epochs)
        if not self._shrinkage.smooth:
            free = np.ones(push.shape, np.bool_)
            _cross_flats(self._shrinkage, record[first:stiff], self._lag[first:stiff], push[first:], free[first:])
        _move(record, self._lag, self._metric.times(push, free), first)

    def into_tail(self, record: Array, rows: Array, changes: Array, squares: Array, epochs: float) -> None:
        ends = rows.searchsorted(self._tiers)
        _follow(record, self._lag, rows, changes, squares, ends, self._periods, epochs, self._wariness)


@kernel
def _take_in(record: Array, lag: Array, changes: Array, stiff: int, pull: float) -> None:
    """Add the changes to v, and turn the stiff features' into their push. The others' weights follow at once."""
    weights, lags, pushes = record.reshape(-1), lag.reshape(-1), changes.reshape(-1)
    for k in range(np.uint64(stiff * lag.shape[1])):
        lags[k], pushes[k] = lags[k] + pushes[k], pushes[k] + pull * lags[k]
    for k in range(np.uint64(stiff * lag.shape[1]), np.uint64(weights.size)):
        weights[k], lags[k] = weights[k] + (pushes[k] + lags[k]), 0.0


@kernel
def _move(record: Array, lag: Array, move: Array, first_penalised: int) -> None:
    weights, lags, moves = record.reshape(-1), lag.reshape(-1), move.reshape(-1)
    for k in range(np.uint64(moves.size)):
        weights[k] += moves[k]
    for k in range(np.uint64(first_penalised * lag.shape[1]), np.uint64(moves.size)):
        lags[k] -= moves[k]


@kernel
def _cross_flats(shrinkage: Penalty, weights: Array, lag: Array, push: Array, free: Array) -> None:
    """Where a threshold or a bound holds a weight, no row feels w move. So it follows v at once, up to the edge."""
    for j in range(weights.shape[0]):
        for c in range(weights.shape[1]):
            used = threshold(weights[j, c], shrinkage.l1, shrinkage.low, shrinkage.high)
            low = -np.inf if used <= shrinkage.low else used + (shrinkage.l1 if used > 0 else -shrinkage.l1)
            high = np.inf if used >= shrinkage.high else used + (-shrinkage.l1 if used < 0 else shrinkage.l1)
            if low < high:
                target = weights[j, c] + lag[j, c]
                weights[j, c] = min(max(target, low), high)
                lag[j, c] = beyond = target - weights[j, c]
                free[j, c] = beyond != 0
                push[j, c] = min(max(push[j, c], min(beyond, 0.0)), max(beyond, 0.0))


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
) -> None:
    """The square of the ranks' sum over the sum of their squares is about 1, or the number that made one change."""
    sums, shares = changes.reshape(-1), squares.reshape(-1)
    for k in range(np.uint64(sums.size)):
        apart = shares[k] + 1e-300
        shares[k] = apart / (apart + wariness * max(sums[k] * sums[k] - apart, 0.0))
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
                move = (change + period * lags[at]) * shares[k * width + c]
                weights[at] += move
                lags[at] += change - move
