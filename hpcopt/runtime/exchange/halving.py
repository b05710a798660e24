"""Send the upper half of each number, and make up for the rest in the next message. That halves a link's bytes.

A half keeps a float64's range and six digits. Changes carry their remainder on, and a record goes as its difference
from what the peer was last told, so the error falls as the run converges. A sweep's last messages are whole.
"""

from collections import defaultdict, deque

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import exact_inline, exact_kernel
from hpcopt.runtime.exchange.post import HEAD_CHANGES, TAIL_CHANGES, Post

_BITS, _ROUNDING = np.uint64(32), np.uint64(1 << 31)


class HalvingPost:
    """A `Post` on top of another. The numbers of one kind of message to one peer are always the same leading ones."""

    def __init__(self, post: Post) -> None:
        self.halving = False  # both ends need not agree on it
        self._post = post
        # By peer and kind: the changes that are owed or the record that was told, and the record that was heard.
        self._sent, self._heard = _Memory(), _Memory()
        self._inboxes = defaultdict[tuple[int, int], deque[Array]](deque)

    def send(self, peer: int, kind: int, values: Array) -> None:
        """Whole changes take what is owed in place."""
        flat, changes = values.reshape(-1), kind in (HEAD_CHANGES, TAIL_CHANGES)
        if self.halving:
            values = np.empty(flat.size, np.uint32)
            (_halve_changes if changes else _halve_record)(flat, self._sent.of(peer, kind, flat.size), values)
        elif changes:
            owed = self._sent.of(peer, kind, 0)[: flat.size]
            flat[: owed.size] += owed
            owed[:] = 0
        self._post.send(peer, kind, values)

    def inbox(self, peer: int, kind: int) -> deque[Array]:
        arrived, inbox = self._post.inbox(peer, kind), self._inboxes[peer, kind]
        while arrived:
            message = values = arrived.popleft()
            if message.dtype == np.uint32:
                values = np.empty(message.size)
                if kind in (HEAD_CHANGES, TAIL_CHANGES):
                    _widen_changes(message, values)
                else:
                    _widen_record(message, self._heard.of(peer, kind, message.size), values)
            inbox.append(values)
        return inbox


class _Memory(dict[tuple[int, int], Array]):
    def of(self, peer: int, kind: int, size: int) -> Array:
        """Return at least `size` numbers, which begin as zeros."""
        kept = self.get((peer, kind))
        if kept is None or kept.size < size:
            self[peer, kind] = np.zeros(size) if kept is None else np.pad(kept, (0, size - kept.size))
        return self[peer, kind]


@exact_inline
def _half(value: float) -> np.uint32:
    return np.uint32((np.float64(value).view(np.uint64) + _ROUNDING) >> _BITS)


@exact_inline
def _whole(half: np.uint32) -> float:
    return np.uint64(np.uint64(half) << _BITS).view(np.float64)


@exact_kernel
def _halve_changes(values: Array, owed: Array, halves: Array) -> None:
    for k in range(values.size):
        total = values[k] + owed[k]
        halves[k], owed[k] = _half(total), total - _whole(_half(total))


@exact_kernel
def _halve_record(values: Array, told: Array, halves: Array) -> None:
    for k in range(values.size):
        half = _half(values[k] - told[k])
        halves[k], told[k] = half, told[k] + _whole(half)


@exact_kernel
def _widen_changes(halves: Array, values: Array) -> None:
    for k in range(halves.size):
        values[k] = _whole(halves[k])


@exact_kernel
def _widen_record(halves: Array, heard: Array, values: Array) -> None:
    for k in range(halves.size):
        values[k] = heard[k] = heard[k] + _whole(halves[k])
