"""One rank's part in the exchange of a table.

Every rank publishes its changes the same number of times in a sweep. An exchange is complete on a rank once the
record that holds all ranks' changes has come back, for the head and for the tiers of the tail that were due.

An exchange finds the interpreter out of the cache, so all but the MPI calls and the solver's merge is one kernel.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import code_for, kernel
from hpcopt.problems.features.layout import Layout
from hpcopt.runtime.exchange.links import Mail
from hpcopt.runtime.exchange.mailbox import Mailboxes
from hpcopt.runtime.exchange.messages import WORD, empty_all
from hpcopt.runtime.exchange.replica import Replica
from hpcopt.runtime.exchange.sweep import Sweep
from hpcopt.runtime.exchange.tail import (
    Tail,
    answer_holders,
    begin_tail,
    hear_owners,
    new_tail,
    publish_tail,
    rows_for_peers,
    sum_holders,
)
from hpcopt.runtime.exchange.topologies import (
    HEARD,
    IDLE,
    SUMMED,
    Head,
    advance_head,
    begin_head,
    new_head,
    publish_head,
)
from hpcopt.runtime.mpi.collectives import MpiTeam

_RING_BYTES = (1 << 12, 1 << 20)  # a longer one costs more in first touches of its pages than it saves
_MAILBOX_BYTES = 1 << 25
# What the kernel is told of, and what it stops for.
_NOTHING, _HEAD, _TAIL, _LAST_TAIL, _RECORD, _CHANGES, _BEGUN = range(7)
_WHOLE = WORD, WORD


class Node:
    def __init__(self, layout: Layout, columns: int, topology: str, ring_bytes: int | None = None) -> None:
        team, cyclic = layout.team, topology == "cyclic"
        assert isinstance(team, MpiTeam)
        self._layout, self.columns, self.published = layout, columns, 0
        self.accounted = np.empty((layout.counts.size, columns))
        self._record = np.empty(self.accounted.shape)  # true in the rows that this rank owns
        self._head = new_head(self._record[: layout.head].reshape(-1), team.rank, team.size, cyclic)
        self._head_tables = self._record[: layout.head], self._head.total.reshape(layout.head, columns)
        self._turns = team.size if cyclic else 1
        self._tails: dict[bool, Tail] = {}
        rows = Counter(rows_for_peers(layout))
        rows.update(dict.fromkeys(self._head.peers(), 3 * layout.head))
        longest = min(_RING_BYTES[1], _MAILBOX_BYTES // max(len(rows), 1))
        rings = {
            peer: ring_bytes or max(min(8 * columns * size, longest), _RING_BYTES[0]) for peer, size in rows.items()
        }
        self.mailboxes = Mailboxes(team, rings)

    def begin(self, table: Array, shared: bool, sweep: Sweep, on_record: Callable[[], None] | None = None) -> None:
        """The holders of each feature must agree on it, and nothing of the last sweep may be under way.

        `shared` says that other threads write to the table. `on_record` is called whenever `frozen` has been renewed.
        """
        layout, merge = self._layout, sweep.merge
        self._sweep, self._on_record, self.published = sweep, on_record, 0
        self.floor = 0  # how many of this sweep's exchanges this rank has seen of the slowest
        if (tail := self._tails.get(merge.shared_only)) is None:
            tail = self._tails[merge.shared_only] = new_tail(layout, self.columns, merge.shared_only)
        tail = tail if merge.wants_squares else tail._replace(squares=tail.squares[:0])
        owned, total, squares = (
            tail.owned(),
            tail.total.reshape(-1, self.columns),
            tail.squares.reshape(-1, self.columns),
        )
        self._tail_tables = [(owned[:n], total[:n], squares[:n]) for n in tail.by_owner.due[:, tail.rank].tolist()]
        # Later rows travel only at the last exchange, when `accounted` still has their record.
        early_tier = layout.tier_before_last(sweep.exchanges)
        self._early = min(layout.tiers[early_tier], tail.end)
        self.accounted[: tail.end], self._record[: self._early] = table[: tail.end], table[: self._early]
        frozen = table[:0] if merge.frozen is None else merge.frozen
        frozen[:] = table[: len(frozen)]
        self._head.counts[:] = 0
        head = self._head._replace(frozen=frozen.reshape(-1), exchanges=sweep.exchanges, lockstep=sweep.max_delay == 0)
        replica = Replica(table.reshape(-1), self.accounted.reshape(-1), self.columns, shared, True)
        self._parts = head, tail, self.mailboxes.mail, self._record.reshape(-1), on_record is not None
        self._bind(replica, merge.early_bytes)
        if merge.early_bytes != _WHOLE:
            self._advance(_BEGUN, early_tier)

    @property
    def delay(self) -> int:
        return self.published - self.floor

    def publish(self) -> None:
        """Send on what has changed. Before the sweep's last exchange, all threads must have finished."""
        self.published += 1
        if self.published == self._sweep.exchanges:
            self._bind(self._replica._replace(working=False), _WHOLE)
        self.mailboxes.collect()
        self._act(_CHANGES, self._layout.tier_of(self.published, self._sweep.exchanges))

    def poll(self) -> bool:
        """Handle what has arrived, and say whether the sweep is over and all that others need of it is on its way."""
        self.mailboxes.collect()
        self._act(_NOTHING, 0)
        return self.floor == self._sweep.exchanges and self.mailboxes.all_sent

    def close(self) -> None:
        self.mailboxes.close()
        for queues in (self._head.queues, *(tail.queues for tail in self._tails.values())):
            empty_all(queues)

    def _bind(self, replica: Replica, lengths: tuple[int, int]) -> None:
        self._replica, arguments = replica, (*self._parts, replica, *lengths)
        self._advance = partial(code_for(_advance, *arguments, 0, 0), *arguments)

    def _act(self, event: int, tier: int) -> None:
        sweep = self._sweep
        while True:
            event, tier, self.floor = self._advance(event, tier)
            if event == _NOTHING:
                break
            if event == _HEAD:
                sweep.merge.into_head(*self._head_tables, sweep.epochs / sweep.exchanges / self._turns)
            elif event == _TAIL:
                sweep.merge.into_tail(self._record, *self._tail_tables[tier], sweep.epochs)
            elif event == _LAST_TAIL:
                self.accounted[: self._early] = self._record[: self._early]
                sweep.merge.into_tail(self.accounted, *self._tail_tables[tier], sweep.epochs)
            elif self._on_record:
                self._on_record()
        self.mailboxes.dispatch()


@kernel
def _advance(
    head: Head,
    tail: Tail,
    mail: Mail,
    record: Array,
    shows_records: bool,
    replica: Replica,
    head_bytes: int,
    tail_bytes: int,
    event: int,
    tier: int,
) -> tuple[int, int, int]:
    """Publish a tier's _CHANGES, or go on from the last stop. Return the next stop, its tier, and the floor."""
    counts = head.counts[0]
    if event == _BEGUN:
        begin_head(head, replica.table)
        begin_tail(tail, replica.table, replica.width, tier)
        return _NOTHING, 0, 0
    if event == _CHANGES:
        publish_head(head, replica)
        publish_tail(tail, replica, mail, tail_bytes, counts.published, tier)
    if event in (_TAIL, _LAST_TAIL):
        answer_holders(tail, replica, mail, tail_bytes, record if event == _TAIL else replica.accounted)
    applied, outcome = event == _HEAD, HEARD
    while outcome != IDLE:
        outcome, applied = advance_head(head, replica, mail, head_bytes, applied), False
        if outcome == SUMMED or (outcome == HEARD and shows_records):
            return _HEAD if outcome == SUMMED else _RECORD, 0, 0
    floor = min(counts.floor, hear_owners(tail, replica, mail, counts.published))
    exchange, tier = sum_holders(tail, mail, replica.width, head.exchanges)
    return _NOTHING if exchange == 0 else _LAST_TAIL if exchange == head.exchanges else _TAIL, tier, floor
