"""Copy a shard into the layout of `kernels.rows`: features by falling frequency, each row's hot entries first."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hpcopt.arrays import Array, release
from hpcopt.datasets.shard import Shard
from hpcopt.kernels.intrinsics import keep_loop_plain, prefetch
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.rows import four_at
from hpcopt.problems.mixing import Waves
from hpcopt.team import Team

# A table by feature that outgrows the cache is prefetched this many entries ahead.
CACHED_FEATURES, AHEAD = 1 << 17, 48
_MANY_ENTRIES = 1 << 20  # fewer are not worth releasing early, or a second compilation
_ENTRIES_PER_THREAD = 1 << 15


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
    bounds = np.empty(2 * shard.rows + 1, np.uint64)
    ones = entries > _MANY_ENTRIES and all(_are_ones(some) for some in (shard.values[:64], shard.values))
    if ones and shard.disposable:
        release(shard.values)
    values = as_strided(np.ones(1, dtype), (entries,), (0,)) if ones else np.empty(entries, dtype)
    indices, norms = np.empty(entries, np.uint32), np.empty((shard.rows, 2))
    lengths = np.diff(shard.indptr)
    longest = lengths.max(initial=0)
    bounds[0] = 0
    np.cumsum(lengths.take(waves.order) + reserved, out=bounds[2::2].view(np.int64))
    source = (shard.indptr, shard.indices, values if ones else shard.values, waves.order)
    releasing = shard.disposable and entries > _MANY_ENTRIES

    def copy(part: tuple[int, int]) -> None:
        scratch, step = np.empty(longest, np.uint32), 1 if releasing else max(part[1] - part[0], 1)
        begun: dict[int, int] = {}  # for the end of each range of rows that has been copied, its start
        for wave in range(*part, step):
            first, last = waves.bounds[wave], waves.bounds[wave + step]
            _copy(
                source,
                first,
                last,
                new_numbers,
                hot,
                reserved,
                bounds,
                indices,
                None if ones else values,
                norms,
                scratch,
            )
            for start, end in waves.stretches(wave) if releasing else ():
                # A page that two stretches share would otherwise stay, and hold its whole huge page.
                start = begun[end] = begun.pop(start, start)
                release(shard.indices[shard.indptr[start] : shard.indptr[end]])
                release(shard.values[shard.indptr[start] : shard.indptr[end]])

    team.map(copy, row_ranges(bounds[2 * waves.bounds], team.threads))
    return bounds, indices, values, norms


@kernel
def _copy(
    source: tuple[Array, Array, Array, Array],
    first: int,
    last: int,
    new_numbers: Array,
    hot: int,
    reserved: int,
    bounds: Array,
    indices: Array,
    values: Array | None,
    norms: Array,
    numbers: Array,
) -> None:
    indptr, old_indices, old_values, order = source
    one, four = np.uint64(1), np.uint64(4)
    prefetch_until = np.uint64(max(old_indices.size - AHEAD, 0) if new_numbers.size > CACHED_FEATURES else 0)
    for i in range(first, last):
        start, end = bounds[2 * i], bounds[2 * i + 2]
        soon = order[min(i + 4, last - 1)]
        for p in range(indptr[soon], min(indptr[soon + 1] + 8, indptr[soon] + 256), 16):
            keep_loop_plain()
            prefetch(old_indices, p)
            prefetch(old_values, p)
            prefetch(old_values, p + 8)
        if reserved:
            _place(0, 0.0, 1, (start, start), indices, values)
        at, length = np.uint64(indptr[order[i]]), end - start - np.uint64(reserved)
        for p in range(length):
            keep_loop_plain()
            if at + p < prefetch_until:
                prefetch(new_numbers, old_indices[at + p + np.uint64(AHEAD)])
            numbers[p] = new_numbers[old_indices[at + p]]
        ends, k = (start + np.uint64(reserved), end - one), np.uint64(0)
        while k + four <= length:
            keep_loop_plain()
            j, value = four_at(numbers, k), four_at(old_values, at + k)
            ends = _place(j[0], value[0], hot, ends, indices, values)
            ends = _place(j[1], value[1], hot, ends, indices, values)
            ends = _place(j[2], value[2], hot, ends, indices, values)
            ends = _place(j[3], value[3], hot, ends, indices, values)
            k += four
        while k < length:
            keep_loop_plain()
            ends = _place(numbers[k], old_values[at + k], hot, ends, indices, values)
            k += one
        front = ends[0]
        bounds[2 * i + 1] = front
        if values is None:
            norms[i, 0], norms[i, 1] = front - start - np.uint64(reserved), end - front
        else:
            for part in range(2):
                squares = 0.0
                for p in range(front if part else start, end if part else front):
                    squares += np.float64(values[p]) ** 2
                norms[i, part] = squares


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
    return front + is_hot, back + is_hot - np.uint64(1)
