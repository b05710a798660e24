"""Guess dual ascent's duality gap from what its passes saw, so that a run is certified about once."""

import math
from typing import NamedTuple

SLOW = 0.5  # the share of the gap that a slow pass leaves
_SAFELY, _SAFELY_IF_SAMPLED = 1.45, 1.15  # within a pass, the gap runs up to this far above its estimated trend
_SAMPLING_ERROR = 1.2
_QUICK, _WITHIN_PASS = 0.14, 0.17  # the pace of a quick pass, and about that before its retreat
_STEADY_PASSES = 4  # the first ones' pace says little about the next
_MOST_SLOWING = 1.25  # a pass leaves a little more of the gap than the last did, up to this many times
_LAST_MOVES = 1.3  # the weights' moves after a row was seen add to its gap, unless a dense block damps them


class GapGuess(NamedTuple):
    passes: float
    earlier: float  # the rows' mean gap in the last two whole passes
    latest: float
    of_sample: float  # the same after the last pass's retreat, or NaN
    of_weights: float  # what lag or momentum adds
    smooth: bool  # the loss
    accelerated: bool
    damped: bool

    def gap(self) -> float:
        if not self.earlier > 0:
            return math.inf
        if self._sampled:
            return (_SAMPLING_ERROR * self.of_sample + self.of_weights) * _WITHIN_PASS ** (self.passes % 1)
        pace = self._pace
        seen = self.latest * min(pace**0.9, _MOST_SLOWING * pace) + self.of_weights
        return seen if self.accelerated else seen * pace ** (self.passes % 1) * (1.0 if self.damped else _LAST_MOVES)

    def epochs_until(self, gap: float) -> float:
        sampled = self._sampled
        gap /= _SAFELY_IF_SAMPLED if sampled else _SAFELY
        steady = sampled or (self.smooth and not self.accelerated and self.passes >= _STEADY_PASSES)
        if not (steady and 0 < self._pace < SLOW and 0 < gap < self.gap()):
            return math.inf
        return math.log(gap / self.gap(), _WITHIN_PASS if sampled else self._pace)

    @property
    def _sampled(self) -> bool:
        """Whether the retreat's sample tells the gap. Where passes are slower, a few rows may hold most of it."""
        return self.of_sample > 0 and self._pace < _QUICK

    @property
    def _pace(self) -> float:
        """The share of the gap that the last pass left. At the optimum, rounding can make a gap negative."""
        return min(max(self.latest / self.earlier, 0.0), 1.0) if self.earlier > 0 else 1.0
