"""Turn a range of a stored file into UTF-8 text, whatever its compression and encoding."""

import bisect
import codecs
import lzma
import os
import re
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, BinaryIO

from hpcopt.datasets.fault import Fault
from hpcopt.datasets.text import xz
from hpcopt.datasets.text.head_start import Chunks, HeadStart

CHUNK_BYTES = 1 << 20
_COMPRESSED_BYTES = 1 << 17
_CHUNKS_AHEAD = 16
_MAGIC = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", "xz": rb"\xfd7zXZ\x00"}
_HEAD_STARTS: dict[str, HeadStart] = {}


@dataclass
class Stream:
    """How a file's bytes hold its text."""

    path: str
    compression: str | None = None
    xz_blocks: list[tuple[int, int]] = field(default_factory=list)
    encoding: str | None = None  # None: the bytes are used as they are
    returns_end_lines: bool = False

    @classmethod
    def of(cls, path: str, size: int) -> "Stream":
        with open(path, "rb") as file:
            magic = file.read(10)
            compression = next((name for name, start in _MAGIC.items() if re.match(start, magic)), None)
            return cls(path, compression, xz.block_starts(file, size) if compression == "xz" else [])

    @property
    def splittable(self) -> bool:
        return not (self.encoding or self.returns_end_lines) and (not self.compression or bool(self.xz_blocks))

    def text_offset(self, offset: int) -> int:
        """Return the first place in the text, at or after this stored offset, where reading can start."""
        return self.xz_blocks[self._block_at(offset)][1] if self.xz_blocks else offset

    def chunks(self, start: int = 0, overlap: bool = False) -> Chunks:
        """Yield the text from `text_offset(start)` to the end."""
        chunks = self._stored_chunks(start, overlap)
        if self.encoding:
            chunks = _as_utf8(chunks, self.encoding)
        if self.returns_end_lines:
            chunks = _with_line_feeds(chunks)
        return _read_ahead(chunks) if overlap and not self.splittable else chunks

    def stretches(self, first: int = 0) -> Iterator[tuple[int, Callable[[], Chunks]]]:
        """Yield the stored offset of each part that can be decompressed alone, and how to read it."""
        if not self.xz_blocks:
            yield 0, self._whole
        for block in range(first, len(self.xz_blocks) - 1):
            yield self.xz_blocks[block][0], partial(self._xz_block, block)

    def _block_at(self, offset: int) -> int:
        return min(bisect.bisect_left(self.xz_blocks, (offset, 0)), len(self.xz_blocks) - 1)

    def _stored_chunks(self, start: int, overlap: bool) -> Chunks:
        try:
            if not self.compression:
                yield from self._plain(start)
                return
            for place, read in self.stretches(self._block_at(start)):
                early = _HEAD_STARTS.get(self.path)
                yield from (early.take if overlap else early.peek)(place, read) if early else read()
        except (OSError, lzma.LZMAError, zlib.error) as error:
            cause = getattr(error, "strerror", None)
            raise Fault(cause or f"the {self.compression} data is damaged ({error})") from None

    def _plain(self, start: int) -> Chunks:
        with open(self.path, "rb", buffering=0) as file:
            file.seek(start)
            while chunk := file.read(CHUNK_BYTES):
                start += len(chunk)
                yield chunk, start

    def _whole(self) -> Chunks:
        with open(self.path, "rb", buffering=0) as file:
            yield from _decompressed(file, str(self.compression))

    def _xz_block(self, block: int) -> Chunks:
        (offset, text_offset), (end, text_end) = self.xz_blocks[block : block + 2]
        with open(self.path, "rb", buffering=0) as file:
            decompressor = lzma.LZMADecompressor(lzma.FORMAT_XZ)
            decompressor.decompress(file.read(xz.HEADER_BYTES))
            file.seek(offset)
            while data := file.read(min(_COMPRESSED_BYTES, end - offset)):
                offset += len(data)
                for chunk in _drained(decompressor, data):
                    text_offset += len(chunk)
                    yield chunk, offset
        if text_offset != text_end:
            raise lzma.LZMAError("its index lists another size")


@contextmanager
def decompressing_early(path: str, threads: int) -> Iterator[None]:
    """Start on a compressed file that this many threads will soon read. They get equal shares of the gain."""
    with suppress(OSError, ValueError):  # the reading proper reports it
        size = os.path.getsize(path) if os.path.isfile(path) else 0
        if size and threads > 1 and (stream := Stream.of(path, size)).compression:
            in_turn = sorted(stream.stretches(), key=lambda stretch: stretch[0] * threads % size)
            _HEAD_STARTS[path] = HeadStart({place: read() for place, read in in_turn})
    try:
        yield
    finally:
        end_head_starts()


def end_head_starts() -> None:
    while _HEAD_STARTS:
        _HEAD_STARTS.popitem()[1].stop()


def unicode_encoding(start: bytes) -> str | None:
    """Return the name of UTF-16 or UTF-32, known by the byte-order mark or by the zeros within ASCII."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    letter = rb"[\t\n\r -~]"
    shapes = {"32-le": b"%b\0\0\0", "32-be": b"\0\0\0%b", "16-le": b"%b\0", "16-be": b"\0%b"}
    return next((f"utf-{name}" for name, shape in shapes.items() if re.match(shape % letter * 2, start)), None)


def _decompressor(compression: str) -> Any:
    if compression == "bzip2":
        import bz2

        return bz2.BZ2Decompressor()
    return zlib.decompressobj(31) if compression == "gzip" else lzma.LZMADecompressor(lzma.FORMAT_XZ)


def _drained(decompressor: Any, data: bytes) -> Iterator[bytes]:
    while chunk := decompressor.decompress(data, CHUNK_BYTES):
        yield chunk
        if decompressor.eof:
            return
        data = getattr(decompressor, "unconsumed_tail", b"")  # only zlib hands back what it has not used


def _decompressed(file: BinaryIO, compression: str) -> Chunks:
    """Read every stream. `lzma.open` and `bz2.open` would drop a later stream with a damaged start in silence."""
    decompressor = None
    while data := file.read(_COMPRESSED_BYTES):
        while data := data if decompressor else data.lstrip(b"\0"):
            decompressor = decompressor or _decompressor(compression)
            for chunk in _drained(decompressor, data):
                yield chunk, file.tell()
            data, decompressor = (decompressor.unused_data, None) if decompressor.eof else (b"", decompressor)
    if decompressor:
        raise Fault(f"the {compression} data stops short: the file is cut off. Copy or download it again")


def _as_utf8(chunks: Chunks, encoding: str) -> Chunks:
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    offset = 0
    try:
        for chunk, offset in chunks:
            text, damaged, _ = decoder.decode(chunk).partition("\ufffd")
            yield text.encode(), offset  # what precedes the damage is read first, so that the line number is right
            if damaged:
                raise UnicodeError
        if decoder.decode(b"", final=True):
            raise Fault(f"the file is cut off within a {encoding} character")
    except UnicodeError:
        raise Fault(f"this is not {encoding} text. Name the right encoding with --encoding") from None


def _with_line_feeds(chunks: Chunks) -> Chunks:
    after_return = False
    for chunk, offset in chunks:
        rest = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r") if chunk else after_return
        yield rest.replace(b"\r\n", b"\n").replace(b"\r", b"\n"), offset


def _read_ahead(chunks: Chunks) -> Chunks:
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(1, thread_name_prefix="hpcopt-read")
    try:
        coming = deque(pool.submit(next, chunks, None) for _ in range(_CHUNKS_AHEAD))
        while chunk := coming.popleft().result():
            coming.append(pool.submit(next, chunks, None))
            yield chunk
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
