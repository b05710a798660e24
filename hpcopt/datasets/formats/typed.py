"""What Parquet files and data frames share: columns that have types.

A column is a masked array of numbers, or `Cells` with its distinct words and each row's position among them.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.fields import LABEL, WEIGHT, Fields
from hpcopt.datasets.coding.words import spans_of
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Batch, Cells, Source, quoted
from hpcopt.datasets.text.cells import TRUTH, as_float, is_missing, readable
from hpcopt.datasets.text.labels import MISSING_LABEL
from hpcopt.datasets.text.layout import Layout

Typed = np.ma.MaskedArray | Cells
SAMPLE_ROWS = 20_000  # that decide whether text is words or numbers


def cells_of(words: Iterable[object], rows: Array) -> Cells:
    """Return the column whose rows hold these words by position. −1 is missing."""
    text, spans = spans_of([*(_spelled(word) for word in words), ""])
    return Cells(text, spans, np.where(rows < 0, spans.size - 1, rows))


def sliced(column: Typed, part: slice) -> Typed:
    return column._replace(rows=_positions(column)[part]) if isinstance(column, Cells) else column[part]


def sample_of(column: Typed) -> Counter[str]:
    """Count the first words of a column of text."""
    if not isinstance(column, Cells):
        return Counter()
    rows = _positions(column)
    used, times = np.unique(rows[column.spans[rows].astype(np.uint32) > 0][:SAMPLE_ROWS], return_counts=True)
    return Counter(dict(zip(_words(column, used), times.tolist(), strict=True)))


def layout_of(header: list[str], columns: list[Typed], rows: int) -> Layout:
    """Describe the first rows as a text file would have them. Any number stands for itself as 0."""
    count = min(rows, 8 + SAMPLE_ROWS // len(columns), 200)
    heads = [_words(one, _positions(one)[:count]) if isinstance(one, Cells) else ["0"] * count for one in columns]
    return Layout("", header, list(enumerate(map(list, zip(*heads, strict=True)))), len(columns))


def batch_of(source: Source, columns: dict[int, Typed], first: int, rows: int, may_lack_labels: bool) -> Batch:
    """Return the rows from `first` on, given their columns by role."""
    categories = set(Fields.of(source.tables).categories)
    fields = np.array(sorted(role for role in columns if role >= 0 and role not in categories), np.uint64)
    block = np.empty((rows, fields.size))
    for place, field in enumerate(fields.tolist()):
        block[:, place] = _numbers(columns[field], source, field, first)
    stored = block != 0
    labels, label_cells = np.full(rows, np.nan), Cells(np.empty(0, np.uint8), np.zeros(rows, np.uint64))
    if source.label_type == "words":
        label_cells = _as_cells(columns[LABEL]).of_rows(np.arange(rows))
        unlabelled = label_cells.spans.astype(np.uint32) == 0
    else:
        labels = _numbers(columns[LABEL], source, LABEL, first) if source.label_type else labels
        unlabelled = np.isnan(labels) & (source.label_type is not None)
    if unlabelled.any() and not may_lack_labels:
        raise Fault(MISSING_LABEL.format(source.title(LABEL)), first + int(unlabelled.argmax()) + 1)
    weights, offsets = (
        _numbers(columns[role], source, role, first) if role in columns else None
        for role in (WEIGHT, source.offset_role)
    )
    return Batch(
        np.append(0, np.cumsum(stored.sum(axis=1))),
        np.broadcast_to(fields, block.shape)[stored],
        block[stored],
        labels,
        np.ones(rows) if weights is None else weights,
        label_cells.spans,
        label_cells.text,
        np.arange(first + 1, first + rows + 1),
        row_offsets=offsets,
        cells={field: _used(_as_cells(columns[field])) for field in categories & columns.keys()},
    )


def _spelled(word: object) -> str:
    if isinstance(word, bytes):
        return readable(word)
    return repr(word + 0.0).removesuffix(".0") if type(word) is float else str(word)


def _positions(cells: Cells) -> Array:
    return np.arange(cells.spans.size) if cells.rows is None else cells.rows


def _words(cells: Cells, chosen: Array) -> list[str]:
    spans = (divmod(span, 2**32) for span in cells.spans[chosen].tolist())
    return [readable(cells.text[start : start + size].tobytes()).strip() for start, size in spans]


def _as_cells(column: Typed) -> Cells:
    if isinstance(column, Cells):
        return column
    values, rows = np.unique(column.data, return_inverse=True)
    # The shortest digits of a float32 are those that a text file would have had.
    words = values.astype(str).astype(float) if values.dtype == np.float32 else values
    return cells_of(words.tolist(), np.where(np.ma.getmaskarray(column) | (column.data != column.data), -1, rows))


def _used(cells: Cells) -> Cells:
    """Keep only the words that some row holds, as only they become features."""
    rows = _positions(cells)
    if cells.spans.size > rows.size:
        return Cells(cells.text, cells.spans[rows])
    used = np.bincount(rows, minlength=cells.spans.size) > 0
    return Cells(cells.text, cells.spans[used], (np.cumsum(used) - 1)[rows])


def _numbers(column: Typed, source: Source, role: int, first: int) -> Array:
    """Return float64, with NaN where a number is missing."""
    if isinstance(column, Cells):
        used, rows = np.unique(_positions(column), return_inverse=True)
        words = _words(column, used)
        read = [np.nan if is_missing(word) else _number(word) for word in words]
        if (bad := np.array([value is None for value in read])[rows]).any():
            advice = ". If it holds categories, name it in --categorical" * (role >= 0)
            cause = f"{source.title(role)} is {quoted(words[rows[bad.argmax()]])}, which is not a finite number"
            raise Fault(cause + advice, first + int(bad.argmax()) + 1)
        return np.array(read)[rows]
    numbers = np.ma.filled(column.astype(np.float64), np.nan)
    if (bad := np.isinf(numbers)).any():
        cause = f"{source.title(role)} is {numbers[bad.argmax()]}, which is not a finite number"
        raise Fault(f"{cause}. Mend or remove the row", first + int(bad.argmax()) + 1)
    return numbers


def _number(word: str) -> float | None:
    value = TRUTH.get(word.lower(), as_float(word))
    return value if value is not None and np.isfinite(value) else None
