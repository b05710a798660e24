"""Some of one rank's columns, copied from its rows as they are first wanted, and their products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.fours import four_indices
from hpcopt.kernels.intrinsics import keep_loop_plain, pointer_to
from hpcopt.kernels.jit import inline, kernel, struct
from hpcopt.kernels.rows import Rows, add_entries, add_four, add_next_four, dot_vector, last_entries, value_at
from hpcopt.kernels.vectors import inner
from hpcopt.problems.design import Design
from hpcopt.problems.placed import LOWER_HALF, find_placed, placed_entry, places_of
from hpcopt.problems.renumber import room_for, row_ranges
from hpcopt.team import share

_U1, _U4 = np.uint64(1), np.uint64(4)
_ENTRY_COST = 1 / 4  # beside one in a pass over rows
_FEW_ENTRIES, _PAIRS_A_THREAD = 1 << 18, 1 << 24
_BLOCK_NUMBERS = 1 << 16  # of a dense block, which should stay in the cache


@struct
class Columns(NamedTuple):
    """Column k has the entries from starts[k] to ends[k], by rising row. One that fills every row has no indices."""

    starts: Array  # uint64
    ends: Array
    indices: Array  # uint32
    values: Array

    def dot(self, k: int, vector: Array) -> float:
        p, end, total = self.starts[k], self.ends[k], 0.0
        if end - p < vector.size:
            return dot_vector(pointer_to(vector, 0), self, p, end)
        for i in range(end - p):
            total += value_at(self.values, p + i) * vector[i]
        return total

    def add(self, k: int, scale: float, vector: Array) -> None:
        p, end = self.starts[k], self.ends[k]
        if end - p < vector.size:
            add_entries(pointer_to(vector, 0), self, p, end, scale)
            return
        for i in range(end - p):
            vector[i] += scale * value_at(self.values, p + i)

    def add_product(self, k: int, scale: float, factors: Array, vector: Array) -> None:
        p, end = self.starts[k], self.ends[k]
        if end - p == vector.size:
            for i in range(end - p):
                vector[i] += scale * value_at(self.values, p + i) * factors[i]
            return
        while p + _U4 < end:
            keep_loop_plain()
            a, b, c, d = at = four_indices(self.indices, p)
            scaled = scale * factors[a], scale * factors[b], scale * factors[c], scale * factors[d]
            add_next_four(vector, at, scaled, self, p)
            p += _U4
        if p < end:
            _add_four_products(vector, scale, factors, *last_entries(self, p, end))


@inline
def _add_four_products(vector: Array, scale: float, factors: Array, at: tuple[int, ...], v: tuple[float, ...]) -> None:
    a, b, c, d = at
    add_four(vector, at, scale, (v[0] * factors[a], v[1] * factors[b], v[2] * factors[c], v[3] * factors[d]))


@kernel
def pass_cost(columns: Columns, rows: int) -> float:
    """Return the cost of a pass in visits to a sparse entry. Full columns take vector instructions."""
    total = 0.0
    for k in range(columns.starts.size):
        length = columns.ends[k] - columns.starts[k]
        total += 0.4 * length if length == rows else length
    return total


class ColumnStore:
    """The design must be that of a lone rank, whose counts are its own."""

    def __init__(self, design: Design) -> None:
        self._rows, self._counts, self._dense, self._team = design.rows, design.counts, design.dense, design.team
        lengths = np.diff(design.rows.bounds[::2]).astype(np.float64)
        self.unevenness = inner(lengths, lengths) * lengths.size / design.entries**2  # of the rows' lengths
        self._longest = int(lengths.max())
        # Memory is taken only where it is written.
        self._indices = np.empty_like(design.rows.indices)
        self._values = room_for(self._indices.size, design.rows.values)
        self._ends, self._filled = np.zeros(design.d, np.uint64), 0

    def holds(self, features: Array) -> bool:
        return bool(self._ends[features].all())

    def fetch(self, features: Array) -> None:
        """Copy these rising features' columns. However few they are, it takes a pass over the rows."""
        if (new := features[self._ends[features] == 0]).size:
            counts = self._counts[new].astype(np.uint64)
            self._ends[new] = ends = np.cumsum(counts) + np.uint64(self._filled)
            self._filled = int(ends[-1])
            self._in_parts(self.columns(new), lambda columns, part: self._copy(new[part], columns))

    def correlations(self, columns: Columns, vector: Array) -> Array:
        found = np.empty(columns.starts.size)
        self._in_parts(columns, lambda some, part: _correlate(some, vector, found[part]))
        return found

    def moments(self, columns: Columns, factors: Array) -> Array:
        """Return Σ factor_i·a_i and Σ factor_i·a_i²: (2, columns)."""
        found = np.empty((2, columns.starts.size))
        self._in_parts(columns, lambda some, part: _moments(some, factors, found[0, part], found[1, part]))
        return found

    def columns(self, features: Array) -> Columns:
        ends = self._ends[features]
        return Columns(ends - self._counts[features].astype(np.uint64), ends, self._indices, self._values)

    def gram_by_blocks(self, columns: Columns, factors: Array) -> Array:
        """Return Σ factor_i·a_i·a_iᵀ on these columns, from dense blocks of rows."""
        rows, roots = factors.size, np.sqrt(factors)
        threads = min(self._team.threads, rows * columns.starts.size**2 // _PAIRS_A_THREAD + 1, rows)
        parts = [share(rows, thread, threads) for thread in range(threads)]
        return sum(self._team.map(lambda part: _gram_of_rows(columns, roots, *part), parts), np.zeros(1))

    def _copy(self, features: Array, columns: Columns) -> None:
        if self._dense is None:
            indexed = columns.ends - columns.starts < self._rows.targets.size
            _copy(self._rows, places_of(features), indexed, np.empty(self._longest + 1, np.uint64), columns)
        else:
            _transpose(
                self._dense, features, self._values[columns.starts[0] : columns.ends[-1]].reshape(features.size, -1)
            )

    def _in_parts(self, columns: Columns, task: Callable[[Columns, slice], None]) -> None:
        """Share the columns out among the threads. A column's result does not depend on their number."""
        if self._team.threads == 1 or columns.starts.size * self._rows.targets.size < _FEW_ENTRIES:
            task(columns, slice(None))
            return
        bounds = np.append(np.uint64(0), np.cumsum(columns.ends - columns.starts))
        parts = [slice(*ends) for ends in row_ranges(bounds, self._team.threads, _ENTRY_COST) if ends[0] < ends[1]]
        self._team.map(lambda part: task(Columns(columns.starts[part], columns.ends[part], *columns[2:]), part), parts)


def _gram_of_rows(columns: Columns, roots: Array, first: int, last: int) -> Array:
    count = columns.starts.size
    gram, unread = np.zeros((count, count)), columns._replace(starts=columns.starts.copy())
    block = np.empty((count, min(max(_BLOCK_NUMBERS // count, 256, 2 * count), last - first)))
    for top in range(first, last, block.shape[1]):
        _fill_block(unread, columns.starts, roots, top, last, block)
        gram += block @ block.T
    return gram


def combination(columns: Columns, amounts: Array, rows: int) -> Array:
    found = np.zeros(rows)
    _combine(columns, amounts, found)
    return found


@inline
def _same_entries(rows: Rows, i: int, found: Array) -> bool:
    """Say whether row i has these entries where the row before had them, as dense rows do."""
    before, start, same = rows.bounds[2 * i - 2], rows.bounds[2 * i], True
    if rows.bounds[2 * i + 2] - start != start - before:
        return False
    for q in range(found.size):
        keep_loop_plain()
        p = found[q] & LOWER_HALF
        same &= rows.indices[start + p] == rows.indices[before + p]
    return same


@kernel
def _copy(rows: Rows, places: Array, indexed: Array, found: Array, copy: Columns) -> None:
    count = np.uint64(0)
    for i in range(rows.targets.size):
        if count < indexed.size or not _same_entries(rows, i, found[:count]):
            count = find_placed(rows, i, places, found)
        for q in range(count):
            keep_loop_plain()
            k, value = placed_entry(rows, i, found[q])
            at = copy.starts[k]
            copy.starts[k] = at + _U1
            if copy.values.strides[0]:
                copy.values[at] = value
            if indexed[k]:
                copy.indices[at] = i


@kernel
def _transpose(matrix: Array, features: Array, columns: Array) -> None:
    for first in range(0, len(matrix), 8):  # a cache line of each column at a time
        for k in range(features.size):
            for i in range(np.uint64(first), np.uint64(min(first + 8, len(matrix)))):
                keep_loop_plain()
                columns[k, i] = matrix[i, np.uint64(features[k])]


@kernel
def _fill_block(unread: Columns, starts: Array, roots: Array, first: int, last: int, block: Array) -> None:
    top, size = np.uint64(first), np.uint64(min(block.shape[1], last - first))
    for k in range(block.shape[0]):
        p, end, line = unread.starts[k], unread.ends[k], block[k]
        for i in range(line.size):
            line[i] = 0.0
        if end - starts[k] == roots.size:
            for i in range(size):
                line[i] = roots[top + i] * unread.values[p + top + i]
            continue
        while p < end and unread.indices[p] < top + size:
            if unread.indices[p] >= top:  # or it is another thread's
                line[unread.indices[p] - top] = roots[unread.indices[p]] * unread.values[p]
            p += _U1
        unread.starts[k] = p


@kernel
def _correlate(columns: Columns, vector: Array, found: Array) -> None:
    for k in range(found.size):
        found[k] = columns.dot(k, vector)


@kernel
def _combine(columns: Columns, amounts: Array, found: Array) -> None:
    for k in range(amounts.size):
        if amounts[k] != 0:
            columns.add(k, amounts[k], found)


@kernel
def _moments(columns: Columns, factors: Array, sums: Array, squares: Array) -> None:
    for k in range(columns.starts.size):
        start, end, first, second = columns.starts[k], columns.ends[k], 0.0, 0.0
        if end - start == factors.size:
            for i in range(end - start):
                term = factors[i] * columns.values[start + i]
                first, second = first + term, second + term * columns.values[start + i]
        else:
            for p in range(start, end):
                keep_loop_plain()
                term = factors[columns.indices[p]] * value_at(columns.values, p)
                first, second = first + term, second + term * value_at(columns.values, p)
        sums[k], squares[k] = first, second
