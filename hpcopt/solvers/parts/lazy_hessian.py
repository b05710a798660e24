"""A Hessian that follows Newton's iterates, and takes a row in again only when its curvature has changed by a fifth."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.problems.hessian import gram, hessian, row_bends, row_pairs
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.terms import Evaluation
from hpcopt.problems.unpenalised import Room

_CHANGE = 0.2
# Beside an L2 penalty, a change by less than this share of the mean row's curvature is none.
_SLIGHT = 0.01
# Taking rows out leaves their rounding behind, so the matrix is formed afresh once it has shrunk so much.
_SHRUNK = 1e-2
_WORTHWHILE_PAIRS = 1e6


class LazyHessian:
    """A solver's checkpoint holds `matrix`, `bends` and `largest`, which are empty unless it is lazy."""

    def __init__(self, problem: LinearProblem) -> None:
        self._problem, design, self._constant = problem, problem.design, np.empty(0)
        lazy = problem.classes == 1 and problem.loss.name != "squared" and row_pairs(design) > _WORTHWHILE_PAIRS
        self.matrix = np.zeros((design.d * lazy, design.d * lazy))
        self.bends = np.zeros((design.rows.targets.size, int(lazy)))  # as the matrix holds them
        self.largest = np.zeros(int(lazy))  # of their means since it was formed

    def at(self, evaluation: Evaluation) -> Array:
        """Return a matrix that the caller may change. It is collective."""
        if self.matrix.size:
            self._follow(row_bends(self._problem, evaluation))
            return self.matrix.copy()
        if self._problem.loss.name != "squared":
            return hessian(self._problem, evaluation)
        self._constant = self._constant if self._constant.size else hessian(self._problem, evaluation)
        return self._constant.copy()

    def foretold_slopes(self, here: Evaluation, there: Evaluation) -> Array:
        """Return the slopes `there` as the quadratic model with the matrix from `here` has them."""
        problem, moves = self._problem, there.margins - here.margins
        if problem.classes > 1:
            room = Room(problem, here.slopes)
            return room.clipped(here.slopes + room.times(moves))
        slopes = moves[:, 0]
        slopes *= self.bends[:, 0] if self.matrix.size else row_bends(problem, here)
        slopes += here.slopes[:, 0]
        return np.clip(slopes, *problem.loss.slope_range(problem.design.rows.targets), out=slopes)[:, None]

    def _follow(self, bends: Array) -> None:
        design, held = self._problem.design, self.bends[:, 0]
        mean, changes = design.mean(bends), np.empty(bends.size)
        spared = design.team.combined(_notable(bends, held, _SLIGHT * mean * (self._problem.penalty.l2 > 0), changes))
        if spared > 0 and mean > _SHRUNK * self.largest[0]:
            self.matrix += gram(design, changes)
            held += changes
            self.largest[0] = max(self.largest[0], mean)
        else:
            self.matrix[:], held[:], self.largest[0] = gram(design, bends), bends, mean


@kernel
def _notable(bends: Array, held: Array, slight: float, changes: Array) -> int:
    """Write the changes that count, and return how many fewer they are than the rows that bend."""
    spared = 0
    for i in range(bends.size):
        change = bends[i] - held[i]
        changes[i] = change if abs(change) > _CHANGE * bends[i] + slight else 0.0
        spared += int(bends[i] != 0) - int(changes[i] != 0)
    return spared
