"""Messages between ranks through one passive-target RMA window, with no call that waits for another rank.

Each rank keeps a ring of bytes for every peer. The sender copies a message into its own ring, syncs, and atomically
writes the count of bytes written into the receiver's window. The receiver fetches those bytes with `Rget` and writes
back the count that it has read, once that frees much of the ring. A message longer than the ring goes through
in pieces, so memory is bounded.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import RunError
from hpcopt.runtime.mpi.collectives import MPI, MpiTeam

_WRITTEN, _READ = range(2)  # the two counters that each peer keeps in my window
_WORD = 8
# A message begins with one word for its size, type and kind, and is padded to whole words.
_KINDS, _TYPES = 4, (np.dtype(np.float64), np.dtype(np.uint32))
_PADDING = np.zeros(4, np.uint8)
# A fetch that must first learn a message's length takes at most this. The rest goes straight to its place.
_FIRST_FETCH_BYTES = 1 << 18
# The receiver is told of each piece of this size, and fetches it while the next is written.
_PIECE_BYTES = 1 << 19


class _Counter:
    """A count that I publish in a peer's window. One write is in flight at a time, so they arrive in order."""

    def __init__(self, window: Any, peer: int, offset: int) -> None:
        self.value = 0
        self._window, self._peer, self._target = window, peer, (offset, 1, MPI.INT64_T)
        self._sent, self._previous = np.zeros((2, 1), np.int64)
        self._request: Any = None

    @property
    def on_its_way(self) -> bool:
        return bool(self._sent[0] == self.value)

    def publish(self) -> bool:
        """Move the write along, and say whether the peer has the latest value."""
        if self._request is not None and self._request.Test():
            self._request = None
        if self._request is None and self._sent[0] != self.value:
            self._sent[0] = self.value
            # Fetching the old value makes the request complete only once the write has landed, with no flush.
            self._request = self._window.Rget_accumulate(
                self._sent, self._previous, self._peer, self._target, MPI.REPLACE
            )
        return self._request is None


class _Link:
    """Both directions between this rank and one peer."""

    def __init__(self, window: Any, peer: int, ring: Array, counters_at: int, their_ring: tuple[int, int]) -> None:
        self.received = [deque[Array]() for _ in range(_KINDS)]
        self._window, self._peer, self._ring = window, peer, ring
        self._their_ring_at, self._their_ring_size = their_ring
        self._written = _Counter(window, peer, counters_at + _WRITTEN * _WORD)
        self._read = _Counter(window, peer, counters_at + _READ * _WORD)
        self._unsent: deque[Array] = deque()
        self._acknowledged = self._fetched = 0
        self._header: tuple[int, np.dtype, int] = 0, _TYPES[0], 0  # of the last message
        self._fetch: tuple[Any, Array] | None = None
        self._message = self._missing = np.empty(0, np.uint8)  # one that comes in pieces, and its end

    def send(self, kind: int, values: Array) -> int:
        header = np.array([(values.size * len(_TYPES) + _TYPES.index(values.dtype)) * _KINDS + kind], np.int64)
        padding = -values.nbytes % _WORD
        self._unsent += header.view(np.uint8), values.reshape(-1).view(np.uint8), *[_PADDING][:padding]
        return _WORD + values.nbytes + padding

    @property
    def assembling(self) -> bool:
        return self._missing.size > 0

    @property
    def all_sent(self) -> bool:
        return not self._unsent and self._written.on_its_way and self._read.on_its_way

    def progress(self, written: int, read: int) -> bool:
        """Act on the peer's counters, and say whether there is nothing more to do until they change."""
        self._acknowledged = read
        self.write()
        while self._fetch is not None or written > self._fetched:
            if self._fetch is None:
                at = self._fetched % self._their_ring_size
                size = min(written - self._fetched, self._their_ring_size - at)
                piece = self._missing[:size] if self.assembling else np.empty(min(size, _FIRST_FETCH_BYTES), np.uint8)
                target = self._their_ring_at + at, piece.size, MPI.BYTE
                self._fetch = self._window.Rget(piece, self._peer, target), piece
            if not self._fetch[0].Test():
                break
            self._fetched += self._fetch[1].size
            self._accept(self._fetch[1])
            self._fetch = None
        if 4 * (self._fetched - self._read.value) >= self._their_ring_size:
            self._read.value = self._fetched
        return self._written.publish() & self._read.publish() and self._fetch is None and not self._unsent

    def write(self) -> None:
        ring, told = self._ring, self._written.value
        while self._unsent and (room := ring.size - (self._written.value - self._acknowledged)):
            part, at = self._unsent.popleft(), self._written.value % ring.size
            length = min(part.size, room, ring.size - at, _PIECE_BYTES)
            ring[at : at + length] = part[:length]
            self._written.value += length
            if length < part.size:
                self._unsent.appendleft(part[length:])
            if not self._unsent or length == room or self._written.value - told >= _PIECE_BYTES:
                self._window.Sync()
                self._written.publish()
                told = self._written.value

    def _accept(self, piece: Array) -> None:
        """Cut the stream into messages. It comes in whole words, so a header is never itself cut."""
        if self.assembling:
            self._missing = self._missing[piece.size :]
            if not self.assembling:
                self._deliver(self._message)
                self._message = self._missing = np.empty(0, np.uint8)
            return
        while piece.size:
            rest, kind = divmod(int(piece[:_WORD].view(np.int64)[0]), _KINDS)
            size, dtype = rest // len(_TYPES), _TYPES[rest % len(_TYPES)]
            self._header = kind, dtype, size
            length, piece = -(-size * dtype.itemsize // _WORD) * _WORD, piece[_WORD:]
            if length <= piece.size:
                self._deliver(piece[:length])
            else:
                self._message = np.empty(length, np.uint8)
                self._message[: piece.size] = piece
                self._missing = self._message[piece.size :]
            piece = piece[length:]

    def _deliver(self, message: Array) -> None:
        kind, dtype, size = self._header
        self.received[kind].append(message.view(dtype)[:size])


class Mailboxes:
    """Every rank makes and closes them together. `rings` gives the bytes for each peer, and is mutual in its peers."""

    def __init__(self, team: MpiTeam, rings: Mapping[int, int]) -> None:
        self.bytes_sent = self.messages_sent = 0
        self._team, peers = team, list(rings)
        sizes = -(-np.array(list(rings.values()), np.int64) // _WORD) * _WORD
        rings_at = 2 * _WORD * len(peers)
        places = np.zeros((team.size, 3), np.int64)  # in my window: a peer's counters, and my ring for it
        places[peers] = np.column_stack([np.arange(0, rings_at, 2 * _WORD), rings_at + np.cumsum(sizes) - sizes, sizes])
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
        self._counters, self._seen, self._unused = np.zeros((3, len(peers), 2), np.int64)
        self._places = {peer: place for place, peer in enumerate(peers)}
        self._links = [
            _Link(self._window, peer, memory[at : at + size], theirs[peer][0], (theirs[peer][1], theirs[peer][2]))
            for peer, (_, at, size) in zip(peers, places[peers].tolist(), strict=True)
        ]
        self._busy: set[int] = set()

    def send(self, peer: int, kind: int, values: Array) -> None:
        """Queue a contiguous float64 or uint32 array, which must not change. It leaves at `dispatch` or `progress`."""
        self.bytes_sent += self._links[self._places[peer]].send(kind, values)
        self.messages_sent += 1
        self._busy.add(self._places[peer])

    def dispatch(self) -> None:
        """Start the queued messages. Those for one peer share a notice and a fetch."""
        for place in self._busy:
            self._links[place].write()

    def inbox(self, peer: int, kind: int) -> deque[Array]:
        """Return the messages of one kind that have arrived from `peer`, flat, oldest first. The caller pops them."""
        return self._links[self._places[peer]].received[kind]

    def progress(self) -> bool:
        """Move all transfers along, and say whether this rank has none to attend to."""
        self._team.attend()
        if self._links:
            self._window.Get_accumulate(self._unused, self._counters, self._team.rank, op=MPI.NO_OP)
            self._window.Flush(self._team.rank)
            if self._counters.tobytes() != self._seen.tobytes():  # many times faster than NumPy's comparison
                self._busy.update((self._counters != self._seen).nonzero()[0].tolist())
                self._seen[:] = self._counters
        if self._busy:
            self._busy = {place for place in self._busy if not self._links[place].progress(*self._seen[place].tolist())}
        return not self._busy

    @property
    def all_sent(self) -> bool:
        """Whether peers can get all their messages while this rank is in any MPI call."""
        return all(self._links[place].all_sent for place in self._busy)

    def close(self) -> None:
        """Every message must have been received."""
        self._team.wait_until(self.progress)
        self._team.combined(0)
        self._window.Unlock_all()
        self._window.Free()
