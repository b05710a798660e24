"""Count the rows that hold each feature. Where most features are rare, also list them as they are first met.

In text, a rare word's row is often its only one, or the others quote it. Numbered in that order, such words share cache
lines, which spares a third of an epoch on bigrams.
"""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Shard
from hpcopt.kernels.intrinsics import keep_loop_plain, prefetch
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.rows import four_at
from hpcopt.kernels.scatter import take_rows
from hpcopt.problems.renumber import CACHED_FEATURES, row_ranges
from hpcopt.team import Team

_AHEAD, _FULL = 512, 255
_ENTRIES_A_FEATURE = 16  # with more, too few of them are a feature's first to repay the list


def count_features(shard: Shard, indices: Array, slots: int, team: Team) -> tuple[Array, Array | None]:
    """Return the counts of the shard's `indices`, which are below `slots`, and any list of those that occur."""
    kind = np.uint32 if shard.total_rows < 2**31 else np.uint64
    if shard.values.size == shard.rows * slots:
        return np.full(slots, shard.rows, kind), None
    entries = indices.size * (team.size if slots == shard.features else 1)  # of all the rows that the slots are for
    listing = slots > CACHED_FEATURES and entries < _ENTRIES_A_FEATURE * slots

    def of_rows(part: tuple[int, int]) -> tuple[Array, Array]:
        own, counts = indices[shard.indptr[part[0]] : shard.indptr[part[1]]], np.zeros(slots, kind)
        if slots <= CACHED_FEATURES:
            add_counts(own, counts)
            return counts, own[:0]
        met = np.empty(min(own.size, slots) + 1 if listing else 0, np.uint32)
        return counts, met[: _count_in_bytes(own, np.zeros(slots, np.uint8), counts, met if listing else None)]

    (counts, first), *others = team.map(of_rows, row_ranges(shard.indptr, team.threads))
    lists = [first]
    for more, met in others:
        lists += [np.compress(take_rows(counts, met) == 0, met)] if listing else []
        counts += more
    return counts, np.concatenate(lists) if listing else None


@kernel
def add_counts(indices: Array, counts: Array) -> None:
    for p in range(0, indices.size - 3, 4):
        a, b, c, d = four_at(indices, np.uint64(p))
        counts[a] += 1
        counts[b] += 1
        counts[c] += 1
        counts[d] += 1
    for p in range(indices.size // 4 * 4, indices.size):
        counts[indices[p]] += 1


@kernel
def _count_in_bytes(indices: Array, recent: Array, counts: Array, met: Array | None) -> int:
    """A byte a feature stays in the cache, and is seldom carried to `counts`. Return how many were `met`."""
    size = np.uint64(0)
    for p in range(0, indices.size - 3, 4):
        keep_loop_plain()
        prefetch(indices, p + _AHEAD)
        a, b, c, d = four_at(indices, np.uint64(p))
        size = _count(b, recent, counts, met, _count(a, recent, counts, met, size))
        size = _count(d, recent, counts, met, _count(c, recent, counts, met, size))
    for p in range(indices.size // 4 * 4, indices.size):
        size = _count(indices[p], recent, counts, met, size)
    for j in range(counts.size):
        counts[j] += recent[j]
    return int(size)


@inline
def _count(j: int, recent: Array, counts: Array, met: Array | None, size: np.uint64) -> np.uint64:
    """Every index is listed, and the next overwrites it unless it is new: no branch to mispredict."""
    before = recent[j]
    recent[j] = before + 1
    if before == _FULL:
        recent[j] = 1
        counts[j] += _FULL
    if met is None:
        return size
    met[size] = j
    return size + np.uint64(before == 0)
