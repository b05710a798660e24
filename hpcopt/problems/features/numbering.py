"""Number a rank's features by falling count over all ranks, and link it to their owners."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Shard
from hpcopt.kernels.intrinsics import prefetch, prefetch_to_write
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.scatter import put_rows, take_rows
from hpcopt.problems.features.census import Census, Spread, tally
from hpcopt.problems.features.counting import add_counts, count_features
from hpcopt.problems.features.directory import consult
from hpcopt.problems.features.layout import Layout
from hpcopt.problems.features.slots import Slots
from hpcopt.team import Team, share

_BUCKETS, _AHEAD = 1 << 12, np.uint64(32)
# Rarer features miss the cache in any order. They stand by owner instead, so that their exchange streams.
_RARE = 16
_Columns = tuple[Array, Array, Array]  # ids, counts and owners


def number_features(
    shard: Shard, team: Team, reserved: int, keep_unused: bool, spread: Spread
) -> tuple[Layout, Array, Array]:
    """Return the layout, the shard's indices as slots of a table, and that table of new numbers, from `reserved`.

    Features that no row holds are dropped, unless they are to be kept.
    """
    parts = 1 if spread.whole else team.size
    wanted = keep_unused or (spread.whole and team.size > 1)
    extra = np.arange(*share(shard.features * wanted, team.rank % parts, parts), dtype=np.uint32)
    slots = Slots([shard.indices, extra], shard.features)
    indices = slots.of(shard.indices)
    counts, met = count_features(shard, indices, slots.size, team)
    met = None if wanted else met
    if team.size == 1:
        order, sorted_counts, numbers = _by_falling_count(counts, shard.total_rows, reserved, keep_unused, met)
        census = Census(tally(sorted_counts[reserved:]), shard.total_rows)
        return Layout(team, slots.ids_at(order), sorted_counts, census, spread), indices, numbers
    is_held = counts > 0
    is_held[slots.of(extra)] = True
    held = np.flatnonzero(is_held).astype(np.uint32)
    ids, numbers = slots.ids_at(held), np.empty(slots.size, np.uint32)
    layout = lay_out(
        team,
        ids,
        take_rows(counts, held),
        shard.features,
        shard.total_rows,
        reserved,
        keep_unused,
        spread,
        slots,
        numbers,
    )
    if met is not None:
        _reorder_own(layout, slots, met, counts, numbers)
    return layout, indices, numbers


def _reorder_own(layout: Layout, slots: Slots, met: Array, counts: Array, numbers: Array) -> None:
    """Put the last tier's last features, which only this rank holds, in the order in which it `met` them."""
    shared = [*layout.by_holder, *(rows for rank, rows in enumerate(layout.by_owner) if rank != layout.team.rank)]
    first = max([layout.tiers[-2], *(int(rows.max()) + 1 for rows in shared if rows.size)])
    own = met[: _renumber_from(first, met, numbers)]
    layout.counts[first:], layout.ids[first - layout.reserved :] = take_rows(counts, own), slots.ids_at(own)


def lay_out(
    team: Team,
    ids: Array,
    counts: Array,
    space: int,
    rows: int,
    reserved: int,
    keep_unused: bool,
    spread: Spread,
    slots: Slots,
    numbers: Array,
) -> Layout:
    """Lay out the increasing `ids` that each rank announces, and write their rows to their `slots` of `numbers`."""
    found = consult(team, ids, counts, space, rows, spread, keep_unused)
    seldom = min(found.census.least_counts(spread)[-1], found.census.least_in_head(spread)[1])
    keys = np.empty_like(found.counts)
    _sorting_keys(found.counts, found.owners, 0 if spread.whole else min(seldom, _RARE), team.rank, team.size, keys)
    order, sorted_counts, places = _by_falling_count(keys, rows, reserved, keep_unused)
    put_rows(numbers, slots.of(ids), places if found.ids is ids else places[np.searchsorted(found.ids, ids)])
    layout = Layout(team, np.empty_like(order), sorted_counts, found.census, spread)
    owners = np.empty(order.size, found.owners.dtype)
    columns = (found.ids, found.counts, found.owners), (layout.ids, sorted_counts[reserved:], owners)
    _arrange(order, *columns, team.rank, team.size)

    starts = np.zeros(team.size + 1, np.int64)
    tail = slice(layout.head - reserved, None)
    add_counts(owners[tail], starts[1:])
    np.cumsum(starts, out=starts)
    tail_rows, tail_ids = (np.empty(starts[-1], np.uint32) for _ in range(2))
    _sort_by_owner(owners[tail], layout.ids[tail], layout.head, starts[:-1].copy(), tail_rows, tail_ids)
    asked = np.split(tail_ids, starts[1:-1])
    asked[team.rank] = tail_ids[:0]
    layout.by_owner.extend(np.split(tail_rows, starts[1:-1]))
    layout.by_holder.extend(take_rows(numbers, slots.of(theirs)) for theirs in team.swap(asked))
    return layout


def _by_falling_count(
    counts: Array, rows: int, reserved: int, keep_unused: bool, met: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return the order of `counts`, them in that order after the `reserved` full ones, and each one's place there.

    Equal ones keep their order, or take that of `met`, which lists all that are not 0.
    """
    # The unused features all go to one spare place, which takes no branch.
    order = np.empty((counts.size if keep_unused else np.count_nonzero(counts)) + 1, np.uint32)
    all_counts: Array = np.empty(reserved + order.size, np.int32 if rows < 2**30 else np.int64)
    places = np.empty(counts.size, np.uint32)
    all_counts[:reserved], sorted_counts = rows, all_counts[reserved:]
    tied = _bucket_sort(counts, met, np.zeros(_BUCKETS + 1, np.int64), reserved, order, sorted_counts, places)
    by_count = np.argsort(-sorted_counts[:tied], kind="stable")
    order[:tied], sorted_counts[:tied] = order[by_count], sorted_counts[by_count]
    places[order[:tied]] = np.arange(reserved, reserved + tied)
    return order[:-1], all_counts[:-1], places


@kernel
def _renumber_from(first: int, met: Array, numbers: Array) -> int:
    """Number those from `first` on as they stand in `met`, move them to its front, and return how many they are."""
    size = np.uint64(0)
    for k in range(np.uint64(met.size)):
        prefetch_to_write(numbers, met[min(k + _AHEAD, np.uint64(met.size - 1))])
        j = met[k]
        old = np.int64(numbers[j])
        late = np.int64(old >= first)
        met[size], numbers[j] = j, old + late * (first + np.int64(size) - old)  # no branch to mispredict
        size += np.uint64(late)
    return int(size)


@kernel
def _sorting_keys(counts: Array, owners: Array, rare: int, rank: int, ranks: int, keys: Array) -> None:
    """Counts below `rare` give way to the owner: others, this rank, then this rank alone. Unused features keep 0."""
    for k in range(np.uint64(counts.size)):
        count, owner = np.int64(counts[k]), np.int64(owners[k])
        by_owner = 1 if owner == ranks else 2 + owner - rank + ranks * (owner < rank)
        keys[k] = (count + ranks + 1 if count >= rare else by_owner) * (count > 0)


@kernel
def _arrange(order: Array, found: _Columns, arranged: _Columns, rank: int, ranks: int) -> None:
    ids, counts, owners = arranged
    for k in range(np.uint64(order.size)):
        owner = np.int64(found[2][order[k]])
        ids[k], counts[k], owners[k] = found[0][order[k]], found[1][order[k]], rank if owner == ranks else owner


@kernel
def _sort_by_owner(owners: Array, ids: Array, first_row: int, at: Array, rows: Array, sorted_ids: Array) -> None:
    for k in range(np.uint64(owners.size)):
        place = np.uint64(at[owners[k]])
        at[owners[k]] += 1
        rows[place], sorted_ids[place] = first_row + np.int64(k), ids[k]


@kernel
def _bucket_sort(
    counts: Array,
    met: Array | None,
    starts: Array,
    reserved: int,
    feature_ids: Array,
    sorted_counts: Array,
    new_numbers: Array,
) -> int:
    """Sort by falling count, but for the leading features that share the top bucket. Return how many those are."""
    top, buckets = np.uint64(_BUCKETS - 1), np.uint64(_BUCKETS)
    for k in range(np.uint64(counts.size)):
        starts[buckets - min(np.uint64(counts[k]), top)] += 1
    tied = starts[1]
    for bucket in range(_BUCKETS):
        starts[bucket + 1] += starts[bucket]
    for k in range(np.uint64(counts.size if met is None else met.size)):
        j = np.uint64(k) if met is None else np.uint64(met[k])
        if met is not None:
            soon = met[min(k + _AHEAD, np.uint64(met.size - 1))]
            prefetch(counts, soon)
            prefetch_to_write(new_numbers, soon)
        own = top - min(np.uint64(counts[j]), top)
        place = starts[own]
        starts[own] = place + 1
        at = np.uint64(min(place, feature_ids.size - 1))
        feature_ids[at], sorted_counts[at], new_numbers[j] = j, counts[j], place + reserved
    return tied
