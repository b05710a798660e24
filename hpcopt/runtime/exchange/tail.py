"""The tail's way: from the ranks that hold a feature straight to its owner, and back, as often as its tier is due."""

from collections import deque

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.scatter import put_rows, take_rows
from hpcopt.problems.features.layout import Layout
from hpcopt.runtime.exchange.post import TAIL_CHANGES, TAIL_RECORD, Post, Sweep
from hpcopt.runtime.exchange.replica import Replica, Route

Due = list[tuple[int, int]]  # ranks, each with how many of its rows travel


class Tail:
    def __init__(self, layout: Layout, replica: Replica, all_owned: bool) -> None:
        """Without `all_owned`, features that only this rank holds are left as its steps make them."""
        self._layout, self._replica, self._rank = layout, replica, layout.team.rank
        by_owner = list(layout.by_owner)
        self._owned = by_owner[self._rank] if by_owner else np.empty(0, np.uint32)
        if by_owner and not all_owned:
            self._owned = by_owner[self._rank] = np.compress(layout.travels, self._owned)
        self.end = max([layout.head, *(int(rows[-1]) + 1 for rows in by_owner if rows.size)])  # of the rows exchanged
        self._routes = [Route(replica, rows) for rows in by_owner]
        self._owners, self._holders = _due(by_owner, layout.tiers), _due(layout.by_holder, layout.tiers)
        places = np.empty(layout.counts.size, np.uint32)
        put_rows(places, self._owned, np.arange(self._owned.size, dtype=np.uint32))
        self._places = [take_rows(places, rows) for rows in layout.by_holder]  # among the owned rows
        self._squares = np.empty((self._owned.size, replica.record.shape[1]))
        # For each exchange under way: who has yet to answer it; and its tier, own changes and missing holders.
        self._unanswered: deque[Due] = deque()
        self._unsettled: deque[tuple[int, Array, Due]] = deque()

    def begin(self, post: Post, sweep: Sweep) -> None:
        self._post, self._sweep = post, sweep
        self._published = 0

    @property
    def floor(self) -> int:
        """The exchanges that are complete here."""
        return self._published - max(len(self._unanswered), len(self._unsettled))

    def publish(self) -> None:
        self._published += 1
        tier, own, asked = self._layout.tier_of(self._published, self._sweep.exchanges), np.empty((0, 0)), []
        for owner, count in self._owners[tier]:
            changes = self._routes[owner].take(count)
            if owner == self._rank:
                own = changes
            else:
                self._post.send(owner, TAIL_CHANGES, changes)
                asked.append((owner, count))
        self._unanswered.append(asked)
        self._unsettled.append((tier, own, list(self._holders[tier])))

    def poll(self) -> None:
        post = self._post
        while self._unsettled:
            tier, own, missing = self._unsettled[0]
            while missing and post.inbox(missing[-1][0], TAIL_CHANGES):
                missing.pop()
            if missing:
                break
            self._unsettled.popleft()
            if own.size:
                self._settle(tier, own)
        while self._unanswered:
            asked = self._unanswered[0]
            while asked and (inbox := post.inbox(asked[-1][0], TAIL_RECORD)):
                self._routes[asked.pop()[0]].adopt(inbox.popleft())
            if asked:
                break
            self._unanswered.popleft()

    def _settle(self, tier: int, total: Array) -> None:
        """Add the holders' changes to the owner's own, bring the record up to date, and tell them."""
        merge, rows = self._sweep.merge, self._owned[: len(total)]
        record = self._replica.record if self._replica.working or self._unsettled else self._replica.last_record()
        squares = np.square(total, self._squares[: len(total)]) if merge.wants_squares else total[:0]
        for holder, _ in self._holders[tier]:
            theirs = self._post.inbox(holder, TAIL_CHANGES).popleft()
            _gather(total.reshape(-1), squares.reshape(-1), self._places[holder], theirs, total.shape[1])
        merge.into_tail(record, rows, total, squares, self._sweep.epochs)
        settled = take_rows(record, rows, out=total)
        for holder, count in self._holders[tier]:
            theirs = settled if count == len(settled) else take_rows(settled, self._places[holder][:count])
            self._post.send(holder, TAIL_RECORD, theirs)
        self._routes[self._rank].adopt(settled)


def rows_for_peers(layout: Layout) -> dict[int, int]:
    """Return the most rows that one exchange of the tail sends to each peer."""
    both = enumerate(zip(layout.by_owner, layout.by_holder, strict=True))
    return {rank: size for rank, (up, down) in both if (size := up.size + down.size) and rank != layout.team.rank}


def _due(lists: list[Array], tiers: list[int]) -> list[Due]:
    """Return who takes part in an exchange that reaches each tier."""
    ends = np.array(tiers, np.uint32)
    counts = [np.searchsorted(rows, ends).tolist() for rows in lists]
    return [[(rank, some[tier]) for rank, some in enumerate(counts) if some[tier]] for tier in range(ends.size)]


@kernel
def _gather(total: Array, squares: Array, places: Array, changes: Array, width: int) -> None:
    """The tables are flat."""
    for c in range(np.uint64(width)):
        for k in range(np.uint64(changes.size // width)):
            at, change = places[k] * np.uint64(width) + c, changes[k * np.uint64(width) + c]
            total[at] += change
            if squares.size:
                squares[at] += change * change
