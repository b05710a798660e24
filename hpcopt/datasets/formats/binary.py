"""What the binary formats share: a CSR matrix whose arrays can be read in slices."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.words import spans_of
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Batch, Source

_BATCH_ENTRIES, _BATCH_ROWS = 1 << 17, 1 << 15


class Stored(NamedTuple):
    """Arrays that need only support slicing, always further on than before."""

    indptr: Any
    indices: Any
    values: Any
    labels: Any = None
    weights: Any = None
    label_words: Array | None = None  # the labels are positions in these
    offsets: Any = None


@dataclass(kw_only=True)
class BinarySource(Source):
    entry: Literal["threads", "ranks", "start"] = "ranks"
    unit: str = "row"
    positional: bool = True
    rows: int = 0

    def stored_batches(self, stored: Stored, start: int, stop: int) -> Iterator[Batch]:
        """Yield the share of the rows that bytes start..stop are of the file. Nothing in the file is trusted."""
        first, last = (self.rows * bound // self.size for bound in (start, stop))
        text, spans = spans_of([] if stored.label_words is None else stored.label_words.tolist())
        for begin in range(first, last, _BATCH_ROWS):
            indptr = np.asarray(stored.indptr[begin : min(begin + _BATCH_ROWS, last) + 1], np.int64)
            _refuse_rows(np.diff(indptr) < 0, begin, "the row pointers decrease")
            at_start, at_end = begin == 0, begin + indptr.size - 1 == self.rows
            outside = indptr[0] < 0 or indptr[-1] > len(stored.indices)
            if outside or (at_start and indptr[0]) or (at_end and indptr[-1] != len(stored.indices)):
                raise Fault("the row pointers do not match the entries: the file is damaged")
            while indptr.size > 1:
                count = max(1, int(np.searchsorted(indptr, indptr[0] + _BATCH_ENTRIES, "right")) - 1)
                yield self._batch(stored, begin, indptr[: count + 1], text, spans)
                begin, indptr = begin + count, indptr[count:]

    def _batch(self, stored: Stored, first: int, indptr: Array, text: Array, spans: Array) -> Batch:
        count = indptr.size - 1
        rows, entries, indptr = slice(first, first + count), slice(indptr[0], indptr[-1]), indptr - indptr[0]
        ids, values = stored.indices[entries].astype(np.uint64), stored.values[entries]
        labels = np.full(count, np.nan) if stored.labels is None else np.array(stored.labels[rows], np.float64)
        weights = np.ones(count) if stored.weights is None else np.asarray(stored.weights[rows], np.float64)
        for bad, cause in ((ids >= self.width, "an index is outside the matrix"), (~np.isfinite(values), "")):
            if bad.any():
                row = first + int(np.searchsorted(indptr, bad.argmax(), "right"))
                raise Fault(cause or f"a value is {values[bad.argmax()]}, which is not a finite number", row)
        _refuse_rows(~np.isfinite(weights), first, "the weight is not a finite number")
        if stored.labels is not None:
            _refuse_rows(~np.isfinite(labels), first, "the label is not a finite number")
        if stored.label_words is not None:
            _refuse_rows((labels < 0) | (labels >= spans.size), first, "the label is not one of the stored words")
            spans = spans[labels.astype(np.intp)]
        lines = np.arange(first + 1, first + count + 1)
        offsets = None if stored.offsets is None else np.asarray(stored.offsets[rows], np.float64)
        if offsets is not None:
            _refuse_rows(~np.isfinite(offsets), first, "the offset is not a finite number")
        reached = self.size * rows.stop // self.rows
        return Batch(indptr, ids, values, labels, weights, spans, text, lines, 0, reached, offsets)


def check_shapes(stored: Stored, rows: int) -> None:
    """Refuse arrays whose sizes or types do not make a matrix of this many rows."""
    entries = stored.indices.shape
    wanted = {"indptr": ((rows + 1,), "iu"), "indices": (entries[:1] or None, "iu"), "values": (entries, "biuf")}
    for name, array in stored._replace(label_words=None)._asdict().items():
        shape, kinds = wanted.get(name, ((rows,), "biuf"))
        if array is not None and (array.shape != shape or array.dtype.kind not in kinds):
            raise Fault(f"its {name} have shape {array.shape} and type {array.dtype}, which does not fit {rows} rows")


def _refuse_rows(bad: Array, first: int, cause: str) -> None:
    if bad.any():
        raise Fault(cause, first + int(bad.argmax()) + 1)
