"""CSV, TSV and other delimited files: labelled rows, prices, ratings and edges."""

import dataclasses
import math
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding import fields as role_of
from hpcopt.datasets.coding.words import Words
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Request, quoted
from hpcopt.datasets.text.cells import TRUTH, as_float, finite, is_missing, is_number, is_text, readable
from hpcopt.datasets.text.columns import Columns
from hpcopt.datasets.text.kinds import choose_fields, kind_of, look_like_ids
from hpcopt.datasets.text.labels import MISSING_LABEL, numeric_label, type_of_labels
from hpcopt.datasets.text.layout import Layout, cells_of, decimal_mark, find_layout
from hpcopt.datasets.text.lines import Row, TextSource
from hpcopt.datasets.text.parsed import ParsedRows
from hpcopt.datasets.text.table_kernel import parse_table

_NO_ROLE = 2**62
_OFFSETS = (role_of.OFFSET, role_of.EXPOSURE)
# Where the first rows leave a column's kind open: the cells that settle it, and how many columns of batches to try.
_ENOUGH_CELLS, _ENOUGH_IDS, _FURTHEST_LOOK = 20, 20_000, 500


@dataclass(kw_only=True)
class TableSource(TextSource):
    format: str = "csv"
    positional: bool = True
    kind: str = "labelled"
    delimiter: str = ","
    decimal: str = "."
    decimal_given: bool = False
    header: list[str] = field(default_factory=list)
    roles: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    required: int = 0  # cells that every row must have
    lowest_optional: int = _NO_ROLE  # cells of the roles from here up may be missing
    drop_unlabelled: bool = False
    header_start: Array = field(default_factory=lambda: np.array([1, 0], np.uint64))  # bytes and mask; these match none

    def examine(self, lines: list[str], raw: list[bytes], request: Request) -> bool:
        """Decide from the first lines how to read the rest. Say whether there is any data."""
        if not (layout := find_layout(lines, request)):
            return False
        columns = Columns(layout, request)
        self.kind, self.delimiter, self.header = request.kind, layout.delimiter, layout.header
        self.roles, self.required, self.unseen_columns = np.array(columns.roles), columns.required, columns.unseen
        self.data_offset = sum(map(len, raw[: layout.first_line]))
        self.adopt_columns(columns.tables())
        self.notes += layout.notes + columns.notes
        self._type_labels(layout, request)
        if self.kind == "labelled":
            self._choose_categories(layout, request)
        numeric = np.flatnonzero((self.roles >= role_of.WEIGHT) | np.isin(self.roles, _OFFSETS))
        if self.header and self.categories and not numeric.size:  # then the kernel would take the header for a row
            start = raw[layout.first_line - 1].rstrip()[:8]
            self.header_start = np.array([int.from_bytes(start, "little"), 256 ** len(start) - 1 or 1], np.uint64)
        self.decimal_given = request.options.decimal is not None
        self.decimal = request.options.decimal or decimal_mark(layout, numeric)
        return True

    def parse_lines(self, text: Array, at: int, size: int, line: int, out: ParsedRows) -> tuple[int, int, int]:
        shape = (self.roles, self.required, 2 * (self.kind in ("ratings", "edges")))
        marks = (ord(self.delimiter[0]), len(self.delimiter) == 2, ord(self.decimal))
        return parse_table(text, at, size, line, out, *shape, *marks, self.lowest_optional, self.header_start)

    def parse_line(self, line: str) -> Row | None:
        cells = cells_of(line, self.delimiter)
        if not any(cells):
            return None
        if self.header and [cell.lower() for cell in cells if cell] == [name.lower() for name in self.header if name]:
            raise Fault("the header stands here again. Remove it, or give the parts as separate files")
        if line.startswith(("Total", "TOTAL")) and cells[0].upper() in ("TOTAL", "TOTALS", "TOTAL:"):
            raise Fault(f"this looks like a row of totals. Remove it, or if it is data, put {cells[0]} in quotes")
        if len(cells) < self.required or any(cells[self.roles.size :]):
            advice = (
                " A comma within a cell needs quotes" if self.delimiter == "," and len(cells) > self.required else ""
            )
            raise Fault(f"other rows have {self.roles.size} cells, but this one has {len(cells)}.{advice}")
        return self._row(cells)

    def _row(self, cells: list[str]) -> Row:
        label: float | str = math.nan
        weight, offset, names, features, levels = 1.0, 0.0, ["", ""], dict[int, float](), []
        roles = self.roles.tolist()
        if self.drop_unlabelled and role_of.LABEL in roles and is_missing(cells[roles.index(role_of.LABEL)]):
            return Row([], [], cells=("",) * len(self.categories))  # nothing else in it matters
        for column, (role, cell) in enumerate(zip(roles, cells, strict=False)):
            optional = (role_of.LABEL if role == role_of.LABEL_WORD else role) >= self.lowest_optional
            if role == role_of.IGNORED or (column >= self.required and not cell):
                continue
            if role == role_of.CATEGORY:
                levels.append(cell)
            elif role == role_of.LABEL_WORD and (cell or optional):
                label = cell
            elif optional and is_missing(cell):
                features |= {role: math.nan} if role >= 0 else {}
            elif role in (role_of.LABEL, role_of.LABEL_WORD) and self.kind == "labelled" and is_missing(cell):
                raise Fault(MISSING_LABEL.format(self.column_title(column)))
            elif (role == role_of.EMPTY) == bool(cell):
                cause = f"holds {quoted(cell)}, but is empty in the first rows" if cell else "is empty"
                advice = "Give the column a name" if cell else "Fill in missing values, or remove the row"
                raise Fault(f"{self.column_title(column)} {cause}. {advice}")
            elif role >= 0:
                features |= {role: value} if (value := self._number(cell, column)) else {}
            elif role == role_of.WEIGHT:
                weight = self._number(cell, column)
            elif role in _OFFSETS:
                offset = self._number(cell, column)
            elif role == role_of.LABEL:
                is_word = self.kind == "labelled" and is_text(cell)
                label = numeric_label(cell) if is_word else self._number(cell, column)
            elif role <= role_of.FIRST_ID:
                names[role == role_of.SECOND_ID] = cell
        if names[0]:
            return Row(names, [1.0, 1.0], label, weight)
        return Row(list(features), list(features.values()), label, weight, offset, tuple(levels))

    def _type_labels(self, layout: Layout, request: Request) -> None:
        self.label_type = None
        for column in np.flatnonzero(self.roles == role_of.LABEL).tolist():
            labels = layout.column(column)
            if request.options.drop_unlabelled and not request.model:
                labels = list(self._sample(layout, [column])[column].elements())
            self.label_type = type_of_labels(labels, request)
            self.roles[column] = {None: role_of.IGNORED, "words": role_of.LABEL_WORD}.get(
                self.label_type, role_of.LABEL
            )

    def _choose_categories(self, layout: Layout, request: Request) -> None:
        fields = choose_fields(self, layout, request, partial(self._sample, layout))
        self.tables |= fields.tables()
        columns = np.flatnonzero(np.isin(self.roles, fields.categories))
        self.categories = self.roles[columns].tolist()
        self.roles[columns] = role_of.CATEGORY
        self.lowest_optional = role_of.LABEL if request.allows_missing_labels else 0
        self.drop_unlabelled = bool(request.options.drop_unlabelled)

    def _sample(self, layout: Layout, columns: list[int]) -> dict[int, Counter[str]]:
        """Count the first cells of these columns. Read on where they are mostly missing, or may be ids."""
        found = {column: Counter(cell for cell in layout.column(column) if not is_missing(cell)) for column in columns}
        wanted = {column: _ENOUGH_CELLS for column, cells in found.items() if 10 * cells.total() < len(layout.rows)}
        wanted |= {k: _ENOUGH_IDS for k, cells in found.items() if look_like_ids(cells) and not kind_of(cells)}
        if not wanted:
            return found
        roles = np.where(np.isin(np.arange(self.roles.size), list(wanted)), role_of.CATEGORY, role_of.IGNORED)
        probe = dataclasses.replace(self, roles=roles, categories=sorted(wanted))
        found |= {column: Counter() for column in wanted}
        with suppress(Fault):  # the reading proper reports it
            for batch, _ in zip(probe.batches(0, self.size), range(_FURTHEST_LOOK // len(wanted) + 1), strict=False):
                for column, cells in (batch.cells or {}).items():
                    if found[column].total() < wanted[column]:
                        words = Words()
                        times = np.bincount(words.number(cells.text, cells.spans)).tolist()
                        texts = (readable(word).strip() for word in words.listed())
                        found[column].update({k: n for k, n in zip(texts, times, strict=True) if not is_missing(k)})
                if all(found[column].total() >= enough for column, enough in wanted.items()):
                    break
        return found

    def _number(self, cell: str, column: int) -> float:
        if cell.lower() in TRUTH:
            return TRUTH[cell.lower()]
        if (value := as_float(cell, self.decimal, self.decimal_given)) is not None:
            return finite(value, cell, self.column_title(column))
        found = f"{self.column_title(column)} is {quoted(cell)}"
        if is_missing(cell):
            raise Fault(f"{found}. Fill in missing values, or remove the row")
        if is_number(cell):
            raise Fault(f"{found}, but the decimal mark is '{self.decimal}'. Mend the cell, or give --decimal")
        advice = ", or leave the column out with --ignore-columns" if self.roles[column] >= 0 else ""
        advice += ". If it holds categories, give --categorical" * bool(advice and self.kind == "labelled")
        raise Fault(f"{found}, which is not a number. Write plain numbers{advice}")
