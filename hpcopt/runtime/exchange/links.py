"""The stream of words between two ranks, in compiled code. `mailbox` makes the MPI calls that it asks for.

Each rank keeps a ring for every peer. The sender writes into it, and at once adds a notice: the words that it has
written so far, their digest, and the words that it has read from its own ring. MPI lets bytes arrive in any order, so a
notice counts once its seal is right, and words once their digest is. A message longer than the ring goes through in
pieces, so the window's memory is bounded.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import atomic_load
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.memory import array_at, free
from hpcopt.runtime.exchange.messages import KINDS, WORD, copy_into, first, kind_of, labelled, pop, push, words_of

NOTICE_WORDS = 4
# A link's queues: an inbox for each kind, then these.
_UNSENT, _ARRIVING, QUEUES = range(KINDS, KINDS + 3)
_PIECE_WORDS = 1 << 15  # the receiver takes one while the next is written
_SCRAMBLE, _OTHER_SCRAMBLE, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9), np.uint64(32)

LINK = np.dtype(
    # Addresses and lengths. The outbox is a copy of the peer's ring, from which MPI takes its words.
    [(name, np.int64) for name in ("notice", "ring", "ring_words", "outbox", "outbox_words")]
    + [(name, np.int64) for name in ("written", "acknowledged", "read", "read_as_told")]
    + [(name, np.int64) for name in ("left", "arrived")]  # words of the two messages that are under way
    + [(name, np.int64) for name in ("bytes_sent", "messages_sent")]
    + [(name, np.uint64) for name in ("written_digest", "read_digest")]
)


class Mail(NamedTuple):
    """Its arrays are indexed by rank. A rank that is no peer has a ring of no words."""

    links: Array  # of LINK
    queues: Array


@inline
def send(mail: Mail, peer: int, message: int) -> None:
    link = mail.links[peer]
    link.bytes_sent += WORD * words_of(message).size
    link.messages_sent += 1
    push(mail.queues[peer, _UNSENT], message)


@inline
def has_unsent(mail: Mail) -> bool:
    unsent = False
    for queues in mail.queues:
        unsent |= first(queues[_UNSENT]) != 0
    return unsent


@kernel
def read_rings(mail: Mail) -> bool:
    """Move what has arrived to the inboxes, and say whether that was all that peers have announced."""
    complete = True
    for peer in range(mail.links.size):
        if mail.links[peer].ring_words:
            complete &= _read(mail.links[peer], mail.queues[peer])
    return complete


@kernel
def fill_outboxes(mail: Mail, transfers: Array) -> tuple[int, bool, bool]:
    """List a piece for each peer that is due one: the peer, its place in the ring, its length, and the notice.

    Return their number, whether another call would list more, and whether no word is left to send.
    """
    count, more = 0, False
    for peer in range(mail.links.size):
        link, unsent = mail.links[peer], mail.queues[peer, _UNSENT]
        if link.ring_words == 0:
            continue
        at, room = link.written % link.outbox_words, link.outbox_words + link.acknowledged - link.written
        piece = array_at(link.outbox + WORD * at, min(room, link.outbox_words - at, _PIECE_WORDS), np.uint64)
        size = _fill(piece, link, unsent)
        if size or 2 * (link.read - link.read_as_told) >= link.ring_words:
            link.written_digest += _digest(piece[:size], link.written)
            link.written, link.read_as_told = link.written + size, link.read
            row, seal = transfers[count], _seal(np.uint64(link.written), link.written_digest, np.uint64(link.read))
            row[0], row[1], row[2] = peer, WORD * at, WORD * size
            row[3], row[4], row[5], row[6] = link.written, link.written_digest, link.read, seal
            count += 1
        more |= first(unsent) != 0 and size < room
    return count, more, not has_unsent(mail)


@inline
def _fill(piece: Array, link: Any, unsent: Array) -> int:
    size = 0
    while first(unsent) and size < piece.size:
        words = words_of(first(unsent))
        part = words[link.left : link.left + piece.size - size]
        copy_into(piece[size:], part)
        size, link.left = size + part.size, (link.left + part.size) % words.size
        if link.left == 0:
            free(pop(unsent))
    return size


@inline
def _read(link: Any, queues: Array) -> bool:
    notice = array_at(link.notice, NOTICE_WORDS, np.uint64)
    written, digest, read = atomic_load(notice, 0), atomic_load(notice, 1), atomic_load(notice, 2)
    if atomic_load(notice, 3) != _seal(written, digest, read):
        return False
    link.acknowledged, size = read, np.int64(written) - link.read
    if size == 0:
        return True
    ring, at = array_at(link.ring, link.ring_words, np.uint64), link.read % link.ring_words
    early, late = ring[at : at + size], ring[: max(at + size - ring.size, 0)]
    if link.read_digest + _digest(early, link.read) + _digest(late, link.read + early.size) != digest:
        return False
    for piece in (early, late):
        _accept(piece, link, queues)
    link.read, link.read_digest = written, digest
    return True


@inline
def _accept(piece: Array, link: Any, queues: Array) -> None:
    """Cut the stream into messages."""
    at = 0
    while at < piece.size:
        if link.arrived == 0:
            push(queues[_ARRIVING], labelled(np.int64(piece[at])))
        message = first(queues[_ARRIVING])
        words = words_of(message)
        part = piece[at : at + words.size - link.arrived]
        copy_into(words[link.arrived :], part)
        at, link.arrived = at + part.size, (link.arrived + part.size) % words.size
        if link.arrived == 0:
            push(queues[kind_of(message)], pop(queues[_ARRIVING]))


@inline
def _seal(written: np.uint64, digest: np.uint64, read: np.uint64) -> np.uint64:
    return written * _SCRAMBLE + read * _OTHER_SCRAMBLE + digest


@kernel
def _digest(words: Array, place: int) -> np.uint64:
    """Each word is mixed with a key of its place, and added with the product of its halves, as in Collet's XXH3.

    So the digests of a stream's pieces add up to the same, however it is cut.
    """
    total, key = np.uint64(0), np.uint64(place) * _SCRAMBLE
    for k in range(words.size):
        key += _SCRAMBLE
        keyed = words[k] ^ key
        total += keyed + (keyed >> _HALF) * np.uint64(np.uint32(keyed))
    return total
