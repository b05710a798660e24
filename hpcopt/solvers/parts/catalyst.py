"""Acceleration for dual ascent under a weak penalty (Shalev-Shwartz and Zhang; Lin, Mairal and Harchaoui).

The passes work on the objective plus κ/2·‖w − y‖², which is easy. Between them the point y moves to the latest weights
and on, with momentum. For a row's step that is only a stronger L2 penalty, and a constant `pull` in its state.
Wide rows that differ much need none. So on such data it begins only once plain passes prove slow, or if there is no L2
penalty and they need κ anyway.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.problems.linear import LinearProblem
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.parts.dual_tuning import gain_of_threads, hardness_of, has_dense_block, rows_are_alike


class _Easing(NamedTuple):
    """κ cuts a hardness h above `least` to factor·h^power, or `most`."""

    least: float
    factor: float
    power: float
    most: float
    lag: float  # the most lag under which y moves, over its distance from the weights
    slow: float  # plain passes are the slower if the gap's logarithm falls by less than this over √h in an epoch


_IF_SMOOTH, _AT_A_CORNER = _Easing(1.5, 0.6, 1 / 6, 1.5, 3.0, 1.4), _Easing(5.0, 1.2, 0.42, 32.0, 0.3, 0.4)
LAGGING_PASSES = 2  # between two moves: lagging weights need so many to answer the last
_REACH_OF_BLOCK = 1.5  # under a dense block, many workers' passes master so much more hardness than a plain one
_HARDNESS_OF_L1 = 1e4  # the epochs hardly depend on it
_LONG_RUN = 8.0  # moves, over the square root of the share
_RISE, _MOST_SETBACKS = 10.0, 6  # momentum makes the gap swing by less
_WATCHED_EPOCHS = 4.0
_SHARE, _STREAK, _GAP, _LEAST_GAP, _SETBACKS = range(5)
_EPOCHS_THEN, _GAP_THEN = _STREAK, _LEAST_GAP  # until it starts


def may_accelerate(problem: LinearProblem) -> bool:
    return hardness_of(problem) > _easing_of(problem).least


def _easing_of(problem: LinearProblem) -> _Easing:
    return _IF_SMOOTH if problem.loss.smooth else _AT_A_CORNER


class Catalyst:
    """It is idle until `start`. A checkpoint holds `pull`, `previous` and `momentum`. Its methods are collective."""

    def __init__(self, problem: LinearProblem) -> None:
        design = problem.design
        self._first, self._inner, self._needed = design.first_penalised, design.layout.inner, problem.penalty.l2 == 0
        # Momentum and κ are chosen as for a faint L2 penalty, which the pull then cancels.
        faint = problem.loss.curvature * design.mean_squared_norm / (_HARDNESS_OF_L1 * design.n) or problem.penalty.l1
        self._problem = problem.variant(penalty=problem.penalty._replace(l2=faint)) if self._needed else problem
        self._agreed, self._easing = design.team.agreed, _easing_of(problem)
        self._alike = self.is_worthwhile() and rows_are_alike(problem)
        # Between two moves. On wide data one leaves an error that momentum would keep alive.
        self.passes = 2 if problem.loss.smooth and not self._alike else 1
        self.pull, self.previous = np.zeros((2, design.d, problem.classes * may_accelerate(problem)))
        self.momentum = np.array([1.0, 0.0, 0.0, math.inf, 0.0])

    @property
    def share(self) -> float:
        """l2/(l2 + κ)."""
        return float(self.momentum[_SHARE])

    @property
    def active(self) -> bool:
        return self.share < 1

    @property
    def gap(self) -> float:
        """What the weights' distance from their slopes' own added to the duality gap, when last measured."""
        return float(self.momentum[_GAP])

    @property
    def setbacks(self) -> int:
        """How often the gap has risen far. Each time leaves less momentum, and allows less lag."""
        return int(self.momentum[_SETBACKS])

    def is_worthwhile(self) -> bool:
        return may_accelerate(self._problem)

    def is_wanted_at_once(self) -> bool:
        return self._alike or (self._needed and self.is_worthwhile())

    def is_wanted_after(self, epochs: float, gap: float) -> bool:
        """Hear the rows' gap in a plain pass, and say whether the last few were slow."""
        then, earlier = self.momentum[[_EPOCHS_THEN, _GAP_THEN]].tolist()
        if self.active or epochs < then + _WATCHED_EPOCHS or not self.is_worthwhile():
            return False
        self.momentum[[_EPOCHS_THEN, _GAP_THEN]] = epochs, gap
        least_fall = self._easing.slow * (epochs - then) / math.sqrt(hardness_of(self._problem))
        return self._agreed(gap > earlier * math.exp(-least_fall)) > 0

    def start_on(self, engine: Engine, weights: Array | None, lagging: bool) -> None:
        """Leave as much hardness as these workers can master. At a corner, a dense block's moves are too rough."""
        problem, smooth = self._problem, self._problem.loss.smooth
        if not lagging:
            self.start(weights, 1 / gain_of_threads(problem, engine.workers), self.passes)
        elif smooth and engine.workers <= 2:
            self.start(weights, 1.0, LAGGING_PASSES)
        elif not has_dense_block(problem, engine):  # more workers spend one of the passes on the lag
            self.start(weights, 1.0)
        elif smooth:
            self.start(weights, _REACH_OF_BLOCK)

    def start(self, weights: Array | None, reach: float, passes: int = 1) -> None:
        """Between two moves come so many `passes`, each of which masters `reach` times a plain one's hardness."""
        easing, hardness = self._easing, hardness_of(self._problem)
        left = passes * min(easing.factor * hardness**easing.power * reach, easing.most * min(reach, 1.0))
        self.momentum[[_SHARE, _STREAK, _LEAST_GAP]] = min(left / hardness, 1.0), 0.0, math.inf
        self.previous[:] = 0.0 if weights is None else weights
        self.pull[:] = self._pull_of(self.previous)

    def eased(self) -> LinearProblem:
        """Return the problem with the passes' penalty."""
        problem, penalty = self._problem, self._problem.penalty
        return problem.variant(penalty=penalty._replace(l2=penalty.l2 / self.share)) if self.active else problem

    def measure(self, weights: Array, lag: Array | None) -> None:
        """After a pass, find the `gap`."""
        residual = self._residual(weights) if lag is None else self._residual(weights) - lag
        self.momentum[_GAP] = self._problem.penalty.l2 / 2 * self._inner(residual, residual) / self.share**2

    def is_due(self, weights: Array, lag: Array) -> bool:
        """Say whether lagging weights are near enough to their sum for y to move."""
        residual, allowed = self._residual(weights), self._easing.lag / 3**self.setbacks
        return self._agreed(self._inner(lag, lag) - allowed**2 * self._inner(residual, residual)) <= 0

    def move(self, weights: Array, rows_gap: float) -> Array:
        """Choose the next y, and return what that adds to the state."""
        self._guard(self._agreed(rows_gap + self.gap))
        step = weights - self.previous
        # The momentum is dropped once it carries y uphill (O'Donoghue and Candès).
        uphill = self._agreed(self._inner(self._residual(weights), step)) > 0
        self.momentum[_STREAK] = streak = 0 if uphill else self.momentum[_STREAK] + 1
        root = math.sqrt(self.share) * 2**self.setbacks
        # Where an intercept trades with features the curvature is below l2, which shows in a long run downhill.
        # At a corner the rows' gaps follow the moves of y, which full momentum would keep up.
        flatter = self._first and self._problem.loss.smooth and not self.setbacks and streak * root > _LONG_RUN
        carried = min(1.0 if flatter else max((1 - root) / (1 + root), 0.0), streak / (streak + 3))
        shift = self._pull_of(weights + carried * step) - self.pull
        self.previous[:] = weights
        self.pull += shift
        return shift

    def _guard(self, gap: float) -> None:
        if gap > _RISE * self.momentum[_LEAST_GAP]:
            self.momentum[[_LEAST_GAP, _SETBACKS]] = math.inf, min(self.setbacks + 1, _MOST_SETBACKS)
        self.momentum[_LEAST_GAP] = min(self.momentum[_LEAST_GAP], gap)

    def _pull_of(self, point: Array) -> Array:
        pull = (1 - self.share * (not self._needed)) * point
        pull[: self._first] = point[: self._first]  # l2 + κ holds an intercept to y alone
        return pull

    def _residual(self, weights: Array) -> Array:
        """Return the objective's gradient after an exact solve, over l2 + κ."""
        return self.pull - self._pull_of(weights)
