"""Messages between ranks through one passive-target RMA window, with no call that waits for another rank.

The window holds the rings and notices of `links`. A message crosses the network once, and the receiver only reads its
own memory: any flush, even toward itself, would wait for its peers under MPICH.
"""

from array import array
from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import RunError
from hpcopt.kernels.jit import code_for, kernel
from hpcopt.kernels.memory import free
from hpcopt.runtime.exchange.links import LINK, NOTICE_WORDS, QUEUES, Mail, fill_outboxes, read_rings, send
from hpcopt.runtime.exchange.messages import WORD, copy_into, empty_all, message_of, new_queues, numbers_of, pop
from hpcopt.runtime.mpi.collectives import MPI, MpiTeam


class Mailboxes:
    """Every rank makes and closes them together. `rings` gives the bytes for each peer, and is mutual in its peers."""

    def __init__(self, team: MpiTeam, rings: Mapping[int, int]) -> None:
        self._team, peers = team, list(rings)
        self.mail = Mail(links := np.zeros(team.size, LINK), new_queues(team.size, QUEUES))
        self.all_sent = True  # peers can get all their messages while this rank is in any MPI call
        self._under_way: deque[tuple[Any, object]] = deque()  # requests, with the memory that each needs
        self._transfers = np.empty((len(peers), 3 + NOTICE_WORDS), np.uint64)
        self._read = partial(code_for(read_rings, self.mail), self.mail)
        self._fill = partial(code_for(fill_outboxes, self.mail, self._transfers), self.mail, self._transfers)

        sizes = -(-np.array(list(rings.values()), np.int64) // WORD) * WORD
        rings_at = WORD * NOTICE_WORDS * len(peers)
        places = np.zeros((team.size, 3), np.int64)  # in my window: a peer's notice, and my ring for it
        notices_at = np.arange(0, rings_at, WORD * NOTICE_WORDS)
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
        theirs = team.transposed(places)
        self._outboxes = np.empty(theirs[:, 2].sum(), np.uint8)
        outboxes_at = np.cumsum(theirs[:, 2]) - theirs[:, 2]
        links["notice"], links["ring"] = memory.ctypes.data + places[:, :2].T
        links["outbox"] = self._outboxes.ctypes.data + outboxes_at
        links["ring_words"], links["outbox_words"] = places[:, 2] // WORD, theirs[:, 2] // WORD
        self._ways = {
            peer: (self._outboxes[outboxes_at[peer] :].data, ring_at, (notice_at, NOTICE_WORDS, MPI.UINT64_T))
            for peer, (notice_at, ring_at) in zip(peers, theirs[peers, :2].tolist(), strict=True)
        }

    def traffic(self) -> Array:
        """Return the bytes and the messages that this rank has sent."""
        return np.array([self.mail.links[name].sum() for name in ("bytes_sent", "messages_sent")])

    def send(self, peer: int, values: Array) -> None:
        """Queue a copy of a contiguous float64 array. It leaves at `dispatch` or `progress`."""
        _send_copy(self.mail, peer, values.reshape(-1))
        self.all_sent = False

    def has(self, peer: int) -> bool:
        """Say whether something that `peer` gave to `send` has arrived."""
        return bool(self.mail.queues[peer, 0, 0])

    def receive(self, peer: int, values: Array) -> Array:
        """Move the oldest such message to a contiguous array of its size, and return that."""
        _move_out(self.mail, peer, values.reshape(-1))
        return values

    def collect(self) -> bool:
        """Take in what has arrived, and say whether that is all that peers have announced."""
        self._team.attend()
        self._window.Sync()
        return self._read()

    def dispatch(self) -> None:
        """Send what peers have room for. The messages for one peer share a put and a notice."""
        window, under_way, more = self._window, self._under_way, True
        while more:
            count, more, self.all_sent = self._fill()
            for peer, at, size, *words in self._transfers[:count].tolist() if count else ():
                outbox, ring_at, notice_place = self._ways[peer]
                if size:
                    put = window.Rput((outbox[at : at + size], MPI.BYTE), peer, (ring_at + at, size, MPI.BYTE))
                    under_way.append((put, None))
                # Some libraries hold a write back until a flush, unless it also fetches the old values.
                notice = (array("Q", words), MPI.UINT64_T), (array("Q", words), MPI.UINT64_T)
                under_way.append((window.Rget_accumulate(*notice, peer, notice_place, MPI.REPLACE), notice))
        while under_way and under_way[0][0].Test():
            under_way.popleft()

    def progress(self) -> bool:
        """Move all transfers along, and say whether this rank has none to attend to."""
        complete = self.collect()
        self.dispatch()
        return complete and self.all_sent and not self._under_way

    def close(self) -> None:
        """Every message must have been received."""
        self._team.wait_until(self.progress)
        self._team.combined(0)
        self._window.Unlock_all()
        self._window.Free()
        empty_all(self.mail.queues)


@kernel
def _send_copy(mail: Mail, peer: int, values: Array) -> None:
    send(mail, peer, message_of(0, values))


@kernel
def _move_out(mail: Mail, peer: int, values: Array) -> None:
    message = pop(mail.queues[peer, 0])
    copy_into(values, numbers_of(message)[: values.size])
    free(message)
