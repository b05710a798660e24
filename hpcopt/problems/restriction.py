"""A linear problem on some of its features, with the rest held at zero."""

import copy
from typing import Any, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.full_rows import full_indices
from hpcopt.kernels.buffering import Buffering
from hpcopt.kernels.intrinsics import keep_loop_plain
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.rows import Rows, four_at
from hpcopt.problems.dense_rows import full_bounds
from hpcopt.problems.design import Design
from hpcopt.problems.features.census import Census, tally
from hpcopt.problems.features.layout import Layout
from hpcopt.problems.features.numbering import lay_out
from hpcopt.problems.features.slots import Slots
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.penalty import Penalty
from hpcopt.problems.renumber import row_ranges

_DROPPED = np.uint32(2**32 - 1)


class Restriction(NamedTuple):
    problem: LinearProblem
    rows: Array  # of the larger problem's vectors: the chosen features that this rank holds
    places: Array  # the same features' rows in this problem, which may hold more

    def narrowed(self, weights: Array) -> Array:
        """Return this problem's weights, given the larger one's."""
        layout = self.problem.design.layout
        # Holders agree, so each feature's largest value among them is its value.
        small = np.full((layout.counts.size, weights.shape[1]), -np.inf)
        small[self.places] = weights[self.rows]
        return layout.total(small, "max")

    def widened(self, weights: Array, features: int) -> Array:
        large = np.zeros((features, weights.shape[1]))
        large[self.rows] = weights[self.places]
        return large


def restricted(problem: LinearProblem, features: Array) -> Restriction:
    """Copy the columns `features`, increasing and with the intercept's, for a full-gradient solver.

    Ranks give the same choice, each as far as it holds the features.
    """
    design = problem.design
    layout, places = _layout_of(design, features)
    part = copy.copy(design)
    if design.dense is not None and np.array_equal(places, np.arange(layout.counts.size)):
        part.rows = _dense_columns(design.rows, design.dense, features)
        part.dense_indices = part.rows.indices
    else:
        part.rows = _sparse_columns(design, features, places)
    part.layout, bounds = layout, part.rows.bounds
    part.entries, part.ranges = int(design.team.combined(bounds[-1])), row_ranges(bounds[::2], design.team.threads)
    part.buffering = Buffering(part.d, design.buffering.block)
    smaller = problem.variant(design=part)
    smaller.penalty = _penalty_of(problem, Restriction(smaller, features, places))
    return Restriction(smaller, features, places)


def _dense_columns(rows: Rows, matrix: Array, features: Array) -> Rows:
    bounds = full_bounds(len(matrix), features.size, features.size)
    values = matrix.take(features, axis=1, mode="clip").reshape(-1)
    return rows._replace(bounds=bounds, indices=full_indices(len(matrix), features.size), values=values)


def _sparse_columns(design: Design, features: Array, places: Array) -> Rows:
    # Frequent features come first in every row, so a set of only those never needs the rest of the row.
    rows, parts = design.rows, 1 if features.max(initial=0) < design.buffering.hot else 2
    numbers = np.full(design.buffering.hot if parts == 1 else design.d, _DROPPED)
    numbers[features] = places
    bounds = np.zeros_like(rows.bounds)
    design.map(lambda first, last: _count(rows, numbers, parts, first, last, bounds))
    np.cumsum(bounds, out=bounds)
    indices, values = np.empty(bounds[-1], np.uint32), np.empty(bounds[-1], rows.values.dtype)
    kept = rows._replace(bounds=bounds, indices=indices, values=values)
    design.map(lambda first, last: _copy(rows, numbers, first, last, kept))
    return kept


def _penalty_of(problem: LinearProblem, part: Restriction) -> Penalty:
    def narrowed(numbers: Array) -> Array:
        return part.narrowed(numbers.reshape(-1, problem.classes)).reshape(-1)

    penalty, factored = problem.penalty, problem.design.team.combined(problem.penalty.factors.size) > 0
    penalty = penalty._replace(factors=narrowed(penalty.factors)) if factored else penalty
    return penalty._replace(limits=np.stack(list(map(narrowed, penalty.limits)))) if len(penalty.limits) else penalty


def _layout_of(design: Design, features: Array) -> tuple[Layout, Array]:
    team, spread, first = design.team, design.layout.spread, design.first_penalised
    ids, counts = design.feature_ids[features[first:] - first], design.counts[features]
    if team.size == 1:
        return Layout(team, ids, counts, Census(tally(counts[first:]), design.n), spread), np.arange(features.size)
    # The holders know each count already, so only the owner tells it.
    told = (counts * np.isin(features, design.layout.owned_rows, kind="table"))[first:].astype(np.uint64)
    by_id, slots = np.argsort(ids), Slots([ids], design.input_features)
    numbers = np.empty(slots.size, np.uint32)
    layout = lay_out(
        team, ids[by_id], told[by_id], design.input_features, design.n, first, True, spread, slots, numbers
    )
    return layout, np.concatenate([np.arange(first), numbers[slots.of(ids)]])


@kernel
def _count(rows: Rows, numbers: Array, parts: int, first: int, last: int, bounds: Array) -> None:
    for i in range(first, last):
        count = 0
        for p in range(rows.bounds[2 * i], rows.bounds[2 * i + parts]):
            keep_loop_plain()
            count += numbers[rows.indices[p]] != _DROPPED
        bounds[2 * i + 1] = count


@kernel
def _copy(rows: Rows, numbers: Array, first: int, last: int, kept: Rows) -> None:
    four = np.uint64(4)
    for i in range(first, last):
        p, place, end = rows.bounds[2 * i], kept.bounds[2 * i], kept.bounds[2 * i + 1]
        # Every entry is written, and the next one overwrites it unless it is kept: no branch to mispredict.
        while place + four <= end:
            keep_loop_plain()
            j, values = four_at(rows.indices, p), four_at(rows.values, p)
            a, b, c, d = numbers[j[0]], numbers[j[1]], numbers[j[2]], numbers[j[3]]
            place = _put(kept, _put(kept, place, a, values[0]), b, values[1])
            place = _put(kept, _put(kept, place, c, values[2]), d, values[3])
            p += four
        while place < end:
            place = _put(kept, place, numbers[rows.indices[p]], rows.values[p])
            p += np.uint64(1)


@inline
def _put(kept: Rows, place: int, number: int, value: float) -> Any:
    kept.indices[place], kept.values[place] = number, value
    return place + np.uint64(number != _DROPPED)
