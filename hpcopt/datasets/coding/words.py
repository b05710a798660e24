"""Give numbers to words in order of appearance. A word is named by its span: start · 2³² + length."""

from collections.abc import Iterable

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.text.bits import eight_bytes_at
from hpcopt.kernels.jit import inline, kernel

_MIXER, _ALL, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(2**64 - 1), np.uint64(32)


def spans_of(words: Iterable[str]) -> tuple[Array, Array]:
    """Return the bytes of these words, joined, and their spans."""
    encoded = [word.encode(errors="surrogateescape") for word in words]
    lengths = np.array([len(word) for word in encoded], np.int64)
    spans = (np.cumsum(lengths) - lengths) << 32 | lengths
    return np.frombuffer(bytearray().join(encoded), np.uint8), spans.view(np.uint64)


def spans_between(bounds: Array) -> Array:
    return (bounds[:-1] << 32 | np.diff(bounds)).view(np.uint64)


class Words:
    """A hash table of byte strings, with open addressing."""

    def __init__(self) -> None:
        self.count = 0
        self._slots = np.zeros(64, np.uint32)  # a word's number + 1, or 0
        self._bounds = np.zeros(33, np.int64)
        self._pool = np.empty(256, np.uint8)

    def number(self, text: Array, spans: Array) -> Array:
        """Return the number of each word of `text`, adding those that are new."""
        spans = np.ascontiguousarray(spans).view(np.int64)
        numbers = np.empty(spans.size, np.uint32)
        done = 0
        while True:
            done, self.count = _intern(text, spans, numbers, done, self._slots, self._bounds, self._pool, self.count)
            if done == spans.size:
                return numbers
            self._grow()

    def number_ids(self, ids: Array) -> Array:
        """Like `number`, for uint64 ids."""
        return self.number(ids.view(np.uint8), np.arange(ids.size, dtype=np.int64) << 35 | 8)

    def ids(self) -> Array:
        return self._pool[: 8 * self.count].view(np.uint64)

    @property
    def size(self) -> int:
        """The bytes of all words."""
        return int(self._bounds[self.count])

    def joined(self, first: int = 0) -> tuple[Array, Array]:
        """Return the text of the words from `first` on, and their bounds in it."""
        bounds = self._bounds[first : self.count + 1]
        return self._pool[bounds[0] : bounds[-1]], bounds - bounds[0]

    def listed(self, first: int = 0) -> list[bytes]:
        text, bounds = self.joined(first)
        pool, ends = text.tobytes(), bounds.tolist()
        return [pool[ends[k] : ends[k + 1]] for k in range(len(ends) - 1)]

    def _grow(self) -> None:
        bounds, pool = self._bounds[: self.count + 1], self._pool
        if self.count < self._bounds.size - 1:
            self._pool = np.empty(2 * pool.size, np.uint8)
            self._pool[: pool.size] = pool
            return
        self._slots = np.zeros(2 * self._slots.size, np.uint32)
        self._bounds = np.zeros(self._slots.size // 2 + 1, np.int64)
        self.count = 0
        for first in range(0, bounds.size - 1, 1 << 16):  # in pieces, since a span's start has 31 bits
            piece = bounds[first : first + (1 << 16) + 1]
            self.number(pool[piece[0] :], spans_between(piece - piece[0]))


@kernel
def _intern(
    text: Array, spans: Array, numbers: Array, first: int, slots: Array, bounds: Array, pool: Array, count: int
) -> tuple[int, int]:
    """Number spans[first:] until the table is full. Return how far that got, and the new count."""
    for k in range(first, spans.size):
        start, length = spans[k] >> 32, spans[k] & 0xFFFFFFFF
        head = _eight_of(text, start, length)
        digest = head + np.uint64(length)
        for at in range(8, length, 8):
            digest = _mixed(digest) + _eight_of(text, start + at, length - at)
        slot = np.int64(_mixed(_mixed(digest)) >> _HALF)
        while True:
            slot = (slot + 1) & (slots.size - 1)
            number = np.int64(slots[slot]) - 1
            if number < 0:
                end = bounds[count]
                if count + 1 == bounds.size or end + length > pool.size:
                    return k, count
                for at in range(length):
                    pool[end + at] = text[start + at]
                number = np.int64(count)
                count += 1
                bounds[count] = end + length
                slots[slot] = count
                break
            known = bounds[number]
            if bounds[number + 1] - known == length and _eight_of(pool, known, length) == head:
                same = 8
                while same < length and pool[known + same] == text[start + same]:
                    same += 1
                if same >= length:
                    break
        numbers[k] = number
    return spans.size, count


@inline
def _eight_of(text: Array, start: int, length: int) -> np.uint64:
    """Return up to eight bytes as one word. Most levels are that short, and a loop's end would be mispredicted."""
    if start + 8 <= text.size and length > 0:
        return eight_bytes_at(text, start) & (_ALL >> np.uint64(64 - 8 * min(length, 8)))
    word = np.uint64(0)
    for at in range(min(length, 8)):
        word |= np.uint64(text[start + at]) << np.uint64(8 * at)
    return word


@inline
def _mixed(digest: np.uint64) -> np.uint64:
    return (digest ^ digest >> _HALF) * _MIXER
