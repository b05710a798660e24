"""Cut text into blocks of whole lines, and parse blocks into batches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.words import spans_of
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Batch, Cells, Source
from hpcopt.datasets.text.parsed import ParsedRows
from hpcopt.datasets.text.streams import Stream

LONGEST_LINE = 1 << 28
_PADDING = 16  # the parsers load eight bytes at a time


class Block(NamedTuple):
    """Whole lines in buffer[:size]. The buffer is used again for the next block."""

    buffer: bytearray
    size: int
    text_offset: int
    offset: int  # in the stored file


class Row(NamedTuple):
    """One line, as Python read it."""

    ids: list[int] | list[str]
    values: list[float]
    label: float | str = math.nan
    weight: float = 1.0
    offset: float = 0.0
    cells: tuple[str, ...] = ()  # of the categories


def blocks(stream: Stream, start: int = 0, stop: int | None = None, overlap: bool = False) -> Iterator[Block]:
    """Yield the lines that follow a line feed within stored bytes start..stop, and from 0 the first line too."""
    position = stream.text_offset(start)
    end = stream.text_offset(stop) if stop is not None and stream.splittable else math.inf
    if position >= end:
        return
    buffer, held, offset, skipping = bytearray(), 0, start, position > 0
    for chunk, offset in stream.chunks(start, overlap):
        first = 0
        if skipping:
            first = chunk.find(b"\n") + 1
            hopeless = position - stream.text_offset(start) > 2 * LONGEST_LINE  # its owner refuses that line
            if position + (first or len(chunk)) > end or hopeless:
                return
            skipping = first == 0
            if skipping:
                position += len(chunk)
                continue
        closing = chunk.find(b"\n", int(max(end - position, first))) + 1 if position + len(chunk) > end else 0
        last = closing or max(chunk.rfind(b"\n") + 1, first)
        if len(buffer) < held + len(chunk) + _PADDING:
            buffer = buffer[:held] + bytes(held + len(chunk) * 9 // 8 + _PADDING)
        if last > first:
            size = held + last - first
            memoryview(buffer)[held:size] = memoryview(chunk)[first:last]
            yield Block(buffer, size, position + last - size, offset)
            held = 0
        if closing:
            return
        memoryview(buffer)[held : held + len(chunk) - last] = memoryview(chunk)[last:]
        held += len(chunk) - last
        position += len(chunk)
        if held > LONGEST_LINE:
            raise Fault(f"the line is longer than the limit of {LONGEST_LINE >> 20} MiB. Put each row on its own line")
    if held:
        buffer[held] = ord("\n")
        yield Block(buffer, held + 1, position - held, offset)


def clean_line(raw: bytes | bytearray) -> str:
    """Return a line without its ending, and without the marks that joining files leaves in the middle."""
    line = raw.decode(errors="surrogateescape").lstrip("\ufeff").rstrip("\r\n\x1a")
    if "\0" in line:
        raise Fault("there are zero bytes here: the file is damaged or cut off, or is not text")
    if "\r" in line.lstrip("\r"):
        raise Fault("a carriage return stands within the line. Give all lines the same ending")
    return line.lstrip("\r")


@dataclass(kw_only=True)
class TextSource(Source):
    stream: Stream
    data_offset: int = 0  # where the text's title and header end
    categories: list[int] = field(default_factory=list)  # those fields, in the order of the file's columns

    def parse_lines(self, text: Array, at: int, size: int, line: int, out: ParsedRows) -> tuple[int, int, int]:
        """Parse from `at` until a line is not ordinary or `out` is full. Return (at, lines read, rows)."""
        raise NotImplementedError

    def parse_line(self, line: str) -> Row | None:
        """Parse any one line, or raise the Fault that explains it. None means that it holds no row."""
        raise NotImplementedError

    def batches(self, start: int, stop: int, overlap: bool = False) -> Iterator[Batch]:
        for batch in self._batches(start, stop, overlap):
            yield batch if self.offset_role else batch._replace(row_offsets=None)

    def _batches(self, start: int, stop: int, overlap: bool) -> Iterator[Batch]:
        out, line = ParsedRows.for_text(0, len(self.categories)), 0
        for buffer, size, text_offset, offset in blocks(self.stream, start, stop, overlap):
            if out.ids.size < size + 2:
                out = ParsedRows.for_text(len(buffer), len(self.categories))
            text = np.frombuffer(buffer, np.uint8)
            at = min(max(self.data_offset - text_offset, 0), size)
            line += buffer.count(b"\n", 0, at)
            while True:
                at, line, rows = self.parse_lines(text, at, size, line, out)
                if rows or at == size:
                    yield out.batch(rows, text, line, offset, self.categories)
                if at == size:
                    break
                if rows < out.labels.size:
                    begin, at, line = at, buffer.index(b"\n", at) + 1, line + 1
                    try:
                        row = self.parse_line(clean_line(buffer[begin:at]))
                    except Fault as fault:
                        raise Fault(fault.cause, line) from None
                    if row:
                        yield _batch_of(row, line, offset, self.categories)


def _batch_of(row: Row, line: int, offset: int, categories: list[int]) -> Batch:
    named = [name for name in row.ids if isinstance(name, str)]
    label, word = (math.nan, row.label) if isinstance(row.label, str) else (row.label, "")
    text, spans = spans_of([word, *row.cells, *named])
    return Batch(
        np.array([0, len(row.ids)]),
        spans[-len(named) :] if named else np.array(row.ids, np.uint64),
        np.array(row.values, np.float64),
        np.array([label]),
        np.array([row.weight]),
        spans[:1],
        text,
        np.array([line]),
        line,
        offset,
        np.array([row.offset]),
        {field: Cells(text, spans[k : k + 1]) for k, field in enumerate(categories, 1)},
    )
