"""The tail's way: from the ranks that hold a feature straight to its owner, and back, as often as its tier is due."""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline, kernel, viewing
from hpcopt.kernels.memory import free
from hpcopt.kernels.scatter import put_rows, take_flat, take_rows
from hpcopt.problems.features.layout import Layout
from hpcopt.runtime.exchange.links import Mail, has_unsent, send
from hpcopt.runtime.exchange.messages import (
    EXCHANGE,
    TAIL_CHANGES,
    TAIL_RECORD,
    TIER,
    WORD,
    first,
    message_of,
    new_message,
    new_queues,
    notes,
    numbers_of,
    pop,
    push,
    size_of,
)
from hpcopt.runtime.exchange.replica import Replica, adopt, take
from hpcopt.runtime.exchange.shortening import kept, pack_changes, pack_record, unpack_changes, unpack_record

_AWAY, _OWED, _KNOWN, _TOLD, _QUEUES = range(5)


class _Lists(NamedTuple):
    """A list for each rank, end to end."""

    entries: Array
    starts: Array
    due: Array  # (tiers, ranks): how many leading ones travel at an exchange that reaches each tier


class Tail(NamedTuple):
    """Its tables are flat, and as long as the owned rows."""

    by_owner: _Lists  # rows
    by_holder: _Lists  # places among the owned rows
    total: Array  # the changes that are to be applied to the record
    squares: Array  # empty unless the merge wants them
    queues: Array
    rank: int
    end: int  # of the rows exchanged

    def owned(self) -> Array:
        return self.by_owner.entries[self.by_owner.starts[self.rank] :][: self.by_owner.due[-1, self.rank]]


def new_tail(layout: Layout, columns: int, shared_only: bool) -> Tail:
    """With `shared_only`, the features that only this rank holds are left as its steps make them."""
    rank, nothing = layout.team.rank, [np.empty(0, np.uint32)] * layout.team.size
    by_owner, by_holder = list(layout.by_owner or nothing), layout.by_holder or nothing
    if shared_only and layout.by_owner:
        by_owner[rank] = np.compress(layout.travels, by_owner[rank])
    owned, places = by_owner[rank], np.empty(layout.counts.size, np.uint32)
    put_rows(places, owned, np.arange(owned.size, dtype=np.uint32))
    holders = _joined(by_holder, layout.tiers)
    return Tail(
        _joined(by_owner, layout.tiers),
        holders._replace(entries=take_rows(places, holders.entries)),
        np.empty(owned.size * columns),
        np.empty(owned.size * columns * shared_only),
        new_queues(layout.team.size, _QUEUES),
        rank,
        max([layout.head, *(int(rows[-1]) + 1 for rows in by_owner if rows.size)]),
    )


def rows_for_peers(layout: Layout) -> dict[int, int]:
    """Return the most rows that one exchange of the tail sends to each peer."""
    both = enumerate(zip(layout.by_owner, layout.by_holder, strict=True))
    return {rank: size for rank, (up, down) in both if (size := up.size + down.size) and rank != layout.team.rank}


def _joined(lists: list[Array], tiers: list[int]) -> _Lists:
    ends = np.array(tiers, np.uint32)
    due = np.column_stack([rows.searchsorted(ends) for rows in lists])
    return _Lists(np.concatenate(lists), np.cumsum(due[-1]) - due[-1], due)


@inline
def begin_tail(tail: Tail, table: Array, width: int, tier: int) -> None:
    """Let short records up to that tier start from the table, on which the holders agree."""
    owned = tail.total[: tail.by_owner.due[tier, tail.rank] * width]
    take_flat(table, _of(tail.by_owner, tail.rank)[: owned.size // width], owned, width)
    for peer in range(len(tail.queues)):
        for lists, source, queue in ((tail.by_owner, table, _KNOWN), (tail.by_holder, owned, _TOLD)):
            count = lists.due[tier, peer]
            if count and peer != tail.rank:
                memory = numbers_of(kept(tail.queues[peer, queue], count * width))
                take_flat(source, _of(lists, peer)[:count], memory, width)


@inline
def publish_tail(tail: Tail, replica: Replica, mail: Mail, length: int, exchange: int, tier: int) -> None:
    for owner in range(mail.links.size):
        count = tail.by_owner.due[tier, owner]
        if count:
            away = taken = take(replica, TAIL_CHANGES, _of(tail.by_owner, owner), count)
            if owner != tail.rank:
                # The last changes are the longest, and will not have to be put on top of an earlier record.
                away = message_of(TAIL_CHANGES, numbers_of(taken)[: size_of(taken) * replica.working])
                send(mail, owner, pack_changes(taken, tail.queues[owner, _OWED], length))
            notes(away)[EXCHANGE], notes(away)[TIER] = exchange, tier
            push(tail.queues[owner, _AWAY], away)


@inline
def hear_owners(tail: Tail, replica: Replica, mail: Mail, published: int) -> int:
    """Adopt the records that have come. Return the exchanges that are complete here."""
    floor = published
    for owner in range(mail.links.size):
        inbox, away = mail.queues[owner, TAIL_RECORD], tail.queues[owner, _AWAY]
        while first(inbox):
            message = unpack_record(pop(inbox), tail.queues[owner, _KNOWN])
            adopt(replica, _of(tail.by_owner, owner), numbers_of(message), away)
            free(message)
        if first(away):
            floor = min(floor, notes(first(away))[EXCHANGE] - 1)
    return floor


@inline
def sum_holders(tail: Tail, mail: Mail, width: int, last: int) -> tuple[int, int]:
    """Add up the oldest unanswered changes to owned rows. Return their exchange and tier, or zeros while some lack."""
    own = first(tail.queues[tail.rank, _AWAY])
    # The last sum is long. Other owners can work on theirs meanwhile, if they have all of this rank's changes.
    if own == 0 or (notes(own)[EXCHANGE] == last and has_unsent(mail)):
        return 0, 0
    due = tail.by_holder.due[notes(own)[TIER]]
    for holder in range(due.size):
        if due[holder] and first(mail.queues[holder, TAIL_CHANGES]) == 0:
            return 0, 0
    _start_sums(tail.total, tail.squares, numbers_of(own))
    for holder in range(due.size):
        if due[holder]:
            message = unpack_changes(pop(mail.queues[holder, TAIL_CHANGES]))
            _gather(tail.total, tail.squares, _of(tail.by_holder, holder), numbers_of(message), width)
            free(message)
    return notes(own)[EXCHANGE], notes(own)[TIER]


@inline
def answer_holders(tail: Tail, replica: Replica, mail: Mail, length: int, record: Array) -> None:
    """Tell them the `record`, to which their sum has been applied."""
    away, width = tail.queues[tail.rank, _AWAY], replica.width
    tier, settled = notes(first(away))[TIER], tail.total[: size_of(first(away))]
    rows = _of(tail.by_owner, tail.rank)[: tail.by_owner.due[tier, tail.rank]]
    take_flat(record, rows, settled, width)
    for holder in range(mail.links.size):
        count = tail.by_holder.due[tier, holder]
        if count:
            answer = new_message(TAIL_RECORD, count * width, WORD)
            take_flat(settled, _of(tail.by_holder, holder)[:count], numbers_of(answer), width)
            send(mail, holder, pack_record(answer, tail.queues[holder, _TOLD], length))
    adopt(replica, rows, settled, away)


@viewing
def _of(lists: _Lists, rank: int) -> Array:
    return lists.entries[lists.starts[rank] :]


@kernel
def _start_sums(total: Array, squares: Array, changes: Array) -> None:
    for k in range(changes.size):
        total[k] = changes[k]
        if squares.size:
            squares[k] = changes[k] * changes[k]


@kernel
def _gather(total: Array, squares: Array, places: Array, changes: Array, width: int) -> None:
    for c in range(np.uint64(width)):
        for k in range(np.uint64(changes.size // width)):
            at, change = places[k] * np.uint64(width) + c, changes[k * np.uint64(width) + c]
            total[at] += change
            if squares.size:
                squares[at] += change * change
