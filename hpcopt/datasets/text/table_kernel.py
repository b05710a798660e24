"""The compiled parser of delimited lines. Each column has a role: a feature's number, or one of the constants here."""

import numpy as np
from numpy import uint64

from hpcopt.arrays import Array
from hpcopt.datasets.text.bits import byte_at, eight_bytes_at
from hpcopt.datasets.text.parsed import ParsedRows, add_row
from hpcopt.datasets.text.tokens import HASH, PERCENT, QUOTE, SPACE, TAB, next_line, number_at, skip_blanks
from hpcopt.kernels.jit import exact_inline, exact_kernel

# Models store these numbers. WEIGHT and above are read as numbers.
LABEL, WEIGHT, IGNORED, EMPTY, LABEL_WORD, FIRST_ID, SECOND_ID = range(-1, -8, -1)
_FIRST_OF_MARK = 0xEF
_TOTAL, _TRUE, _FALSE = (uint64(int.from_bytes(word, "little")) for word in (b"TOTAL", b"TRUE", b"FALSE"))
_FIRST_LETTER_EXACT = uint64(0xDFDFDFDFFF)


@exact_inline
def _after_delimiter(text: Array, at: int, delimiter: int, doubled: bool) -> int:
    """Return the position after the delimiter at `at`, or −1."""
    if byte_at(text, at) != delimiter or (doubled and byte_at(text, at + 1) != delimiter):
        return -1
    return at + 1 + doubled


@exact_inline
def _text_end(text: Array, at: int, delimiter: int, doubled: bool) -> int:
    while byte_at(text, at) >= SPACE and _after_delimiter(text, at, delimiter, doubled) < 0:
        at += 1
    return at


@exact_inline
def _truth_at(text: Array, at: int) -> tuple[float, int]:
    """Like `number_at`, for True and False in any letter case."""
    letters = eight_bytes_at(text, at) & uint64(0xDFDFDFDFDF)
    if letters & uint64(0xFFFFFFFF) == _TRUE:
        return 1.0, at + 4
    return 0.0, at + 5 if letters == _FALSE else -1


@exact_kernel
def parse_table(
    text: Array,
    start: int,
    size: int,
    line: int,
    out: ParsedRows,
    roles: Array,
    required: int,
    named: int,
    delimiter: int,
    doubled: bool,
    point: int,
) -> tuple[int, int, int]:
    """See `TextSource.parse_lines`. A row has `required` cells or more, and starts with `named` entries for ids."""
    ids, values = out.ids, out.values
    blank = SPACE if delimiter == TAB else TAB
    rows, entries = 0, uint64(0)
    while start < size and rows < out.labels.size:
        after = next_line(text, skip_blanks(text, start, delimiter))
        if after >= 0:
            start, line = after, line + 1
            continue
        byte = byte_at(text, skip_blanks(text, start, blank))
        if (byte == HASH) | (byte == PERCENT) | (byte == _FIRST_OF_MARK):
            break
        if eight_bytes_at(text, start) & _FIRST_LETTER_EXACT == _TOTAL:
            break
        label, weight, at, first_entry = np.nan, 1.0, start, entries
        entries += uint64(named)
        for column in range(roles.size):
            role = roles[column]
            at = skip_blanks(text, at, blank)
            in_quotes = byte_at(text, at) == QUOTE
            at += in_quotes
            if role >= WEIGHT:
                value, end = number_at(text, at, point)
                value, at = (value, end) if end >= 0 else _truth_at(text, at)
                if at < 0:
                    return start, line, rows
                if role >= 0:
                    ids[entries], values[entries] = role, value
                    entries += uint64(value != 0)
                elif role == LABEL:
                    label = value
                else:
                    weight = value
            else:
                first = at
                at = _text_end(text, at, QUOTE if in_quotes else delimiter, doubled and not in_quotes)
                last = at
                while last > first and byte_at(text, last - 1) == SPACE:
                    last -= 1
                if role != IGNORED and (role == EMPTY) != (last == first):
                    return start, line, rows
                if role == LABEL_WORD:
                    out.label_spans[rows] = first << 32 | last - first
                elif role <= FIRST_ID:
                    place = first_entry + uint64(role == SECOND_ID)
                    ids[place], values[place] = first << 32 | last - first, 1.0
            if in_quotes and byte_at(text, at) != QUOTE:
                return start, line, rows
            end = at + in_quotes
            at = skip_blanks(text, end, blank)
            if next_line(text, at) >= 0:
                if column + 1 < required:
                    return start, line, rows
                break
            at = (at if at > end else -1) if delimiter == SPACE else _after_delimiter(text, at, delimiter, doubled)
            if at < 0:
                return start, line, rows
        after = next_line(text, skip_blanks(text, at, delimiter))
        if after < 0:
            break
        start, line = after, line + 1
        rows = add_row(out, rows, entries, label, weight, line)
    return start, line, rows
