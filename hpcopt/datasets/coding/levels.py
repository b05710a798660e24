"""Turn a table's categories and missing numbers into features, batch by batch."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.fields import CODE, Fields
from hpcopt.datasets.coding.keys import hashed
from hpcopt.datasets.coding.spelling import digests, respelled
from hpcopt.datasets.coding.words import Words
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.rows import Column
from hpcopt.datasets.source import Cells
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.scatter import take_rows

ADVICE_TO_HASH = "Give --hash-bits 22 to bound the width, or leave columns of ids out with --ignore-columns"
_BYTES_PER_LEVEL = 200  # in the tables of words while they are merged, and as a name in the result
_MOST_TEXT = 1 << 30  # a span's start has 31 bits, and respelling may double the text
_REMEMBERED = 1 << 16  # when hashing, levels are kept only to spare their respelling
_BEYOND_ALL = np.uint64(2**64 - 1)


class LevelCoder:
    """Numbers features as it meets them: each field, then each field's indicator, then levels and pairs.

    When hashing, a level's or pair's number is a digest of its text, the same on every rank.
    """

    def __init__(self, fields: Fields, hashing: bool) -> None:
        self.fields, self.hashing = fields, hashing
        # Interaction k has the key `fields.count + k`, and its words are pairs of word numbers.
        keys = [*fields.categories, *range(fields.count, fields.count + len(fields.crossed))]
        self.words = {key: Words() for key in keys}
        self.numbers = {key: Column(np.empty(0, np.uint64)) for key in keys}
        self.count = 2 * fields.count
        self.missing = np.zeros(fields.count, np.int64)
        self.not_utf8: str | None = None

    def code(self, indptr: Array, ids: Array, values: Array, cells: dict[int, Cells]) -> tuple[Array, Array, Array]:
        """Merge rows of numbers, sorted by field and NaN where missing, with the cells of the categories."""
        if not cells and not np.isnan(values).any():
            return indptr, ids, values
        words = {field: self._words_of(field, cells[field]) for field in sorted(cells)}
        levels = {field: take_rows(self._numbered(field), met) for field, met in words.items()}
        for key, (one, other) in enumerate(self.fields.crossed.tolist(), self.fields.count):
            if one in words and other in words and self.hashing:
                levels[key] = hashed(levels[one], 64) + levels[other]
            elif one in words and other in words:
                met = self.words[key].number_ids(words[one].astype(np.uint64) << 32 | words[other])
                levels[key] = self._numbered(key)[met]
        rows = indptr.size - 1
        new_indptr = indptr + len(levels) * np.arange(rows + 1)
        new_ids, new_values = np.empty(new_indptr[-1], np.uint64), np.empty(new_indptr[-1])
        stacked = np.array(list(levels.values()), np.uint64).reshape(len(levels), rows)
        _interleave(indptr, ids, values, np.array(list(levels), np.uint64), stacked, self.missing, new_ids, new_values)
        return new_indptr, new_ids, new_values

    def _words_of(self, field: int, cells: Cells) -> Array:
        if self.hashing and self.words[field].count > _REMEMBERED:
            self.words[field], self.numbers[field] = Words(), Column(np.empty(0, np.uint64))
        met = self.words[field].number(cells.text, cells.spans)
        return met if cells.rows is None else met[cells.rows]

    def _numbered(self, key: int) -> Array:
        """Return the number of each word met so far."""
        words, numbers = self.words[key], self.numbers[key]
        known, new = numbers.size, words.count - numbers.size
        if new and self.hashing:
            text, spans, guessed = respelled(*words.joined(known), self.fields.kinds[key] == CODE)
            numbers.extend(new, 2)[:] = digests(text, spans, key)
            self.not_utf8 = self.not_utf8 or guessed
        elif new:
            numbers.extend(new, 2)[:] = np.arange(self.count, self.count + new)
            self.count += new
        return numbers.filled


def check_room(words: dict[int, Words], memory: int) -> None:
    """Refuse more levels than this many bytes can hold."""
    count, text = sum(some.count for some in words.values()), sum(some.size for some in words.values())
    if count * _BYTES_PER_LEVEL + 4 * text > memory or text > _MOST_TEXT:
        raise Fault(f"its categories have {count:,} levels or more, too many to hold. {ADVICE_TO_HASH}", line=0)


@kernel
def _interleave(
    indptr: Array, ids: Array, values: Array, keys: Array, levels: Array, missing: Array, new_ids: Array, new: Array
) -> None:
    at, one = np.uint64(0), np.uint64(1)
    for i in range(indptr.size - 1):
        p, end = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        for c in range(keys.size + 1):
            key = keys[c] if c < keys.size else _BEYOND_ALL
            while p < end and ids[p] < key:
                new_ids[at], new[at] = ids[p], values[p]
                if np.isnan(values[p]):
                    missing[ids[p]] += 1
                    new_ids[at], new[at] = ids[p] + np.uint64(missing.size), 1.0
                at, p = at + one, p + one
            if c < keys.size:
                new_ids[at], new[at] = levels[c, i], 1.0
                at += one
