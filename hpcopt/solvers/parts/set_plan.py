"""Choose the features and the share of the rows for a `set_model`, and say whether its step is worth taking.

Work is counted in visits to a sparse entry.
"""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.placed import cheaper_way
from hpcopt.solvers.parts.feature_sets import choose_features

_NEAR, _FIRST_SIZE = 0.95, 100
_HESSIAN_NUMBERS = 1 << 20, 1 << 23  # between these, it may have as many as a rank has entries
# The sample takes at least this share of a pass's time, has so many rows for each feature once the set has settled and
# before, and meets the median feature so often.
_LEAST_PASSES, _ROWS_A_FEATURE, _EARLY_ROWS_A_FEATURE, _MEETINGS = 0.2, 16, 6, 16
_NEARLY_ALL = 0.75
_FEW_NEWCOMERS = 0.1  # of the set; after more, yet others will want in
_POOL_WORK = 100  # of a sampled row, for which the bend of one more is worth finding
_LEFT_BY_CURVING = 0.1  # of a small step's gain, at most
_HOPE = 4.0  # a step may prove the last if it is expected to leave up to so many times the gap that is wanted
_UNEVEN_ROWS = 1.5  # their mean squared length over their squared mean length
# A step is taken if it costs less than so many sweeps or iterations. A change of method midway costs more than either.
_SWEEPS_AT_FIRST, _SWEEPS, _ITERATIONS = 5, 25, 80
_FEATURE_WORK, _ITERATION_WORK = 25, 5e5  # of a pass for each feature, and of an iteration in the interpreter
_CACHED_ROWS = 1 << 16  # with more, a sweep waits for its vectors


class SetPlan:
    """It is alike on all ranks, but for the features that they own. Making it is collective, and takes no pass."""

    def __init__(self, problem: LinearProblem, x: Array, gradient: Array, care: float, to_gain: float) -> None:
        """`care` is a factor on the rows. `to_gain` is the error expected at `x`, over the gap that is wanted."""
        self._design = design = problem.design
        self._sweeps = _SWEEPS if to_gain < math.inf else _SWEEPS_AT_FIRST
        self.owned, size, complete, wanting = choose_features(problem, x, gradient, _NEAR, _FIRST_SIZE)
        self.size, self.settled = size, complete and wanting < size / 4
        self.rows = self.owned if design.team.size == 1 else design.layout.owned_rows[self.owned]
        counts = np.sort(design.team.concatenate(design.counts[self.rows]))
        self._entries, self._pass = float(counts.sum()), 2 * design.pass_work + 20 * design.n
        self.way = cheaper_way(design, size, self._entries, _UNEVEN_ROWS * self._entries**2 / design.n / 2)
        rows = (_ROWS_A_FEATURE if self.settled else _EARLY_ROWS_A_FEATURE) * size
        least = _LEAST_PASSES * self._pass / self.way.work, rows / design.n, _MEETINGS / max(counts[size // 2], 1)
        curving = _LEFT_BY_CURVING * (problem.loss.name != "squared")
        share, workers = min(care * max(least), 1.0), design.team.size * design.team.threads
        solving = workers * (size**3 / 40 + 16 * size**2) * (1.0 if self.settled else 0.4)
        self._sample_work = share * self.way.work + solving
        self._whole_pass = self._pass + _FEATURE_WORK * design.layout.features
        share = self._to_finish(share, to_gain, curving) if complete and wanting <= _FEW_NEWCOMERS * size else share
        self.share = share if share < _NEARLY_ALL else 1.0
        self.pool = min(self.share * max(self.way.work / design.n / _POOL_WORK, 1), 1.0)
        self.left = 1 / self.share - 1 + curving  # the gap of the model's slopes, over the step's gain
        self.rate = (1 - self.share) * size / (self.share * design.n)  # the error after a step, over its gain
        self.may_finish = self.left * to_gain <= _HOPE if self.left else complete

    def pays(self, by_columns: bool) -> bool:
        """Compare a step with as much progress by coordinate descent on one thread, or else by `lbfgs`."""
        design, workers = self._design, self._design.team.size * self._design.team.threads
        # The others need half as many passes over all features.
        step = self._sample_work + self._whole_pass / 2
        visits = 2 * self._entries * design.pass_work / design.entries
        if by_columns:
            other = self._sweeps * workers * (visits * (1 + (design.n > _CACHED_ROWS)) + 2 * design.n)
        else:
            other = _ITERATIONS * (visits + 20 * design.n + workers * _ITERATION_WORK)
        fits = self.size**2 <= min(max(design.entries / design.team.size, _HESSIAN_NUMBERS[0]), _HESSIAN_NUMBERS[1])
        return fits and step < other

    def _to_finish(self, share: float, to_gain: float, curving: float) -> float:
        """Return a larger share if its slopes would prove the accuracy for less than the steps that they spare."""
        if share >= 1 or not 1 < to_gain * (1 / share - 1) < math.inf or to_gain * curving >= 1:
            return share
        last = 1 / (1 - curving + 1 / to_gain)
        spared = math.ceil(math.log(to_gain / share) / math.log(share * self._design.n / self.size))
        return last if (last - share) * self.way.work < spared * (self._sample_work + self._whole_pass) else share
