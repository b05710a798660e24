"""The head's way to rank 0 and back, by the two topologies of Agarwal and Duchi. Rank 0 computes like the others.

On the tree, an exchange's changes are summed on their way up, while earlier records flow down. On the cycle, ranks take
turns at rank 0, which applies one's changes and sends the record to that one only.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.memory import free
from hpcopt.runtime.exchange.links import Mail, send
from hpcopt.runtime.exchange.messages import (
    HEAD_CHANGES,
    HEAD_RECORD,
    add_into,
    copy_into,
    first,
    following,
    message_of,
    new_queues,
    numbers_of,
    pop,
    push,
)
from hpcopt.runtime.exchange.replica import Replica, adopt, take
from hpcopt.runtime.exchange.shortening import kept, pack_changes, pack_record, unpack_changes, unpack_record

FAN_OUT = 4
IDLE, SUMMED, HEARD, _PASSED_ON = range(4)  # what came of a step
_AWAY, _OWED, _KNOWN, _TOLD = range(4)  # the queues: then one of what each child was told
_COUNTS = np.dtype([(name, np.int64) for name in ("published", "passed_on", "answered", "turns", "floor")])


def parent_of(rank: int, cyclic: bool) -> int:
    return 0 if cyclic else (rank - 1) // FAN_OUT


class Head(NamedTuple):
    """Its tables are flat."""

    record: Array  # true on rank 0
    total: Array  # the changes that are to be applied to it
    frozen: Array  # leading numbers of the record as it last arrived
    queues: Array
    counts: Array  # one of _COUNTS. `floor` is the exchanges of every rank that this one has seen
    parent: int  # or -1
    children: tuple[int, int]  # a range
    cyclic: bool
    before_others: bool  # on the cycle, some rank's turn comes after this one's
    exchanges: int = 0
    lockstep: bool = False  # no rank may go on without the last record

    def peers(self) -> list[int]:
        return [*range(*self.children), *[self.parent] * (self.parent >= 0)]


def new_head(record: Array, rank: int, ranks: int, cyclic: bool) -> Head:
    eldest, end = (1, 1 if rank else ranks) if cyclic else (FAN_OUT * rank + 1, FAN_OUT * (rank + 1) + 1)
    children, parent = (min(eldest, ranks), min(end, ranks)), parent_of(rank, cyclic) if rank else -1
    queues, counts = new_queues(_TOLD + len(range(*children))), np.zeros(1, _COUNTS)
    tables = record, np.empty_like(record), record[:0]
    return Head(*tables, queues, counts, parent, children, cyclic, cyclic and rank < ranks - 1)


@inline
def begin_head(head: Head, table: Array) -> None:
    """Let short records start from the table, which all ranks know."""
    for queue in range(_KNOWN + (head.parent < 0), len(head.queues)):
        copy_into(numbers_of(kept(head.queues[queue], head.total.size)), table[: head.total.size])


@inline
def publish_head(head: Head, replica: Replica) -> None:
    push(head.queues[_AWAY], take(replica, HEAD_CHANGES, None, head.total.size // replica.width))
    head.counts[0].published += 1


@inline
def advance_head(head: Head, replica: Replica, mail: Mail, length: int, applied: bool) -> int:
    """Go on until IDLE, or a record was HEARD, or changes are SUMMED. Once those are `applied`, answer them."""
    if applied and head.cyclic:
        return _answer_turn(head, replica, mail, length)
    if applied:
        _pass_down(head, replica, mail, length, head.record)
        return HEARD
    outcome = _PASSED_ON
    while outcome == _PASSED_ON:
        outcome = _sum_up(head, mail, length)
    if head.parent >= 0 and first(mail.queues[head.parent, HEAD_RECORD]):
        message = unpack_record(pop(mail.queues[head.parent, HEAD_RECORD]), head.queues[_KNOWN])
        _pass_down(head, replica, mail, length, numbers_of(message))
        free(message)
        return HEARD
    return outcome


@inline
def _sum_up(head: Head, mail: Mail, length: int) -> int:
    counts, (eldest, end), own = head.counts[0], head.children, True
    if head.cyclic and head.parent < 0:
        turn = counts.turns % mail.links.size
        eldest, end, own = max(turn, 1), turn + 1, turn == 0
    ready = not own or counts.passed_on < counts.published
    for child in range(eldest, end):
        ready &= first(mail.queues[child, HEAD_CHANGES]) != 0
    if not ready:
        return IDLE
    if own:
        message = first(head.queues[_AWAY])
        for _ in range(counts.passed_on - counts.answered):
            message = following(message)
        copy_into(head.total, numbers_of(message))
        counts.passed_on += 1
    else:
        head.total.fill(0.0)
    for child in range(eldest, end):
        message = unpack_changes(pop(mail.queues[child, HEAD_CHANGES]))
        add_into(head.total, numbers_of(message))
        free(message)
    if head.parent < 0:
        return SUMMED
    send(mail, head.parent, pack_changes(message_of(HEAD_CHANGES, head.total), head.queues[_OWED], length))
    return _PASSED_ON


@inline
def _pass_down(head: Head, replica: Replica, mail: Mail, length: int, record: Array) -> None:
    for child in range(head.children[0], head.children[1]):
        _tell(head, mail, length, child, record)
    _hear(head, replica, record)


@inline
def _answer_turn(head: Head, replica: Replica, mail: Mail, length: int) -> int:
    counts, ranks = head.counts[0], mail.links.size
    done, turn = divmod(counts.turns, ranks)
    counts.turns += 1
    start, end = (0, ranks * (turn == ranks - 1)) if _is_held(head, done + 1) else (turn, turn + 1)
    for child in range(max(start, 1), end):
        _tell(head, mail, length, child, head.record)
    if start == 0 < end:
        _hear(head, replica, head.record)
        return HEARD
    return _PASSED_ON


@inline
def _is_held(head: Head, exchange: int) -> bool:
    """Say whether the cycle's answers wait for the last rank's turn, since nobody may go on without it."""
    return head.lockstep or exchange == head.exchanges


@inline
def _tell(head: Head, mail: Mail, length: int, child: int, record: Array) -> None:
    told = head.queues[_TOLD + child - head.children[0]]
    send(mail, child, pack_record(message_of(HEAD_RECORD, record), told, length))


@kernel
def _hear(head: Head, replica: Replica, record: Array) -> None:
    adopt(replica, None, record, head.queues[_AWAY])
    copy_into(head.frozen, record[: head.frozen.size])
    counts = head.counts[0]
    counts.answered += 1
    counts.floor = counts.answered - (head.before_others and not _is_held(head, counts.answered))
