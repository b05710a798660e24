"""Find the blocks of an xz file, as `xz -T` writes them. Each can be decompressed without the others."""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

HEADER_BYTES = _FOOTER_BYTES = 12


def block_starts(file: BinaryIO, size: int) -> list[tuple[int, int]]:
    """Return (offset in the file, offset in the text) of each block and of the end.

    The list is empty unless the file is one whole stream of several blocks.
    """
    if size < HEADER_BYTES + _FOOTER_BYTES:
        return []
    file.seek(size - _FOOTER_BYTES)
    _, quarters, _, magic = struct.unpack("<IIH2s", file.read(_FOOTER_BYTES))
    index_bytes = 4 * (quarters + 1)
    index_start = size - _FOOTER_BYTES - index_bytes
    if magic != b"YZ" or index_start < HEADER_BYTES:
        return []
    file.seek(index_start)
    index = file.read(index_bytes)
    numbers = list(_variable_integers(index[1:-4]))
    if zlib.crc32(index[:-4]) != int.from_bytes(index[-4:], "little") or not numbers:
        return []
    starts = [(HEADER_BYTES, 0)]
    records = numbers[1 : 1 + 2 * numbers[0]]
    for stored, text in zip(records[::2], records[1::2], strict=False):
        starts.append((starts[-1][0] + -(-stored // 4) * 4, starts[-1][1] + text))
    return starts if len(starts) > 2 and starts[-1][0] == index_start else []


def _variable_integers(data: bytes) -> Iterator[int]:
    value = shift = 0
    for byte in data:
        value |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            yield value
            value = shift = 0
