"""Some of the features, found in the rows where they stand, and their Gram matrix.

A table of `places` gives each feature's position among them from 1, or 0. Its last entry stands for all later features.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import keep_loop_plain
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.pairs import add_pairs
from hpcopt.kernels.rows import Rows, row_of, value_at
from hpcopt.problems.dense_products import DENSE_COST
from hpcopt.problems.design import Design

LOWER_HALF = np.uint64(0xFFFFFFFF)
_U1 = np.uint64(1)
CACHED_GRAM, _BLOCK_NUMBERS = 350, 1 << 16
_WORK_A_THREAD = 1 << 19


class GramWay(NamedTuple):
    work: float  # for all rows, in visits to a sparse entry
    by_pairs: bool  # of a row's entries; otherwise by dense blocks of rows


def cheaper_way(design: Design, size: int, entries: float, pairs: float) -> GramWay:
    finding = design.pass_work + 20 * design.n
    by_blocks = finding + design.n * size * (0.3 + DENSE_COST * size / 2) + entries * (design.dense is None)
    return min(GramWay(finding + 2 * entries + pairs * max(size / CACHED_GRAM, 1.0), True), GramWay(by_blocks, False))


def placed_gram(design: Design, places: Array, size: int, chosen: Array, factors: Array, way: GramWay) -> Array:
    """Return Σ factor_k·a·aᵀ over all ranks' `chosen` rows. No factor is negative."""
    rows, dense, team = design.rows, design.dense, design.team
    parts = min(team.threads, int(way.work * chosen.size / design.n / (_WORK_A_THREAD + 4 * size**2)) + 1)

    def half(part: int) -> Array:
        some, own = (np.array_split(column, parts)[part] for column in (chosen, factors))
        found, total = np.empty(design.d + 1, np.uint64), np.zeros((size, size))
        if way.by_pairs:
            kept = rows._replace(indices=np.empty(size, np.uint32), values=np.empty(size))
            _add_pairs(rows, places, some, own, found, kept, total)
            return total
        step, roots, columns = max(_BLOCK_NUMBERS // size, 2 * size), np.sqrt(own / 2), np.flatnonzero(places)
        for first in range(0, some.size, step):
            lines, scales = some[first : first + step], roots[first : first + step]
            block = np.zeros((lines.size, size))
            if dense is None:
                _fill_from_rows(rows, places, lines, scales, found, block)
            else:
                _fill_from_matrix(dense, columns, places[columns] - 1, lines, scales, block)
            total += block.T @ block
        return total

    total, *others = team.map(half, range(parts))
    for other in others:
        total += other
    whole = total + total.T
    if team.size > 1:  # one triangle travels
        lower = np.tri(size, dtype=np.bool_)
        whole[lower] = whole.T[lower] = team.reduce(whole[lower])
    return whole


def places_of(features: Array) -> Array:
    """Return the table for these rising features."""
    places = np.zeros(features[-1] + 2, np.uint32)
    places[features] = np.arange(1, features.size + 1)
    return places


@inline
def find_placed(rows: Rows, i: int, places: Array, found: Array) -> Any:
    """List the entries of row i that have a place, each with it in the upper half, and return how many they are."""
    count, last, start = np.uint64(0), np.uint32(places.size - 1), rows.bounds[2 * i]
    for p in range(rows.bounds[2 * i + 2] - start):
        keep_loop_plain()
        # Every entry is written, and the next one overwrites it unless it is kept: no branch to mispredict.
        place = places[min(rows.indices[start + p], last)]
        found[count] = np.uint64(place) << np.uint64(32) | p
        count += np.uint64(place != 0)
    return count


@inline
def placed_entry(rows: Rows, i: int, found: Any) -> tuple[Any, float]:
    return (found >> np.uint64(32)) - _U1, value_at(rows.values, rows.bounds[2 * i] + (found & LOWER_HALF))


@kernel
def _add_pairs(rows: Rows, places: Array, chosen: Array, factors: Array, found: Array, kept: Rows, half: Array) -> None:
    for k in range(chosen.size):
        i = row_of(rows, chosen, k)
        count = find_placed(rows, i, places, found)
        for q in range(count):
            keep_loop_plain()
            kept.indices[q], kept.values[q] = placed_entry(rows, i, found[q])
        add_pairs(half, kept, np.uint64(0), count, factors[k])


@kernel
def _fill_from_rows(rows: Rows, places: Array, chosen: Array, scales: Array, found: Array, block: Array) -> None:
    for k in range(chosen.size):
        i = row_of(rows, chosen, k)
        for q in range(find_placed(rows, i, places, found)):
            keep_loop_plain()
            place, value = placed_entry(rows, i, found[q])
            block[k, place] = scales[k] * value


@kernel
def _fill_from_matrix(matrix: Array, columns: Array, places: Array, chosen: Array, scales: Array, block: Array) -> None:
    for k in range(chosen.size):
        row, line = matrix[chosen[k]], block[k]
        for q in range(columns.size):
            keep_loop_plain()
            line[places[q]] = scales[k] * row[np.uint64(columns[q])]
