"""Copy a shard into the layout of `kernels.rows`: features by falling frequency, each row's hot entries first."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hpcopt.arrays import Array, release
from hpcopt.datasets.shard import Shard
from hpcopt.kernels.intrinsics import keep_loop_plain, pointer_to, prefetch, prefetch_to_write
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.rows import four_at
from hpcopt.problems.mixing import Waves
from hpcopt.team import Team

CACHED_FEATURES = 1 << 17  # a longer table by feature is prefetched
_WRITTEN_AHEAD = 512
_ONE, _FOUR = np.uint64(1), np.uint64(4)
_MANY_ENTRIES = 1 << 20  # fewer are not worth releasing early, or a second compilation
_ENTRIES_PER_THREAD = 1 << 15


class _Source(NamedTuple):
    indptr: Array
    indices: Array
    values: Array
    order: Array  # the row that goes to each place
    numbers: Array  # each index's new one


def row_ranges(indptr: Array, threads: int) -> list[tuple[int, int]]:
    """Split rows into one range a thread, of about equal entries. Small data is not worth more than one."""
    rows, entries = indptr.size - 1, int(indptr[-1])
    parts = max(1, min(threads, entries // _ENTRIES_PER_THREAD))
    cuts = [0, *np.searchsorted(indptr, (np.arange(1, parts) * entries // parts).astype(indptr.dtype)).tolist(), rows]
    return [(cuts[part], cuts[part + 1]) for part in range(parts)]


def copy_rows(
    shard: Shard, waves: Waves, team: Team, new_numbers: Array, hot: int, reserved: int, dtype: np.dtype
) -> tuple[Array, Array, Array, Array]:
    """Return bounds, indices, values and each row's squared norms (n, 2), hot and cold.

    Each row starts with `reserved` entries of feature 0, whose values the caller sets. Many values that are all 1
    come back as one number with a stride of 0.
    """
    entries = int(shard.indptr[-1]) + reserved * shard.rows
    ones = entries > _MANY_ENTRIES and all(_are_ones(some) for some in (shard.values[:64], shard.values))
    spent = [shard.indices, shard.values] if shard.disposable and entries > _MANY_ENTRIES else []
    if ones and spent:
        release(spent.pop())
    values = as_strided(np.ones(1, dtype), (entries,), (0,)) if ones else np.empty(entries, dtype)
    bounds, indices = np.empty(2 * shard.rows + 1, np.uint64), np.empty(entries, np.uint32)
    norms = np.empty((shard.rows, 2))
    _lay_end_to_end(shard.indptr, waves.order, reserved, bounds)
    source = _Source(shard.indptr, shard.indices, values if ones else shard.values, waves.order, new_numbers)
    target = bounds, indices, None if ones else values, norms

    def copy(part: tuple[int, int]) -> None:
        _copy(source, waves.bounds[part[0]], waves.bounds[part[1]], hot, reserved, *target)

    def copy_and_release(part: tuple[int, int]) -> None:
        begun: dict[int, int] = {}  # for the end of each range of rows that has been copied, its start
        for wave in range(*part):
            copy((wave, wave + 1))
            for start, end in waves.stretches(wave):
                # A page that two stretches share would otherwise stay, and hold its whole huge page.
                start = begun[end] = begun.pop(start, start)
                for array in spent:
                    release(array[shard.indptr[start] : shard.indptr[end]])

    team.map(copy_and_release if spent else copy, row_ranges(bounds[2 * waves.bounds], team.threads))
    return bounds, indices, values, norms


@kernel
def _lay_end_to_end(indptr: Array, order: Array, reserved: int, bounds: Array) -> None:
    bounds[0] = end = 0
    for i in range(np.uint64(order.size)):
        row = pointer_to(indptr, order[i])
        end += np.int64(row[1] - row[0]) + reserved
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
            _place(0, 0.0, 1, (start, start), indices, values)
        at, start = np.uint64(source.indptr[source.order[i]]), start + np.uint64(reserved)
        middle = bounds[2 * i + 1] = _sort_entries(source, at, start, end, hot, indices, values)
        if values is None:
            norms[i, 0], norms[i, 1] = middle - start, end - middle
        else:
            norms[i, 0], norms[i, 1] = _squares(values, start, middle), _squares(values, middle, end)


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
def _sort_entries(source: _Source, at: Any, start: Any, end: Any, hot: int, indices: Array, values: Array | None) -> Any:
    """Copy the entries from `at` on to start..end, and return where the cold ones begin."""
    numbers, ends, last = source.numbers, (start, end - _ONE), at + (end - start)
    while at + _FOUR <= last:
        keep_loop_plain()
        old, value = four_at(source.indices, at), four_at(source.values, at)
        a, b, c, d = numbers[old[0]], numbers[old[1]], numbers[old[2]], numbers[old[3]]
        ends = _place(a, value[0], hot, ends, indices, values)
        ends = _place(b, value[1], hot, ends, indices, values)
        ends = _place(c, value[2], hot, ends, indices, values)
        ends = _place(d, value[3], hot, ends, indices, values)
        at += _FOUR
    for p in range(at, last):
        keep_loop_plain()
        ends = _place(numbers[source.indices[p]], source.values[p], hot, ends, indices, values)
    return ends[0]


@inline
def _squares(values: Array, first: Any, last: Any) -> float:
    total = 0.0
    for p in range(first, last):
        total += np.float64(values[p]) ** 2
    return total


@kernel
def _are_ones(values: Array) -> bool:
    others = 0
    for value in values:
        others += value != 1
    return others == 0


@inline
def _place(
    j: int, value: float, hot: int, ends: tuple[Any, Any], indices: Array, values: Array | None
) -> tuple[Any, Any]:
    """Hot entries fill the row from the front and cold ones from the back, with no branch to mispredict."""
    front, back = ends
    is_hot = np.uint64(j < hot)
    place = back + is_hot * (front - back)
    indices[place] = j
    if values is not None:
        values[place] = value
    return front + is_hot, back + is_hot - _ONE
