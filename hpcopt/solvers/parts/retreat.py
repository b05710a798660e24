"""After a pass of dual ascent, go part of the way back.

Along a direction in which the data is about twice as stiff as the penalty, a shuffled pass overshoots by 0.3 of the
error, and that sets the pace on an easy problem. So the slopes and their sum retreat toward where the pass began, to
about the dual's highest point on that line, all of which is feasible. A sample of rows finds it, and the gap there.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import exact_kernel, kernel
from hpcopt.kernels.vectors import inner
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.loss import LossCall
from hpcopt.problems.thinning import evenly_spread
from hpcopt.solvers.parts.dual_tuning import sample_margins
from hpcopt.team import Team, share

_FURTHEST = 0.45
_STEP = _FURTHEST / 2  # between the three points through which parabolas are laid
_BEYOND = 0.04  # the next pass gains from going half as far again, up to this
_PAST_THE_DUAL = 0.1
_SAMPLED_SHARE, _SAMPLED_ROWS, _LEAST_ON_A_RANK = 1 / 32, (512, 2048), 32
_LEAST_OF_TWO = 0.02  # passes whose retreats add up to less are slow for another reason
_THREAD_NUMBERS, _THREAD_ENTRIES = 1 << 17, 1 << 16
_MARKED, _WAY, _GAP, _GIVEN_UP = range(4)


class DualState(NamedTuple):
    slopes: Array
    table: Array
    centre: Array
    lag: Array


class _Sample(NamedTuple):
    rows: Array
    targets: Array
    weights: Array
    scratch: Array  # (3, rows, classes)


class Retreat:
    """A checkpoint holds `state`, and within a pass the `marks` but for their lag. Its methods are collective."""

    def __init__(self, problem: LinearProblem, current: DualState, seed: int) -> None:
        self._problem, self._design, self._seed = problem, problem.design, seed
        self._current, (slopes, table, centre, lag) = current, current
        self.marks = DualState(np.empty_like(slopes), np.empty_like(table), np.zeros_like(centre), lag[:0])
        self.state = np.array([False, _FURTHEST, math.nan, False])
        self.tail_lags = False  # until then its lag is zero, now and at the mark

    @property
    def marked(self) -> bool:
        return bool(self.state[_MARKED])

    @property
    def gap(self) -> float:
        """The rows' mean gap after the last pass's retreat, or NaN if it had none."""
        return float(self.state[_GAP])

    @property
    def given_up(self) -> bool:
        return bool(self.state[_GIVEN_UP])

    def mark(self, lagging: bool) -> None:
        """Note where a pass begins. A retreat has done that already, unless `forget` was called since."""
        if not (self.marked or self.given_up):
            self.state[_MARKED] = True
            lag = np.zeros((self._lagging_rows() if lagging else 0, self._problem.classes))
            self.marks = self.marks._replace(lag=lag)
            for now, then in self._pairs():
                then[:] = now

    def forget(self) -> None:
        self.state[_MARKED] = False

    def give_up(self) -> None:
        self.state[[_MARKED, _GIVEN_UP]] = False, True

    def take(self, weights_of: Callable[[Array], Array], slow: bool) -> bool:
        """Call it at the end of each pass. Say whether this one is the last, as a `slow` one is."""
        if not self.marked:
            self.state[_GAP] = math.nan
            return False
        way, self.state[_GAP] = self._search(weights_of)
        team = self._design.team if max(map(np.size, self.marks)) > _THREAD_NUMBERS else Team()
        team.map(lambda pair: _meet(*pair, way), self._pairs())
        if slow or way + self.state[_WAY] < _LEAST_OF_TWO:
            self.give_up()
        self.state[_WAY] = way
        return self.given_up

    def _pairs(self) -> list[tuple[Array, Array]]:
        """Return flat pieces of the state, now and at the mark."""
        pairs, lag = [], self.marks.lag[: None if self.tail_lags else self._design.buffering.hot]
        for now, then in zip(self._current, self.marks._replace(lag=lag), strict=True):
            parts = min(-(-then.size // _THREAD_NUMBERS), self._design.team.threads)
            pieces = (slice(*share(len(then), part, parts)) for part in range(parts))
            pairs += [(now[piece].reshape(-1), then[piece].reshape(-1)) for piece in pieces]
        return pairs

    def _lagging_rows(self) -> int:
        """The later ones travel nowhere, or are owned elsewhere, so their lag here is constant."""
        layout = self._design.layout
        if layout.team.size == 1:
            return self._design.d if layout.spread.ranks > 1 else self._design.buffering.hot  # the ranks are simulated
        return max([layout.head, *(int(rows.max()) + 1 for rows in layout.by_holder if rows.size)])

    @cached_property
    def _sample(self) -> _Sample:
        design, (least, most) = self._design, _SAMPLED_ROWS
        wanted = max(min(_SAMPLED_SHARE * design.n, most), least, _LEAST_ON_A_RANK * design.team.size)
        rows = evenly_spread(design, wanted / design.n, self._seed)
        scratch = np.empty((3, rows.size, self._problem.classes))
        return _Sample(rows, design.rows.targets[rows], design.rows.weights[rows], scratch)

    def _search(self, weights_of: Callable[[Array], Array]) -> tuple[float, float]:
        """Return the share of the way back, and the rows' gap there.

        Under lag the dual's own peak would stall the weights, and the one that their margins show can stall the sum.
        """
        design, loss, sample, now, then = self._design, self._problem.loss, self._sample, self._current, self.marks
        team = design.team if sample.rows.size * design.entries > _THREAD_ENTRIES * design.n else Team()
        margins = tuple(team.map(lambda end: sample_margins(design, weights_of(end.table), sample.rows), (now, then)))
        sums = np.zeros(11)
        _along_line(loss.loop("evaluate"), loss.loop("conjugate"), sample, (now.slopes, then.slopes), margins, sums)
        if then.lag.size and not design.team.rank:  # the stiff features have nearly all of it
            stiff = slice(design.first_penalised, design.buffering.hot)
            lag, lag_back = now.lag[stiff], then.lag[stiff] - now.lag[stiff]
            sum_back = then.table[stiff] - now.table[stiff] + lag_back
            sums[9:] = inner(sum_back, lag), inner(sum_back, lag_back)
        *values, at_end, at_start, mass, lag_slope, lag_bend = design.team.reduce(sums).tolist()
        (_, slope, bend), (gap, gap_slope, gap_bend) = _parabola(*values[:3]), _parabola(*values[3:])
        rise, bend = at_end - slope, bend + at_end - at_start
        lag_scale = self._problem.penalty.l2 * mass
        peak, of_dual = _peak(rise, bend), _peak(rise - lag_scale * lag_slope, bend + lag_scale * lag_bend)
        # All processors round this plain arithmetic alike.
        way = max(min(1.5 * peak, peak + _BEYOND, of_dual + _PAST_THE_DUAL, _FURTHEST), 0.0)
        return way, (gap + way * gap_slope + way * way * gap_bend / 2) / mass if mass else math.nan


def _peak(rise: float, bend: float) -> float:
    return rise / bend if bend > 0 and math.isfinite(rise) else 0.0


def _parabola(near: float, middle: float, far: float) -> tuple[float, float, float]:
    """Return the value and two derivatives at the near point."""
    bend = (near - 2 * middle + far) / _STEP**2
    return near, (middle - near) / _STEP - bend * _STEP / 2, bend


@kernel
def _along_line(
    losses: LossCall,
    conjugates: LossCall,
    sample: _Sample,
    slopes: tuple[Array, Array],
    margins: tuple[Array, Array],
    sums: Array,
) -> None:
    """Sum the conjugates at three points, the gaps there, the way back times both ends' margins, and the weights."""
    rows, targets, weights, scratch = sample
    own_slopes, own_margins, spare = scratch[0], scratch[1], scratch[2]
    for point in range(3):
        agreement = at_end = at_start = 0.0
        for k in range(rows.size):
            for c in range(own_slopes.shape[1]):
                now, end, start = slopes[0][rows[k], c], margins[0][k, c], margins[1][k, c]
                back = slopes[1][rows[k], c] - now
                own_slopes[k, c], own_margins[k, c] = now + point * _STEP * back, end + point * _STEP * (start - end)
                agreement += weights[k] * own_slopes[k, c] * own_margins[k, c]
                at_end, at_start = at_end + weights[k] * back * end, at_start + weights[k] * back * start
        sums[point] = conjugates.over_rows(targets, weights, own_slopes, own_slopes, 0, rows.size)
        sums[3 + point] = sums[point] + losses.over_rows(targets, weights, own_margins, spare, 0, rows.size) - agreement
        sums[6], sums[7] = at_end, at_start
    sums[8] = weights.sum()


@exact_kernel
def _meet(now: Array, then: Array, way: float) -> None:
    for k in range(now.size):
        now[k] = then[k] = now[k] + way * (then[k] - now[k])
