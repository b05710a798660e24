"""Find each feature's count over all ranks and give it an owner, with no rank handling more than its share.

Each id has a home rank, which hears from all that hold it and answers them. The owner is one of those holders, so a
feature that a single rank holds never travels.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.random import random_bits
from hpcopt.problems.features.census import Census, Spread, tally
from hpcopt.problems.features.slots import Slots
from hpcopt.team import Team

# Ids go to their homes in blocks of 256, in turn. A home knows an id by its key: its place among the home's ids.
_BITS, _WITHIN = 8, 255
_COUNT, _HOLDERS, _OWNER = range(3)


class Holdings(NamedTuple):
    """What a rank holds: the ids that it announced, and the head."""

    ids: Array  # uint32, increasing
    counts: Array  # over all ranks
    owners: Array  # the number of ranks where there is no other holder; undefined in the head
    census: Census


def consult(
    team: Team, ids: Array, counts: Array, space: int, rows: int, spread: Spread, keep_unused: bool
) -> Holdings:
    """Announce increasing `ids` below `space`, with the `counts` of this rank's rows. It is collective."""
    starts = np.zeros(team.size + 1, np.int64)
    _count_by_home(ids, starts[1:])
    np.cumsum(starts, out=starts)
    keys, own_counts = np.empty_like(ids), np.empty_like(counts)
    _sort_by_home(ids, counts, starts[:-1].copy(), keys, own_counts)
    heard, heard_counts = (team.swap(np.split(column, starts[1:-1])) for column in (keys, own_counts))

    slots = Slots(heard, ((space >> _BITS) // team.size + 1) << _BITS)
    heard, book = [slots.of(some) for some in heard], np.zeros((slots.size, 3), counts.dtype)
    for rank in range(team.size):
        _enrol(book, heard[rank], heard_counts[rank], rank)
    totals_here, known = book[:, _COUNT], book[:, _HOLDERS if keep_unused else _COUNT] > 0
    sizes = tally(totals_here)
    sizes[0] -= known.size - np.count_nonzero(known)
    census = Census(team.reduce(sizes), rows)
    answers = np.empty((2, sum(some.size for some in heard)), counts.dtype)
    answers_to = np.split(answers, np.cumsum([some.size for some in heard[:-1]]), axis=1)
    for some, (their_counts, their_owners) in zip(heard, answers_to, strict=True):
        _answer(book, some, team.size, their_counts, their_owners)
    owners, totals = np.empty_like(keys, counts.dtype), np.empty_like(counts)
    for row, (arrived, column) in enumerate(((own_counts, totals), (np.empty_like(owners), owners))):
        team.transfer([answer[row] for answer in answers_to], np.split(arrived, starts[1:-1]))
        _unsort(ids, arrived, starts[:-1].copy(), column)

    in_head = np.flatnonzero(known & (totals_here >= np.uint64(census.least_in_head(spread)[1])))
    head_keys = slots.ids_at(in_head).astype(np.int64)
    head_ids = ((head_keys >> _BITS) * team.size + team.rank) << _BITS | head_keys & _WITHIN
    head = team.concatenate(np.column_stack([head_ids, book[in_head, _COUNT].astype(np.int64)]))
    head_ids, head_counts = head[np.argsort(head[:, 0])].T
    places = np.searchsorted(ids, head_ids.astype(ids.dtype))
    missing = places == np.searchsorted(ids, head_ids.astype(ids.dtype), side="right")
    if missing.any():
        added = (head_ids[missing], head_counts[missing], 0)
        ids, totals, owners = map(np.insert, (ids, totals, owners), [places[missing]] * 3, added)
    return Holdings(ids, totals, owners, census)


@inline
def takes_over(slot: int, rank: int, holders: int) -> bool:
    """Say whether a feature's latest holder becomes its owner, which leaves all its `holders` an equal chance."""
    chance = random_bits(np.uint64(slot) << np.uint64(20), rank) >> np.uint64(32)
    return chance * np.uint64(holders) >> np.uint64(32) == 0


@kernel
def _count_by_home(ids: Array, sizes: Array) -> None:
    first = 0
    while first < ids.size:
        last = _end_of_block(ids, first)
        sizes[np.int64(ids[first] >> _BITS) % sizes.size] += last - first
        first = last


@kernel
def _sort_by_home(ids: Array, counts: Array, at: Array, keys: Array, sorted_counts: Array) -> None:
    first = 0
    while first < ids.size:
        last, (turn, home) = _end_of_block(ids, first), divmod(np.int64(ids[first] >> _BITS), at.size)
        shift = at[home] - first
        for k in range(first, last):
            keys[np.uint64(k + shift)] = turn << _BITS | np.int64(ids[np.uint64(k)]) & _WITHIN
            sorted_counts[np.uint64(k + shift)] = counts[np.uint64(k)]
        at[home], first = last + shift, last


@kernel
def _unsort(ids: Array, by_home: Array, at: Array, by_id: Array) -> None:
    first = 0
    while first < ids.size:
        last, home = _end_of_block(ids, first), np.int64(ids[first] >> _BITS) % at.size
        shift = at[home] - first
        for k in range(first, last):
            by_id[np.uint64(k)] = by_home[np.uint64(k + shift)]
        at[home], first = last + shift, last


@inline
def _end_of_block(ids: Array, first: int) -> int:
    low, high, final = first, min(first + _WITHIN + 1, ids.size), ids[first] | _WITHIN
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if ids[middle] <= final else (low, middle)
    return high


@kernel
def _enrol(book: Array, slots: Array, counts: Array, rank: int) -> None:
    for k in range(np.uint64(slots.size)):
        slot = slots[k]
        book[slot, _COUNT] += counts[k]
        book[slot, _HOLDERS] += 1
        if rank:
            book[slot, _OWNER] = max(book[slot, _OWNER], rank * takes_over(slot, rank, book[slot, _HOLDERS]))


@kernel
def _answer(book: Array, slots: Array, ranks: int, counts: Array, owners: Array) -> None:
    for k in range(np.uint64(slots.size)):
        counts[k] = book[slots[k], _COUNT]
        owners[k] = max(book[slots[k], _OWNER], ranks * (book[slots[k], _HOLDERS] == 1))
