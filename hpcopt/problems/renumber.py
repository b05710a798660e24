"""Copy a shard into the layout of `kernels.rows`: features by falling frequency, each row's hot entries first."""

import bisect
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hpcopt.arrays import Array, release
from hpcopt.datasets.shard import Shard
from hpcopt.kernels.intrinsics import keep_loop_plain, pointer_to, prefetch, prefetch_to_write
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.partition import partition_fours
from hpcopt.problems.mixing import MANY_ENTRIES, Waves
from hpcopt.team import Team

CACHED_FEATURES = 1 << 17  # a longer table by feature is prefetched
_WRITTEN_AHEAD = 512
_ONE = np.uint64(1)
_MANY_ONES = 1 << 17  # fewer are not worth a second compilation
_ENTRIES_PER_THREAD = 1 << 15


class _Source(NamedTuple):
    indptr: Array
    indices: Array
    values: Array
    order: Array  # the row that goes to each place
    numbers: Array  # each index's new one


def row_ranges(indptr: Array, threads: int, cost: float = 1.0) -> list[tuple[int, int]]:
    """Split rows into one range a thread, of about equal entries. Little work is not worth more than one.

    `cost` is that of an entry, beside one in a pass over sparse rows.
    """
    start, entries = int(indptr[0]), int(indptr[-1] - indptr[0])
    parts = max(1, min(threads, int(cost * entries) // _ENTRIES_PER_THREAD))
    cuts = [bisect.bisect_left(indptr, start + part * entries // parts) for part in range(1, parts)]
    return list(itertools.pairwise([0, *cuts, indptr.size - 1]))


def room_for(size: int, values: Array) -> Array:
    """Return room for copies of some values. Unstored ones need none, and keep their type for the kernels."""
    return np.empty(size, values.dtype) if values.strides[0] else _unstored_ones(max(size, 2), values.dtype)


def _unstored_ones(size: int, dtype: np.dtype) -> Array:
    return as_strided(np.ones(1, dtype), (size,), (0,))


def holds_counts(values: Array, team: Team) -> bool:
    """Say whether these are many whole numbers, not ones. Single precision holds them and their differences."""
    if values.size <= MANY_ENTRIES or _are_ones(values[:64]) or not _are_small_and_whole(values[:64]):
        return False
    return all(team.map(_are_small_and_whole, np.array_split(values, team.threads)))


def copy_rows(
    shard: Shard, waves: Waves, team: Team, new_numbers: Array, hot: int, reserved: int, dtype: np.dtype
) -> tuple[Array, Array, Array, Array]:
    """Return bounds, indices, values and each row's squared norms (n, 2), hot and cold.

    Each row starts with `reserved` entries of feature 0, whose values the caller sets. Many values that are all 1
    come back as one number with a stride of 0.
    """
    entries = int(shard.indptr[-1]) + reserved * shard.rows
    ones = entries > _MANY_ONES and all(_are_ones(some) for some in (shard.values[:64], shard.values))
    spent = [shard.indices, shard.values] if shard.disposable and entries > MANY_ENTRIES else []
    if ones and spent:
        release(spent.pop())
    values = _unstored_ones(entries, dtype) if ones else np.empty(entries, dtype)
    bounds, indices = np.empty(2 * shard.rows + 1, np.uint64), np.empty(entries, np.uint32)
    norms = np.empty((shard.rows, 2))
    _lay_end_to_end(shard.indptr, waves.order, reserved, bounds)
    source = _Source(shard.indptr, shard.indices, values if ones else shard.values, waves.order, new_numbers)
    target = bounds, indices, None if ones else values, norms

    def copy(first: int, last: int) -> None:
        parts = row_ranges(bounds[2 * first : 2 * last + 1 : 2], team.threads)
        team.map(lambda part: _copy(source, first + part[0], first + part[1], hot, reserved, *target), parts)

    if not spent:
        copy(0, shard.rows)
    for wave in range(waves.count if spent else 0):
        copy(*waves.bounds[wave : wave + 2].tolist())
        # A page that two stretches share would stay, and hold its whole huge page. So all before them go again.
        for (start, _), (_, end) in zip(waves.stretches(0), waves.stretches(wave), strict=True):
            for array in spent:
                release(array[shard.indptr[start] : shard.indptr[end]])
    return bounds, indices, values, norms


@kernel
def _lay_end_to_end(indptr: Array, order: Array, reserved: int, bounds: Array) -> None:
    bounds[0] = end = 0
    for i in range(np.uint64(order.size)):
        row = pointer_to(indptr, order[i])
        end += int(row[1] - row[0]) + reserved
        bounds[np.uint64(2) * (i + _ONE)] = end


@kernel
def _copy(
    source: _Source,
    first: int,
    last: int,
    hot: int,
    reserved: int,
    bounds: Array,
    indices: Array,
    values: Array | None,
    norms: Array,
) -> None:
    for i in range(first, last):
        start, end = bounds[2 * i], bounds[2 * i + 2]
        _prefetch_rows(source, i, last)
        # Stores to both ends of a row would each wait for their line.
        for p in range(np.int64(start) + _WRITTEN_AHEAD, np.int64(end) + _WRITTEN_AHEAD, 16):
            keep_loop_plain()
            prefetch_to_write(indices, p)
            if values is not None:
                prefetch_to_write(values, p)
                prefetch_to_write(values, p + 8)
        if reserved:
            indices[start] = 0
            if values is not None:
                values[start] = 0
        at, start = np.uint64(source.indptr[source.order[i]]), start + np.uint64(reserved)
        bounds[2 * i + 1], norms[i, 0], norms[i, 1] = _partition(source, at, start, end, hot, indices, values)


@inline
def _prefetch_rows(source: _Source, i: int, last: int) -> None:
    prefetch(source.indptr, source.order[min(i + 16, last - 1)])
    soon = pointer_to(source.indptr, source.order[min(i + 6, last - 1)])
    for p in range(soon[0], min(soon[1] + 8, soon[0] + 256), 16):
        keep_loop_plain()
        prefetch(source.indices, p)
        prefetch(source.values, p)
        prefetch(source.values, p + 8)
    if source.numbers.size > CACHED_FEATURES:
        near = pointer_to(source.indptr, source.order[min(i + 2, last - 1)])
        for q in range(np.uint64(near[0]), np.uint64(near[1])):
            keep_loop_plain()
            prefetch(source.numbers, source.indices[q])


@inline
def _partition(
    source: _Source, at: Any, start: Any, end: Any, hot: int, indices: Array, values: Array | None
) -> tuple[Any, float, float]:
    """Copy the entries from `at` on to start..end. Return where the cold ones begin, and both parts' squares."""
    front, back, hot_squares, cold_squares = start, end, 0.0, 0.0
    fours = at + (end - start) % np.uint64(4)
    for p in range(at, fours):
        keep_loop_plain()
        j = source.numbers[source.indices[p]]
        is_hot = np.uint64(j < hot)
        back -= _ONE - is_hot
        place = back + is_hot * (front - back)  # no branch to mispredict
        indices[place], front = j, front + is_hot
        if values is not None:
            values[place] = source.values[p]
            square = np.float64(values[place]) ** 2
            hot_squares, cold_squares = hot_squares + is_hot * square, cold_squares + (_ONE - is_hot) * square
    old = pointer_to(source.indices, fours), pointer_to(source.values, fours), pointer_to(source.numbers, 0)
    if values is None:
        middle = front + partition_fours(old, back - front, hot, pointer_to(indices, front), None)[0]
        return middle, np.float64(middle - start), np.float64(end - middle)
    rest = partition_fours(old, back - front, hot, pointer_to(indices, front), pointer_to(values, front))
    return front + rest[0], hot_squares + rest[1], cold_squares + rest[2]


@kernel
def _are_small_and_whole(values: Array) -> bool:
    others = 0
    for k in range(values.size):
        others += (values[k] != np.rint(values[k])) | (abs(values[k]) > 2**23)
    return others == 0


@kernel
def _are_ones(values: Array) -> bool:
    others = 0
    for value in values:
        others += value != 1
    return others == 0
