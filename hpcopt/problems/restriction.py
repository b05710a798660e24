"""A linear problem on some of its features, with the rest held at zero."""

import copy

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.buffering import Buffering
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import Rows
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.renumber import row_ranges

_DROPPED = np.uint32(2**32 - 1)


def restricted(problem: LinearProblem, features: Array) -> LinearProblem:
    """Copy the columns `features`, increasing and with the intercept's, for a full-gradient solver."""
    design, rows = problem.design, problem.design.rows
    # Frequent features come first in every row, so a set of only those never needs the rest of the row.
    parts = 1 if features[-1] < design.buffering.hot else 2
    numbers = np.full(design.buffering.hot if parts == 1 else design.d, _DROPPED)
    numbers[features] = np.arange(features.size)
    bounds = np.zeros_like(rows.bounds)
    design.map(lambda first, last: _count(rows, numbers, parts, first, last, bounds))
    np.cumsum(bounds, out=bounds)
    indices, values = np.empty(bounds[-1], np.uint32), np.empty(bounds[-1], rows.values.dtype)
    kept = rows._replace(bounds=bounds, indices=indices, values=values)
    design.map(lambda first, last: _copy(rows, numbers, first, last, kept))

    smaller = problem.variant()
    smaller.design = part = copy.copy(design)
    part.rows, part.d, part.counts = kept, features.size, design.counts[features]
    part.entries, part.ranges = int(part.counts.sum()), row_ranges(bounds[::2], design.team.threads)
    part.buffering = Buffering(features.size, design.buffering.block)
    vars(smaller).pop("spectrum", None)
    return smaller


@kernel
def _count(rows: Rows, numbers: Array, parts: int, first: int, last: int, bounds: Array) -> None:
    for i in range(first, last):
        count = 0
        for p in range(rows.bounds[2 * i], rows.bounds[2 * i + parts]):
            count += numbers[rows.indices[p]] != _DROPPED
        bounds[2 * i + 1] = count


@kernel
def _copy(rows: Rows, numbers: Array, first: int, last: int, kept: Rows) -> None:
    for i in range(first, last):
        p, place, end = rows.bounds[2 * i], kept.bounds[2 * i], kept.bounds[2 * i + 1]
        # Every entry is written, and the next one overwrites it unless it is kept: no branch to mispredict.
        while place < end:
            number = numbers[rows.indices[p]]
            kept.indices[place], kept.values[place] = number, rows.values[p]
            place += np.uint64(number != _DROPPED)
            p += np.uint64(1)
