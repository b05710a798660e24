"""Minimise the quadratic model of the loss on some columns, with the penalty.

Sweeps run over the columns until their measured pace shows that a Gram matrix costs less than those still to come. An
intercept is kept at its best value throughout, which is to centre the columns without making them dense.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.vectors import inner
from hpcopt.problems.column_store import Columns, ColumnStore, combination, pass_cost
from hpcopt.problems.design import Design
from hpcopt.problems.placed import CACHED_GRAM, GramWay, placed_gram, places_of
from hpcopt.solvers.parts.column_sweeps import ColumnModel, Goal, sweep_columns
from hpcopt.solvers.parts.quadratic import Kinks, minimise_quadratic

_LARGEST_GRAM = 3000
_CACHED_ROWS = 1 << 16  # with more, a sweep waits for its vectors
_MODELS_AHEAD = 5
_DAMPING = 1e-13  # of the diagonal, for columns that repeat others


class Slopes(NamedTuple):
    gradient: Array  # of the loss and the L2 terms
    shift: float | None  # along the intercept, if there is one
    l2: Array
    kinks: Kinks


class Step(NamedTuple):
    weights: Array
    margins: Array  # their move
    lift: float  # the intercept's part in that


class ModelSolver:
    """Costs are counted in visits to a sparse entry."""

    def __init__(self, design: Design) -> None:
        self.store, self._rows, self._entries = ColumnStore(design), design.n, design.entries
        self._design, self.work = design, 0.0
        self.forget()

    def forget(self) -> None:
        """Drop what earlier models have taught."""
        self._pace = np.array([3.0, 3.0])
        self._bends = self._features = self._matrix = np.empty(0)

    def gram_pays(self, features: Array, bends: Array, factor: float) -> bool:
        """Say whether the Gram matrix is the cheaper way to divide the error by `factor`."""
        passes, gained = self._pace
        return self._worth(features, bends) < 1 + math.log(factor) * passes / max(gained, 0.03 * passes)

    def look_ahead(self, needed: Array, features: Array, bends: Array, factor: float) -> None:
        """If the Gram matrix lacks what is `needed`, make it for all `features` where it pays over a few models."""
        if not self._holds(needed, bends) and self.gram_pays(features, bends, factor**_MODELS_AHEAD):
            self._gram(features, self.store.columns(features), bends)

    def minimise(self, features: Array, bends: Array, slopes: Slopes, start: Array, goal: Goal) -> Step:
        gradient, shift, l2, kinks = slopes
        columns, total = self.store.columns(features), float(bends.sum())
        means, squares = self.store.moments(columns, bends)
        mean, none = means / math.sqrt(total), np.zeros(start.size)
        centre, uncentred = (none, mean) if shift is None else (mean, none)
        diagonal = np.maximum(squares - centre**2, _DAMPING * squares) + l2 + 1e-300
        gradient, x, move, passes = gradient - means * (shift or 0.0) / total, start.copy(), None, 0
        if goal.worth > 0:
            even = bool(bends[0] == bends[-1] and np.ptp(bends) == 0)
            model = ColumnModel(columns, bends, centre, diagonal, uncentred, gradient, l2, kinks, start, even)
            move, passes = sweep_columns(model, x, goal._replace(worth=self._worth(features, bends)), self._pace)
        if move is None:
            matrix = self._gram(features, columns, bends) - np.outer(centre, centre)
            matrix.flat[:: x.size + 1] = diagonal + _DAMPING * squares
            x = minimise_quadratic(matrix, gradient + matrix @ (x - start), x, kinks, goal.slack, goal.share**2 / 100)
            move = combination(columns, x - start, bends.size)
        self.work += (1 + 2 * passes) * pass_cost(columns, self._rows)
        lift = 0.0 if shift is None else -(shift + inner(means, x - start)) / total
        return Step(x, move + lift if lift else move, lift)

    def _worth(self, features: Array, bends: Array) -> float:
        """Return what the way by the Gram matrix costs, in sweeps."""
        k, columns = features.size, self.store.columns(features)
        solving = k**3 / 10 + 30 * k**2 + 100_000 if k <= _LARGEST_GRAM else math.inf
        making = 0.0 if self._holds(features, bends) else self._cheaper_way(columns).work
        visits = 2 if self._rows < _CACHED_ROWS else 4
        return (solving + making) / (visits * pass_cost(columns, self._rows) + 2 * self._rows + 30 * k)

    def _cheaper_way(self, columns: Columns) -> GramWay:
        """Dense blocks are filled from the columns here, which spares the search of the rows."""
        k, n, entries = columns.starts.size, self._rows, float((columns.ends - columns.starts).sum())
        pairs = self.store.unevenness * entries**2 / n / 2
        by_rows = self._entries + 20 * n + 6 * entries + pairs * (1.5 if k < CACHED_GRAM else 3)
        return min(GramWay(by_rows, True), GramWay(2 * pass_cost(columns, n) + n * k * (0.5 + k / 30), False))

    def _holds(self, features: Array, bends: Array) -> bool:
        if bends is not self._bends:
            return False
        return np.array_equal(self._features.take(np.searchsorted(self._features, features), mode="clip"), features)

    def _gram(self, features: Array, columns: Columns, bends: Array) -> Array:
        if self._holds(features, bends):
            places = np.searchsorted(self._features, features)
            return self._matrix[places].take(places, 1)
        way = self._cheaper_way(columns)
        self.work += way.work
        self._bends, self._features = bends, features
        if way.by_pairs:
            self._matrix = placed_gram(
                self._design, places_of(features), features.size, np.arange(self._rows), bends, way
            )
        else:
            self._matrix = self.store.gram_by_blocks(columns, bends)
        return self._matrix
