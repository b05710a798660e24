"""What every file format offers: batches of rows from a range of the file's bytes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.fields import EXPOSURE, OFFSET
from hpcopt.datasets.shard import Coding
from hpcopt.options.reading import ReadOptions


class Cells(NamedTuple):
    """One column of categories in a batch."""

    text: Array  # uint8
    spans: Array  # uint64: each row's word, or else the distinct words
    rows: Array | None = None  # then each row's position among them

    def of_rows(self, kept: Array) -> "Cells":
        return Cells(self.text, self.spans[kept if self.rows is None else self.rows[kept]])


class Batch(NamedTuple):
    """Some rows as the file wrote them. The arrays are the consumer's to change until it asks for the next batch."""

    indptr: Array  # int64, from 0
    ids: Array  # uint64: feature ids, or the spans of users, items or nodes
    values: Array  # NaN where a table's number is missing
    labels: Array  # float64, NaN where a row has none
    weights: Array  # float64
    label_spans: Array  # uint64, where labels are words
    text: Array  # uint8: what spans point into
    lines: Array  # int64: each row's line, counted from the start of the range
    lines_read: int = 0  # in the range so far
    offset: int = 0  # how far into the stored file these rows reach
    row_offsets: Array | None = None  # float64: the offsets or exposures
    cells: dict[int, Cells] | None = None  # a table's categories, by field

    def of_rows(self, kept: Array) -> "Batch":
        """Return the rows that are marked in `kept`."""
        lengths = np.diff(self.indptr)
        entries = np.repeat(kept, lengths)
        return self._replace(
            indptr=np.append(0, np.cumsum(lengths[kept])),
            ids=self.ids[entries],
            values=self.values[entries],
            labels=self.labels[kept],
            weights=self.weights[kept],
            label_spans=self.label_spans[kept],
            lines=self.lines[kept],
            row_offsets=None if self.row_offsets is None else self.row_offsets[kept],
            cells={field: cells.of_rows(kept) for field, cells in (self.cells or {}).items()},
        )


@dataclass(kw_only=True)
class Source:
    """One file whose start has been examined. It is small, and is sent to every rank."""

    path: str
    name: str  # what messages call it
    size: int
    format: str = ""
    # Who can start in the middle of the file: any thread, one thread of each rank, or nobody.
    entry: Literal["threads", "ranks", "start"] = "threads"
    unit: str = "line"
    label_type: str | None = "numbers"  # "numbers", "words" or None
    width: int = 0  # the columns that the file declares
    positional: bool = False  # ids are column positions, so there is no index base to decide
    index_base: int | None = None  # as the file declares it
    hash_bits: int | None = None  # its ids are already hashed
    renumbered: bool = False
    dtype: str = "float64"
    tables: dict[str, Array] = field(default_factory=dict)  # for the Coding
    unseen_columns: int = 0  # columns that the model lacks, which the parser skips
    notes: list[str] = field(default_factory=list)  # guesses that the user should hear of
    offset_role: int | None = None  # OFFSET or EXPOSURE, if its rows have either
    declared_rows: int | None = None
    as_stored: bool = False  # its ids are a table's features already, not its fields
    # The fields that only their first cells made categories, with the line and text of the first word.
    guessed_words: dict[int, tuple[int, str]] = field(default_factory=dict)

    def adopt_columns(self, tables: dict[str, Array]) -> None:
        self.tables, self.width = tables, max(0, int(tables["roles"].max()) + 1)
        self.offset_role = next((role for role in (OFFSET, EXPOSURE) if role in tables["roles"]), None)

    def title(self, role: int, otherwise: str = "a column") -> str:
        """Name the column that has this role."""
        columns = np.flatnonzero(self.tables.get("roles", np.empty(0)) == role)
        return self.column_title(int(columns[0])) if len(columns) else otherwise

    def column_title(self, column: int) -> str:
        header = self.tables.get("header", ())
        named = column < len(header) and str(header[column])
        return f"column {column + 1}" + (f" ({quoted(named)})" if named else "")

    def batches(self, start: int, stop: int, overlap: bool = False) -> Iterator[Batch]:
        """Yield the rows that belong to bytes start..stop. With `overlap`, a second thread may decompress."""
        raise NotImplementedError


@dataclass(frozen=True)
class Request:
    """What the caller wants from the files."""

    options: ReadOptions
    kind: str = "labelled"
    model: Coding | None = None
    needs_labels: bool = False
    first: Source | None = None  # the first file, which the others must match

    @property
    def label_type(self) -> str | None:
        """Return what labels must be, or None where the file may decide."""
        if self.kind != "labelled":
            return "numbers"
        stored = self.model.settings.get("label_type") if self.model else None
        return self.options.label_type or stored or (self.first.label_type if self.first else None)

    @property
    def unlabelled(self) -> bool:
        return (self.options.label_column or "").lower() == "none"

    @property
    def without_offsets(self) -> bool:
        return (self.options.offset_column or self.options.exposure_column or "").lower() == "none"

    @property
    def allows_missing_labels(self) -> bool:
        return self.kind == "labelled" and bool(self.options.drop_unlabelled or self.model)


def quoted(text: str) -> str:
    """Return a file's text as it is safe to print: short, and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
