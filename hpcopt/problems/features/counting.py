"""Count the rows that hold each feature. Where most features are rare, also list them as they are first met.

In text, a rare word's row is often its only one, or the others quote it. Numbered in that order, such words share cache
lines, which spares a third of an epoch on bigrams.
"""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Shard
from hpcopt.kernels.intrinsics import keep_loop_plain, prefetch
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import four_at
from hpcopt.kernels.scatter import take_rows
from hpcopt.problems.renumber import CACHED_FEATURES, row_ranges
from hpcopt.team import Team

_AHEAD = 48
_ENTRIES_A_FEATURE = 8  # with more, too few of them are a feature's first to repay the list


def count_features(shard: Shard, indices: Array, slots: int, team: Team) -> tuple[Array, Array | None]:
    """Return the counts of the shard's `indices`, which are below `slots`, and any list of those that occur."""
    kind = np.uint32 if shard.total_rows < 2**31 else np.uint64
    if shard.values.size == shard.rows * slots:
        return np.full(slots, shard.rows, kind), None
    entries = indices.size * (team.size if slots == shard.features else 1)  # of all the rows that the slots are for
    listing = slots > CACHED_FEATURES and entries < _ENTRIES_A_FEATURE * slots

    def of_rows(part: tuple[int, int]) -> tuple[Array, Array]:
        own, counts = indices[shard.indptr[part[0]] : shard.indptr[part[1]]], np.zeros(slots, kind)
        if not listing:
            add_counts(own, counts)
            return counts, own[:0]
        met = np.empty(min(own.size, slots) + 1, np.uint32)
        return counts, met[: _count_and_list(own, counts, met)]

    (counts, first), *others = team.map(of_rows, row_ranges(shard.indptr, team.threads))
    lists = [first]
    for more, met in others:
        lists += [np.compress(take_rows(counts, met) == 0, met)] if listing else []
        counts += more
    return counts, np.concatenate(lists) if listing else None


@kernel
def add_counts(indices: Array, counts: Array) -> None:
    prefetch_until = max(indices.size - _AHEAD - 4, 0) if counts.size > CACHED_FEATURES else 0
    for p in range(0, indices.size - 3, 4):
        if p < prefetch_until:
            for j in four_at(indices, np.uint64(p + _AHEAD)):
                prefetch(counts, j)
        a, b, c, d = four_at(indices, np.uint64(p))
        counts[a] += 1
        counts[b] += 1
        counts[c] += 1
        counts[d] += 1
    for p in range(indices.size // 4 * 4, indices.size):
        counts[indices[p]] += 1


@kernel
def _count_and_list(indices: Array, counts: Array, met: Array) -> int:
    """Every index is written, and the next overwrites it unless it is new: no branch to mispredict."""
    size = np.uint64(0)
    for p in range(np.uint64(indices.size)):
        keep_loop_plain()
        prefetch(counts, indices[min(p + np.uint64(_AHEAD), np.uint64(indices.size - 1))])
        j = indices[p]
        count = counts[j]
        counts[j], met[size] = count + 1, j
        size += np.uint64(count == 0)
    return int(size)
