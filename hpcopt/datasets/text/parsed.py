"""The arrays that the compiled parsers fill."""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.source import Batch
from hpcopt.kernels.jit import exact_inline

_BATCH_ROWS = 1 << 16


class ParsedRows(NamedTuple):
    """Where a compiled parser writes: the arrays of a Batch, with room to spare."""

    indptr: Array
    ids: Array
    values: Array
    labels: Array
    weights: Array
    label_spans: Array
    lines: Array

    @classmethod
    def for_text(cls, size: int) -> "ParsedRows":
        entries, rows = size // 2 + 2, _BATCH_ROWS  # an entry takes a digit and a delimiter at least
        by_row = [np.empty(rows, kind) for kind in (np.float64, np.float64, np.uint64, np.int64)]
        return cls(np.zeros(rows + 1, np.int64), np.empty(entries, np.uint64), np.empty(entries), *by_row)

    def batch(self, rows: int, text: Array, lines_read: int, offset: int) -> Batch:
        entries = self.indptr[rows]
        return Batch(
            *(self.indptr[: rows + 1], self.ids[:entries], self.values[:entries]),
            *(self.labels[:rows], self.weights[:rows], self.label_spans[:rows], text, self.lines[:rows]),
            lines_read,
            offset,
        )


@exact_inline
def add_row(out: ParsedRows, rows: int, entries: np.uint64, label: float, weight: float, line: int) -> int:
    """Close the row whose entries have been written, and return the new count of rows."""
    out.labels[rows], out.weights[rows], out.lines[rows] = label, weight, line
    out.indptr[rows + 1] = entries
    return rows + 1
