"""Parquet files, through pyarrow. A row group belongs to the reader whose range of bytes holds its middle row."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcopt.datasets.coding.fields import EMPTY, IGNORED, LABEL
from hpcopt.datasets.coding.words import spans_between
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.formats.typed import SAMPLE_ROWS, Typed, batch_of, layout_of, sample_of
from hpcopt.datasets.source import Batch, Cells, Request, Source
from hpcopt.datasets.text.columns import Columns
from hpcopt.datasets.text.kinds import choose_fields
from hpcopt.datasets.text.labels import type_of_labels
from hpcopt.errors import InputError

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError:
    pa = pq = None

_BATCH_CELLS, _FEWEST_ROWS = 1 << 19, 1 << 10


@dataclass(kw_only=True)
class ParquetSource(Source):
    format: str = "parquet"
    unit: str = "row"
    positional: bool = True
    names: dict[int, str] = field(default_factory=dict)  # of the columns to read, by role
    may_lack_labels: bool = False

    def batches(self, start: int, stop: int, overlap: bool = False) -> Iterator[Batch]:
        with _opened(self.path) as file:
            sizes = np.array([file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)])
            firsts, total = np.cumsum(sizes) - sizes, int(sizes.sum())
            step = max(_BATCH_CELLS // max(len(self.names), 1), _FEWEST_ROWS)
            for group, (first, size) in enumerate(zip(firsts.tolist(), sizes.tolist(), strict=True)):
                if not (size and start <= self.size * (first + size // 2) // total < stop):
                    continue
                for rows in file.iter_batches(step, [group], list(self.names.values()), use_threads=False):
                    columns = {role: _typed(rows.column(name)) for role, name in self.names.items()}
                    batch = batch_of(self, columns, first, rows.num_rows, self.may_lack_labels)
                    first += rows.num_rows
                    # The guess at the rows' final size needs bytes from the start of this range.
                    yield batch._replace(offset=max(self.size * first // total, start + 1))

    def examine(self, head: Any, request: Request) -> None:
        """Decide from the first rows what each column is for."""
        names = [name for name in head.schema.names if not name.startswith("__index_level_")]  # pandas' row numbers
        if not names or len(set(names)) < len(names):
            raise Fault("it has no columns, or two of one name")
        types = [head.schema.field(name).type for name in names]
        nothing = np.ma.zeros(head.num_rows)
        typed = [_typed(head[name]) if _is_readable(kind) else nothing for name, kind in zip(names, types, strict=True)]
        layout = layout_of([name.strip() for name in names], typed, head.num_rows)
        layout.categories = {k for k, kind in enumerate(types) if pa.types.is_dictionary(kind)}
        layout.strings = {k for k, column in enumerate(typed) if isinstance(column, Cells)}
        columns = Columns(layout, request)
        self.adopt_columns(columns.tables())
        self.notes, self.unseen_columns, self.label_type = columns.notes, columns.unseen, None
        self.may_lack_labels = request.allows_missing_labels
        for column, role in enumerate(columns.roles):
            if role in (IGNORED, EMPTY):
                continue
            if not _is_readable(types[column]):
                cause = f"{self.column_title(column)} has the type {types[column]}"
                raise Fault(f"{cause}, which is neither a number nor a word. Leave it out with --ignore-columns")
            self.names[role] = names[column]
            if role == LABEL:
                labels = list(sample_of(typed[column]).elements()) if column in layout.strings else ["0"]
                self.label_type = type_of_labels(labels[:200], request)
        fields = choose_fields(self, layout, request, lambda chosen: {k: sample_of(typed[k]) for k in chosen})
        self.tables |= fields.tables()
        numbers = (
            kind for kind, role in zip(types, columns.roles, strict=True) if role >= 0 and not fields.kinds[role]
        )
        self.dtype = "float32" if set(numbers) == {pa.float32()} else "float64"


def open_parquet(path: str, name: str, size: int, request: Request) -> Source | None:
    if pq is None:
        raise Fault("this is a Parquet file, which needs pyarrow. Install hpcopt's `parquet` extra")
    if request.kind != "labelled":
        raise Fault(f"this is a Parquet file, but {request.kind} are read from text such as CSV")
    source = ParquetSource(path=path, name=name, size=size)
    with _opened(path) as file:
        if not file.metadata.num_rows:
            return None
        rows = min(SAMPLE_ROWS, max(8 * _BATCH_CELLS // max(file.metadata.num_columns, 1), _FEWEST_ROWS))
        try:
            source.examine(next(file.iter_batches(rows, use_threads=False)), request)
        except Fault as fault:
            raise InputError(f"{name}{f', row {fault.line}' if fault.line else ''}: {fault.cause}") from None
    return source


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    try:
        # An open file, since pyarrow would take some names for addresses.
        with pa.OSFile(path) as raw, pq.ParquetFile(raw, buffer_size=1 << 20, pre_buffer=False) as file:
            yield file
    except (OSError, UnicodeError, pa.ArrowException) as error:
        raise Fault(f"the Parquet file is damaged or cut off ({str(error).strip().splitlines()[0]})", 0) from None


def _is_readable(kind: Any) -> bool:
    return not (pa.types.is_nested(kind) or pa.types.is_duration(kind) or isinstance(kind, pa.BaseExtensionType))


def _typed(array: Any) -> Typed:
    kind = array.type
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        array = array.cast(pa.string()).cast(pa.float64())  # the direct cast is not correctly rounded
    if pa.types.is_boolean(kind):
        values = array.fill_null(False)
    elif pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        values = array.fill_null(0) if array.null_count and not pa.types.is_floating(array.type) else array
    else:
        return _cells(array if pa.types.is_dictionary(kind) else array.dictionary_encode())
    mask = array.is_null().to_numpy(zero_copy_only=False) if array.null_count else np.ma.nomask
    return np.ma.MaskedArray(values.to_numpy(zero_copy_only=False), mask)


def _cells(array: Any) -> Cells:
    """Take the words from Arrow's buffers, without making Python objects of them."""
    words = array.dictionary
    if pa.types.is_timestamp(words.type):
        words = words.cast(pa.timestamp(words.type.unit))  # to name a time zone needs its database
    if not any(
        test(words.type) for test in (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)
    ):
        words = words.cast(pa.large_string())
    words = pa.concat_arrays([words.cast(pa.large_binary()), pa.array([b""], pa.large_binary())])
    _, bounds, text = words.buffers()
    spans = spans_between(np.frombuffer(bounds, np.int64, len(words) + 1))
    rows = array.indices.cast(pa.int64()).fill_null(len(words) - 1).to_numpy()
    return Cells(np.frombuffer(text or b"", np.uint8).copy(), spans, rows)
