"""Let dual ascent visit its stiffest rows several times in a pass (importance sampling).

A step leaves h/(1 + h) of a row's error, where h is its hardness: its weight, squared norm and bend, over l2·n. So a
few heavy rows would set the pace. Their further visits are spread over the pass, since others must answer in between.
"""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.random import reshuffle
from hpcopt.options.objective import LOG_LINK_LOSSES
from hpcopt.problems.linear import LinearProblem

_LEAST_ROWS = 2048
_LEAST_BEND = 0.05  # of the most, since a flat loss may bend again
_MOST_VISITS = 64
# Times the mean squared norm. Long rows share rare features, along which ranks that repeated them would overshoot.
_LONGEST_ON_RANKS = 2.0
_SPARING_ON_MANY = 3.0  # times fewer visits beyond two ranks, whose delay leaves less margin
_CLUMPS, _LEAST_CLUMP = 256, 8  # of further visits, so that the others' runs stay long
_WORTH = 2.5  # the slowest row over the mean, from which visits out of turn repay their misses of the cache


class Repeats:
    """A checkpoint holds `further`, each row's visits beyond its first. Changes to it are collective."""

    def __init__(self, problem: LinearProblem, ranks: int, wanted: bool) -> None:
        self._design = design = problem.design
        self._loss = problem.loss
        self._sparing = _SPARING_ON_MANY if ranks > 2 else 1.0
        self._suited = wanted and problem.loss.smooth and problem.classes == 1 and design.n >= _LEAST_ROWS
        self.further = np.zeros(design.rows.targets.size, np.uint8)
        self._rows, self._stopped = np.empty(0, np.int64), False
        self.share = 0.0  # all ranks' further visits over their rows

    def review(self, passes: int, slopes: Array, stiffness: Array, exchanges: float | None) -> None:
        """After 1, 2, 4... passes, choose the visits for steps of this `stiffness`. Ranks give their `exchanges`."""
        design, loss = self._design, self._loss
        if not self._suited or (passes & (passes - 1) and not self._stopped):
            return
        self._stopped = False
        bounded = loss.name not in LOG_LINK_LOSSES and not self.share
        slowest = 1 + loss.curvature * design.team.combined(stiffness.max(initial=0.0), "max") if bounded else math.inf
        if slowest < _WORTH:
            return
        if exchanges:
            longest = _LONGEST_ON_RANKS * design.team.combined(stiffness.sum()) / design.n
            stiffness = np.minimum(stiffness, longest * design.rows.weights)
        slowness = loss.bends_at_slopes(design.rows.targets, slopes[:, 0])
        total = design.team.combined(_add_stiffness(slowness, _LEAST_BEND * loss.curvature, stiffness))
        if slowest * design.n < _WORTH * total:
            return
        most = float(min(exchanges or _MOST_VISITS, _MOST_VISITS))
        _count(slowness, design.n / total / self._sparing, most, self.further)
        self.resume()

    def stop(self) -> None:
        """Visit every row once until the next `review`, whenever that comes."""
        if self.share:
            self.further[:], self._stopped = 0, True
            self.resume()

    def resume(self) -> None:
        rows = np.flatnonzero(self.further != 0)
        self._rows = np.repeat(rows, self.further[rows])
        self.share = self._design.team.combined(self._rows.size) / self._design.n

    def woven_into(self, order: Array, turn: int) -> Array:
        if not self._rows.size:
            return order
        longer = np.empty(order.size + self._rows.size, order.dtype)
        _weave(order, self._rows.copy(), max(_LEAST_CLUMP, self._rows.size // _CLUMPS), turn, longer)
        return longer


@kernel
def _add_stiffness(bends: Array, least: float, stiffness: Array) -> float:
    """Turn the bends into 1 + h, and return its sum."""
    total = 0.0
    for i in range(np.uint64(bends.size)):
        bends[i] = 1 + max(bends[i], least) * stiffness[i]
        total += bends[i]
    return total


@kernel
def _count(slowness: Array, scale: float, most: float, further: Array) -> None:
    """A row's visits are its slowness over the mean, rounded."""
    for i in range(np.uint64(further.size)):
        further[i] = int(min(slowness[i] * scale - 0.5, most - 1)) if slowness[i] * scale > 1.5 else 0


@kernel
def _weave(order: Array, rows: Array, size: int, turn: int, longer: Array) -> None:
    reshuffle(rows, turn)
    taken, clumps = 0, -(-rows.size // size)
    for clump in range(clumps + 1):
        first, end = min(clump * size, rows.size), min((2 * clump + 1) * order.size // (2 * clumps), order.size)
        for k in range(taken, end):
            longer[np.uint64(first + k)] = order[np.uint64(k)]
        for k in range(first, min(first + size, rows.size)):
            longer[end + k] = rows[k]
        taken = end
