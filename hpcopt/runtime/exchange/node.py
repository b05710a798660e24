"""One rank's part in the exchange of a table.

Every rank publishes its changes the same number of times in a sweep. An exchange is complete on a rank once the
record that holds all ranks' changes has come back, for the head and for the tiers of the tail that were due.
"""

from collections import Counter
from functools import cache, partial

from hpcopt.arrays import Array
from hpcopt.problems.features.layout import Layout
from hpcopt.runtime.exchange.halving import HalvingPost
from hpcopt.runtime.exchange.mailbox import Mailboxes
from hpcopt.runtime.exchange.post import Sweep
from hpcopt.runtime.exchange.replica import Replica
from hpcopt.runtime.exchange.tail import Tail, rows_for_peers
from hpcopt.runtime.exchange.topologies import TOPOLOGIES
from hpcopt.runtime.mpi.collectives import MpiTeam

_RING_BYTES = (1 << 12, 1 << 21)  # a longer one costs more in first touches of its pages than it saves
_MAILBOX_BYTES = 1 << 26


class Node:
    def __init__(
        self, layout: Layout, columns: int, topology: str, ring_bytes: int | None = None, kind: type[Replica] = Replica
    ) -> None:
        assert isinstance(layout.team, MpiTeam)
        self._layout, self.columns, self.published = layout, columns, 0
        self.replica = kind((layout.counts.size, columns))
        self._head = TOPOLOGIES[topology](layout, self.replica)
        self._tail_for = cache(partial(Tail, layout, self.replica))
        rows = Counter(rows_for_peers(layout))
        rows.update({peer: 3 * size for peer, size in self._head.rows_for().items()})
        longest = min(_RING_BYTES[1], _MAILBOX_BYTES // max(len(rows), 1))
        rings = {
            peer: ring_bytes or max(min(8 * columns * size, longest), _RING_BYTES[0]) for peer, size in rows.items()
        }
        self.mailboxes = Mailboxes(layout.team, rings)
        self._post = HalvingPost(self.mailboxes)

    def begin(self, table: Array, shared: bool, sweep: Sweep) -> None:
        """The holders of each feature must agree on it, and nothing of the last sweep may be under way."""
        self._exchanges, self.published, self._post.halving = sweep.exchanges, 0, sweep.merge.takes_halves
        self._tail = self._tail_for(not sweep.merge.wants_squares)
        tiers = (self._layout.tier_of(exchange, sweep.exchanges) for exchange in range(1, sweep.exchanges))
        early = self._layout.tiers[max(tiers, default=0)]
        self.replica.attach(table, shared, min(early, self._tail.end), self._tail.end)
        self._head.begin(self._post, sweep)
        self._tail.begin(self._post, sweep)
        self.floor = 0  # how many of this sweep's exchanges this rank has seen of the slowest

    @property
    def delay(self) -> int:
        return self.published - self.floor

    def publish(self) -> None:
        """Send on what has changed. Before the sweep's last exchange, all threads must have finished."""
        self.published += 1
        self.replica.working = self.published < self._exchanges
        self._post.halving &= self.replica.working
        self._head.publish()
        self._tail.publish()
        self._act()

    def poll(self) -> bool:
        """Handle what has arrived, and say whether the sweep is over and all that others need of it is on its way."""
        activity = self.mailboxes.activity
        self.mailboxes.progress()
        if self.mailboxes.activity != activity:
            self._act()
        return self.floor == self._exchanges and self.mailboxes.all_sent

    def _act(self) -> None:
        self._head.poll()
        self._tail.poll()
        self.mailboxes.dispatch()
        self.floor = min(self._head.floor, self._tail.floor)
