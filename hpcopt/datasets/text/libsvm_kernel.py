"""The compiled parser of LIBSVM lines: `label[:weight] [qid:N] index:value ... [# comment]`."""

import numpy as np
from numpy import uint64

from hpcopt.arrays import Array
from hpcopt.datasets.text.bits import byte_at, eight_bytes_at
from hpcopt.datasets.text.parsed import ParsedRows, add_row
from hpcopt.datasets.text.tokens import (
    COLON,
    HASH,
    LINE_FEED,
    POINT,
    RETURN,
    SPACE,
    TAB,
    digit_at,
    digits_at,
    next_line,
    number_at,
    skip_blanks,
)
from hpcopt.kernels.jit import exact_inline, exact_kernel

NO_LABELS, NUMBERS, WORDS = range(3)
_QID = uint64(int.from_bytes(b"qid:", "little"))
_TENTH_OF_LARGEST = uint64((2**64 - 1) // 10)
_COMMA, _BAR, _FIRST_OF_MARK = b",|\xef"


@exact_inline
def _word_end(text: Array, at: int) -> int:
    """Return the end of a label word. It stops early at what only Python should judge."""
    while True:
        byte = byte_at(text, at)
        if (byte <= SPACE) | (byte == COLON) | (byte == HASH) | (byte == _COMMA) | (byte == _BAR):
            return at
        if byte == _FIRST_OF_MARK or (byte == 0xC2 and byte_at(text, at + 1) == 0xA0):  # or a no-break space
            return at
        at += 1


@exact_inline
def _after_comment(text: Array, at: int) -> int:
    if byte_at(text, at) == HASH:
        while byte_at(text, at) != LINE_FEED and byte_at(text, at) != RETURN and byte_at(text, at) != 0:
            at += 1
    return next_line(text, at)


@exact_kernel
def parse_libsvm(text: Array, start: int, size: int, line: int, out: ParsedRows, labels: int) -> tuple[int, int, int]:
    """See `TextSource.parse_lines`."""
    ids, values = out.ids, out.values
    rows, entries = 0, uint64(0)
    while start < size and rows < out.labels.size:
        at = skip_blanks(text, start, TAB)
        after = _after_comment(text, at)
        if after >= 0:
            start, line = after, line + 1
            continue
        label, weight, first = np.nan, 1.0, at
        if labels == WORDS:
            at = _word_end(text, at)
            out.label_spans[rows] = first << 32 | at - first
        # One loop reads the label and then the weight, as each use of number_at is compiled anew.
        for field in range(labels == WORDS, 2 * (labels != NO_LABELS)):
            if field == 1 and (byte_at(text, at) != COLON or first > start or at == first):
                break
            weight, at = number_at(text, at + field, POINT)
            if at < 0:
                return start, line, rows
            if field == 0:
                label, weight = weight, 1.0
        after = skip_blanks(text, at, TAB)
        if after > at and eight_bytes_at(text, after) & uint64(0xFFFFFFFF) == _QID and byte_at(text, after + 4) > SPACE:
            at = _word_end(text, after + 4)
        while True:
            at = skip_blanks(text, at, TAB)
            index, count = digits_at(text, at)
            if count == 0:
                break
            at += count
            while byte_at(text, at) != COLON:
                digit = digit_at(text, at)
                if digit > uint64(9) or index >= _TENTH_OF_LARGEST:
                    return start, line, rows
                index = index * uint64(10) + digit
                at += 1
            value, at = number_at(text, at + 1, POINT)
            if at < 0:
                return start, line, rows
            ids[entries], values[entries] = index, value
            entries += uint64(1)
        after = _after_comment(text, at)
        if after < 0:
            break
        start, line = after, line + 1
        rows = add_row(out, rows, entries, label, weight, line)
    return start, line, rows
