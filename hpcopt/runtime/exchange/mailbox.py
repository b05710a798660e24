"""Messages between ranks through one passive-target RMA window, with no call that waits for another rank.

Each rank keeps a ring of bytes for every peer. The sender writes into it, and at once adds a notice: the bytes that it
has written so far, their digest, and the bytes that it has read from its own ring. So a message crosses the network
once. The receiver only reads its own memory: any flush, even toward itself, would wait for its peers under MPICH.
MPI lets bytes arrive in any order, so a notice counts once its seal is right, and bytes once their digest is. A message
longer than the ring goes through in pieces, so memory is bounded.
"""

import struct
from array import array
from collections import deque
from collections.abc import Mapping
from itertools import compress, count
from operator import ne
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import RunError
from hpcopt.kernels.jit import kernel
from hpcopt.runtime.mpi.collectives import MPI, MpiTeam

_WORD, _NOTICE = 8, struct.Struct("4Q")
# A message begins with one word for its size, type and kind, and is padded to whole words.
_HEADER, _KINDS, _TYPES = struct.Struct("q"), 4, (np.dtype(np.float64), np.dtype(np.uint32))
_PADDING, _NOTHING = memoryview(bytes(4)), memoryview(b"")
_PIECE_BYTES = 1 << 18  # the receiver takes one while the next is written
_SCRAMBLE, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


class _Link:
    """Both directions between this rank and one peer."""

    def __init__(self, window: Any, peer: int, ring: memoryview, notice_at: int, their_ring: tuple[int, int]) -> None:
        self.received = [deque[Array]() for _ in range(_KINDS)]
        self._window, self._peer, self._ring = window, peer, ring
        self._notice_place = notice_at, _NOTICE.size // _WORD, MPI.UINT64_T
        self._their_ring_at, self._their_ring_size = their_ring
        self._unsent: deque[memoryview] = deque()
        self._under_way: deque[tuple[Any, object]] = deque()  # requests, with the memory that each needs
        self._written = self._written_digest = self._acknowledged = 0
        self._read = self._read_digest = self._read_as_told = 0
        self._message: tuple[int, Array] = 0, np.empty(0)  # the kind and the place of the one that is arriving
        self._missing = _NOTHING  # and its end

    def send(self, kind: int, values: Array) -> int:
        content, halves = values.data.cast("B") if values.size else _NOTHING, values.itemsize < _WORD
        self._unsent.append(memoryview(_HEADER.pack((2 * values.size + halves) * _KINDS + kind)))
        self._unsent.append(content)
        if len(content) % _WORD:
            self._unsent.append(_PADDING)
        return _WORD + len(content) + len(content) % _WORD

    @property
    def all_sent(self) -> bool:
        return not self._unsent

    def progress(self, written: int, digest: int, read: int, seal: int) -> bool:
        """Act on the peer's notice, and say whether there is nothing more to do until the next."""
        if seal != _seal(written, digest, read):
            return False
        self._acknowledged = read
        if written > self._read:
            self._window.Sync()
            at = self._read % len(self._ring)
            pieces = [self._ring[at : at + written - self._read]]
            if len(pieces[0]) < written - self._read:
                pieces.append(self._ring[: written % len(self._ring)])
            found, place = self._read_digest, self._read
            for piece in pieces:
                found, place = _extended(found, piece, place), place + len(piece)
            if found == digest:
                for piece in pieces:
                    self._accept(piece)
                self._read, self._read_digest = written, digest
        return self.write() and written == self._read

    def write(self) -> bool:
        """Send what the peer has room for, and say whether all has left."""
        size = self._their_ring_size
        while self._unsent and (room := size + self._acknowledged - self._written):
            at = self._written % size
            piece = self._next_piece(min(room, size - at, _PIECE_BYTES))
            target = self._their_ring_at + at, len(piece), MPI.BYTE
            self._under_way.append((self._window.Rput((piece, MPI.BYTE), self._peer, target), piece))
            self._written_digest = _extended(self._written_digest, piece, self._written)
            self._written += len(piece)
            self._notify()
        if 2 * (self._read - self._read_as_told) >= len(self._ring):
            self._notify()
        while self._under_way and self._under_way[0][0].Test():
            self._under_way.popleft()
        return not (self._unsent or self._under_way)

    def _next_piece(self, room: int) -> bytes | memoryview:
        parts, unsent = [], self._unsent
        while unsent and room:
            part = unsent.popleft()
            if len(part) > room:
                unsent.appendleft(part[room:])
            parts.append(part := part[:room])
            room -= len(part)
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _notify(self) -> None:
        self._read_as_told, words = self._read, [self._written, self._written_digest, self._read]
        words.append(_seal(*words))
        # Some libraries hold a write back until a flush, unless it also fetches the old values.
        notice = [array("Q", words), MPI.UINT64_T], [array("Q", words), MPI.UINT64_T]
        request = self._window.Rget_accumulate(*notice, self._peer, self._notice_place, MPI.REPLACE)
        self._under_way.append((request, notice))

    def _accept(self, piece: memoryview) -> None:
        """Cut the stream into messages. It comes in whole words, so a header is never itself cut."""
        while piece:
            if not self._missing:
                rest, kind = divmod(_HEADER.unpack_from(piece)[0], _KINDS)
                (size, halves), piece = divmod(rest, 2), piece[_WORD:]
                content = np.empty((size + halves >> halves) * _WORD, np.uint8)
                self._message, self._missing = (kind, np.frombuffer(content, _TYPES[halves], size)), content.data
            length = min(len(piece), len(self._missing))
            self._missing[:length] = piece[:length]
            self._missing, piece = self._missing[length:], piece[length:]
            if not self._missing:
                self.received[self._message[0]].append(self._message[1])


def _seal(written: int, digest: int, read: int) -> int:
    return (written * 0x9E3779B97F4A7C15 + read * 0xBF58476D1CE4E5B9 + digest) % 2**64


def _extended(digest: int, piece: bytes | memoryview, place: int) -> int:
    """Return the digest of a stream once these bytes follow at `place`. It does not depend on how a stream is cut."""
    return (digest + int(_digest(np.frombuffer(piece, np.uint64), place // _WORD))) % 2**64


@kernel
def _digest(words: Array, first: int) -> np.uint64:
    """Each word is mixed with a key of its place, and added with the product of its halves, as in Collet's XXH3."""
    total, key = np.uint64(0), np.uint64(first) * _SCRAMBLE
    for k in range(words.size):
        key += _SCRAMBLE
        keyed = words[k] ^ key
        total += keyed + (keyed >> _HALF) * np.uint64(np.uint32(keyed))
    return total


class Mailboxes:
    """Every rank makes and closes them together. `rings` gives the bytes for each peer, and is mutual in its peers."""

    def __init__(self, team: MpiTeam, rings: Mapping[int, int]) -> None:
        self.bytes_sent = self.messages_sent = self.activity = 0
        self._team, peers = team, list(rings)
        sizes = -(-np.array(list(rings.values()), np.int64) // _WORD) * _WORD
        rings_at = _NOTICE.size * len(peers)
        places = np.zeros((team.size, 3), np.int64)  # in my window: a peer's notice, and my ring for it
        notices_at = np.arange(0, rings_at, _NOTICE.size)
        places[peers] = np.column_stack([notices_at, rings_at + np.cumsum(sizes) - sizes, sizes])
        team.combined(0)  # the call below spins, so arrive together
        try:
            self._window = MPI.Win.Allocate(-(-(rings_at + int(sizes.sum()) + 1) // 4096) * 4096, comm=team.comm)
        except MPI.Exception as error:
            raise RunError(team.no_rma(error)) from None
        memory = np.asarray(self._window.tomemory(), np.uint8)
        self._window.Lock_all(MPI.MODE_NOCHECK)
        memory[:rings_at] = 0
        self._window.Sync()
        theirs = team.transposed(places).tolist()
        self._notices, self._seen = memory[:rings_at].data, bytes(rings_at)
        self._places = {peer: place for place, peer in enumerate(peers)}
        self._links = [
            _Link(self._window, peer, memory[at : at + size].data, theirs[peer][0], (theirs[peer][1], theirs[peer][2]))
            for peer, (_, at, size) in zip(peers, places[peers].tolist(), strict=True)
        ]
        self._addressed, self._busy = set[int](), set[int]()  # links with new messages, and with unfinished work

    def send(self, peer: int, kind: int, values: Array) -> None:
        """Queue a contiguous float64 or uint32 array, which must not change. It leaves at `dispatch` or `progress`."""
        self.bytes_sent += self._links[self._places[peer]].send(kind, values)
        self.messages_sent += 1
        self._addressed.add(self._places[peer])

    def dispatch(self) -> None:
        """Start the queued messages. Those for one peer share a put and a notice."""
        if self._addressed:
            self._busy.update([place for place in self._addressed if not self._links[place].write()])
            self._addressed.clear()

    def inbox(self, peer: int, kind: int) -> deque[Array]:
        """Return the messages of one kind that have arrived from `peer`, flat, oldest first. The caller pops them."""
        return self._links[self._places[peer]].received[kind]

    def progress(self) -> bool:
        """Move all transfers along, and say whether this rank has none to attend to. `activity` rises if it had any."""
        self.dispatch()
        self._team.attend()
        self._window.Sync()
        if (notices := self._notices.tobytes()) != self._seen:
            changed = map(ne, _NOTICE.iter_unpack(notices), _NOTICE.iter_unpack(self._seen))
            self._busy.update(compress(count(), changed))
            self._seen = notices
        for place in list(self._busy):
            self.activity += 1
            if self._links[place].progress(*_NOTICE.unpack_from(notices, place * _NOTICE.size)):
                self._busy.remove(place)
        return not self._busy

    @property
    def all_sent(self) -> bool:
        """Whether peers can get all their messages while this rank is in any MPI call."""
        return not self._addressed and all(self._links[place].all_sent for place in self._busy)

    def close(self) -> None:
        """Every message must have been received."""
        self._team.wait_until(self.progress)
        self._team.combined(0)
        self._window.Unlock_all()
        self._window.Free()
