"""Know a text file's encoding and format from its first lines."""

import codecs
import re

from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Request
from hpcopt.datasets.text.cells import is_number, readable
from hpcopt.datasets.text.libsvm import VOWPAL_WABBIT, LibsvmSource
from hpcopt.datasets.text.lines import TextSource, blocks
from hpcopt.datasets.text.streams import Stream, unicode_encoding

_HEAD_ROWS, _FEWEST_HEAD_ROWS, _HEAD_BYTES = 200, 8, 1 << 18
_TEXT_HINT = "Save the rows as LIBSVM or CSV text"
_FOREIGN = {
    rb"PAR1": "a compressed Parquet file. Decompress it first",
    rb"ARROW1": f"an Arrow file. {_TEXT_HINT}",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Decompress it, or use gzip, bzip2 or xz",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Decompress it, or use gzip, bzip2 or xz",
    rb"\x1f\x8b|\xfd7zXZ|PK\x03\x04|\x89HDF": "an archive within an archive. Decompress it first",
    rb"(?s).{257}ustar[\0 ]": "a tar archive. Unpack it first",
    rb"\x93NUMPY": "a single NumPy array. Save it with its labels: numpy.savez(path, X=X, y=y)",
    rb"\x80[\x02-\x05]": f"a Python pickle. {_TEXT_HINT}",
    rb"%%MatrixMarket": "a Matrix Market file. Read it with scipy.io.mmread and write it with scipy.sparse.save_npz",
    rb"(?i)(%[^\n]*\n|\s)*+@relation": f"an ARFF file. {_TEXT_HINT}",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Did a download fail?",
    rb'\s*(\{\s*"|\[\s*[\[{])': f"JSON. {_TEXT_HINT}",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`",
}
_LIBSVM_ROW = re.compile(r"\s*(?:[^\s;\"]+\s+)?(?:qid:|[-+]?\w+:[^\s:;]*(?::[^\s:;,]+)*(?:\s|$)|\d+:\d+,\d+(?:\s|$))")
_SIZES = re.compile(r"\s*(\d{1,18})\s+(\d{1,9})\s+\d+\s*", re.ASCII)  # extreme classification: rows, features, labels
_STARTS_WITH_TIME = re.compile(r"\s*\S*\d[-/.]\d+[-/.]\d+\s+\d+:\d\d")


def open_text(path: str, name: str, size: int, request: Request) -> TextSource | None:
    """Return the file as a source, or None if it holds no rows."""
    stream = _stream(path, size, request.options.encoding)
    raw = _head(stream)
    lines = [readable(line).lstrip("\ufeff").strip("\r\n\x1a") for line in raw]
    content = [line for line in lines if _holds_something(line)]
    if not content:
        return None
    source: TextSource
    if request.kind == "labelled" and (request.options.format or _format(content, lines, request)) == "libsvm":
        source = LibsvmSource(path=path, name=name, size=size, stream=stream)
        source.data_offset = len(codecs.BOM_UTF8) * raw[0].startswith(codecs.BOM_UTF8)
        if sizes := _SIZES.fullmatch(content[0]):
            source.declared_rows, source.width = int(sizes[1]), int(sizes[2])
            source.data_offset = sum(map(len, raw[: lines.index(content.pop(0)) + 1]))
        source.examine(content, request)
    else:
        from hpcopt.datasets.text.table import TableSource

        if request.kind != "labelled" and _mostly_libsvm(content):
            raise Fault(f"this is a LIBSVM file, but {request.kind} are read from a table such as CSV")
        source = TableSource(path=path, name=name, size=size, stream=stream)
        if not source.examine(lines, raw, request):
            return None
    source.entry = "threads" if stream.splittable else "start"
    return source


def _stream(path: str, size: int, encoding: str | None) -> Stream:
    stream = Stream.of(path, size)
    start = _first_chunk(stream)
    stream.encoding = unicode_encoding(start)
    if encoding and not stream.encoding and not start.startswith(codecs.BOM_UTF8):
        stream.encoding = None if codecs.lookup(encoding).name in ("utf-8", "utf-8-sig", "ascii") else encoding
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, start[:4096]):
            raise Fault(f"this is {what}")
    start = _first_chunk(stream) if stream.encoding else start
    stream.returns_end_lines = b"\n" not in start and b"\r" in start
    if not stream.returns_end_lines and b"\0" in start[: start.find(b"\n") + 1 or None]:
        raise Fault(f"this is not text, nor a format that hpcopt reads. {_TEXT_HINT}")
    return stream


def _first_chunk(stream: Stream) -> bytes:
    start = b""
    for chunk, _ in stream.chunks():
        start += chunk
        if len(start) >= 4096:
            break
    return start


def _head(stream: Stream) -> list[bytes]:
    """Return the first lines, with their endings."""
    lines: list[bytes] = []
    rows = size = 0
    try:
        for block in blocks(stream):
            at = 0
            while at < block.size:
                end = block.buffer.index(b"\n", at) + 1
                lines.append(bytes(block.buffer[at:end]))
                if _holds_something(lines[-1][:200].decode("latin-1")):
                    rows, size = rows + 1, size + end - at
                if rows == _HEAD_ROWS or (size > _HEAD_BYTES and rows >= _FEWEST_HEAD_ROWS):
                    return lines
                at = end
    except Fault as fault:
        raise Fault(fault.cause, len(lines) + 1) from None
    return lines


def _holds_something(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith("#")


def _mostly_libsvm(content: list[str]) -> bool:
    starts = [start for line in content if len((start := line[:200].partition("#")[0]).replace(",", " ").split()) > 1]
    matching = sum(bool(_LIBSVM_ROW.match(start)) and not _STARTS_WITH_TIME.match(start) for start in starts)
    return 2 * matching >= len(starts) > 0


def _format(content: list[str], lines: list[str], request: Request) -> str:
    options = request.options
    if options.delimiter or options.header or options.decimal or options.weight_column or options.ignore_columns:
        return "csv"
    if options.categorical or options.interactions or options.offset_column or options.exposure_column:
        return "csv"
    if 2 * sum(map(_is_vowpal_wabbit, content)) > len(content):
        raise Fault(VOWPAL_WABBIT, 1 + lines.index(next(filter(_is_vowpal_wabbit, content))))
    if _mostly_libsvm(content):
        return "libsvm"
    one_cell = all(not re.search(r"[\s,;|]", line.partition("#")[0].strip()) for line in content)
    has_names = bool(request.model and "roles" in request.model.tables) and ":" not in content[0]
    return "libsvm" if one_cell and not has_names else "csv"


def _is_vowpal_wabbit(line: str) -> bool:
    before, bar, after = line[:200].partition("|")
    features = after.partition("|")[0].strip()
    return (
        bool(bar) and not re.search("[;\t]", before) and bool(re.search(r"[ :]", features)) and not is_number(features)
    )
