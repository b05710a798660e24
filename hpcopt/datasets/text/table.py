"""CSV, TSV and other delimited files: labelled rows, prices, ratings and edges."""

import math
from dataclasses import dataclass, field

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.source import Fault, Request, quoted
from hpcopt.datasets.text import table_kernel as role_of
from hpcopt.datasets.text.cells import as_float, finite, is_missing, is_number
from hpcopt.datasets.text.columns import Columns
from hpcopt.datasets.text.labels import numeric_label, usual_type
from hpcopt.datasets.text.layout import Layout, cells_of, decimal_mark, find_layout
from hpcopt.datasets.text.lines import Row, TextSource
from hpcopt.datasets.text.parsed import ParsedRows

_TRUTH = {"true": 1.0, "false": 0.0}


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

    def examine(self, lines: list[str], request: Request) -> int | None:
        """Decide from the first lines how to read the rest. Return the index of the first line of data, if any."""
        if not (layout := find_layout(lines, request)):
            return None
        columns = Columns(layout, request)
        self.kind, self.delimiter, self.header = request.kind, layout.delimiter, layout.header
        self.roles, self.required, self.tables = np.array(columns.roles), columns.required, columns.tables()
        self.width, self.unseen_columns = max(0, max(columns.roles) + 1), columns.unseen
        self.notes += layout.notes + columns.notes
        self._type_labels(layout, request)
        self.decimal_given = request.options.decimal is not None
        self.decimal = request.options.decimal or decimal_mark(layout, np.flatnonzero(self.roles >= role_of.WEIGHT))
        return layout.first_line

    def parse_lines(self, text: Array, at: int, size: int, line: int, out: ParsedRows) -> tuple[int, int, int]:
        shape = (self.roles, self.required, 2 * (self.kind in ("ratings", "edges")))
        marks = (ord(self.delimiter[0]), len(self.delimiter) == 2, ord(self.decimal))
        return role_of.parse_table(text, at, size, line, out, *shape, *marks)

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
        label: float | str = math.nan
        weight, names, features = 1.0, ["", ""], {}
        for column, (role, cell) in enumerate(zip(self.roles.tolist(), cells, strict=False)):
            if role == role_of.IGNORED or (column >= self.required and not cell):
                continue
            if (role == role_of.EMPTY) == bool(cell):
                cause = f"holds {quoted(cell)}, but is empty in the first rows" if cell else "is empty"
                advice = "Give the column a name" if cell else "Fill in missing values, or remove the row"
                raise Fault(f"{self._title(column)} {cause}. {advice}")
            if role >= 0 and (value := self._number(cell, column)):
                features[role] = value
            elif role == role_of.WEIGHT:
                weight = self._number(cell, column)
            elif role == role_of.LABEL:
                is_word = self.kind == "labelled" and not is_number(cell) and cell.lower() not in _TRUTH
                label = numeric_label(cell) if is_word else self._number(cell, column)
            elif role == role_of.LABEL_WORD:
                label = cell
            elif role <= role_of.FIRST_ID:
                names[role == role_of.SECOND_ID] = cell
        if names[0]:
            return Row(names, [1.0, 1.0], label, weight)
        return Row(list(features), list(features.values()), label, weight)

    def _type_labels(self, layout: Layout, request: Request) -> None:
        self.label_type = None
        for column in np.flatnonzero(self.roles == role_of.LABEL).tolist():
            labels = layout.column(column)
            if request.model and all(map(is_missing, labels)):
                self.roles[column] = role_of.IGNORED
                continue
            self.label_type = request.label_type or usual_type(labels)
            if self.label_type == "words":
                self.roles[column] = role_of.LABEL_WORD

    def _title(self, column: int) -> str:
        named = column < len(self.header) and self.header[column]
        return f"column {column + 1}" + (f" ({quoted(named)})" if named else "")

    def _number(self, cell: str, column: int) -> float:
        if cell.lower() in _TRUTH:
            return _TRUTH[cell.lower()]
        if (value := as_float(cell, self.decimal, self.decimal_given)) is not None:
            return finite(value, cell, self._title(column))
        found = f"{self._title(column)} is {quoted(cell)}"
        if is_missing(cell):
            raise Fault(f"{found}. Fill in missing values, or remove the row")
        if is_number(cell):
            raise Fault(f"{found}, but the decimal mark is '{self.decimal}'. Mend the cell, or give --decimal")
        advice = ", or leave the column out with --ignore-columns" if self.roles[column] >= 0 else ""
        raise Fault(f"{found}, which is not a number. Write plain numbers{advice}")
