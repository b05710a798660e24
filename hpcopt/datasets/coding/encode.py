"""Check batches of any format, and give their ids and words numbers."""

from dataclasses import dataclass

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.fields import EXPOSURE, LABEL, WEIGHT, Fields
from hpcopt.datasets.coding.keys import hashed
from hpcopt.datasets.coding.levels import LevelCoder, check_room
from hpcopt.datasets.coding.words import Words
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.rows import Part
from hpcopt.datasets.source import Batch, Source
from hpcopt.datasets.text.cells import is_missing
from hpcopt.datasets.text.labels import doubt_about

LARGEST_INDEX = 2**31 - 1
LONGEST_WORD = 1024
# The tables of ids, by kind of data, and the entries that each numbers.
ID_TABLES = {
    "ratings": {"users": slice(0, None, 2), "items": slice(1, None, 2)},
    "edges": {"nodes": slice(None)},
}


@dataclass(frozen=True)
class Rules:
    """What all files are read by. The options, the model and the files themselves have had their say."""

    kind: str
    dtype: str
    label_type: str | None
    label_type_is_guess: bool
    hash_bits: int | None
    renumber: bool
    forbid_zero: bool
    fields: Fields | None = None  # of a table whose categories and missing numbers become features
    refuse_missing: bool = False
    drop_unlabelled: bool = False
    offsets: bool = False
    loss: str = ""  # whose range the labels must lie in
    # Where a table's label may be missing: the words that look so but are classes, or None if all of them are.
    classes: frozenset[str] | None = None

    @property
    def id_tables(self) -> dict[str, slice]:
        return {"feature_ids": slice(None)} if self.renumber else ID_TABLES.get(self.kind, {})


@dataclass
class Tally:
    """What was met in one range of one file. The tallies of all ranks give true line numbers."""

    file: int
    start: int
    lines: int = 0
    rows: int = 0
    unlabelled_rows: int = 0
    dropped_rows: int = 0
    weighted: bool = False
    has_zero: bool = False
    largest_id: int = -1
    largest_id_line: int = 0
    fault: Fault | None = None


class Encoder:
    """Turns batches into parts. It numbers words in the order in which it meets them."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.ids = {table: Words() for table in rules.id_tables}
        self.labels = Words()
        self.label_counts = np.zeros(0, np.int64)
        self.levels = LevelCoder(rules.fields, bool(rules.hash_bits)) if rules.fields else None

    def encode(self, batch: Batch, source: Source, tally: Tally) -> Part:
        """Return the batch's rows, sorted by feature, or raise the fault of the first bad one."""
        if self.rules.drop_unlabelled and (unlabelled := self._unlabelled(batch, source)).any():
            tally.dropped_rows += int(unlabelled.sum())
            batch = batch.of_rows(~unlabelled)
        faults = _Faults(batch)
        labels, offsets = self._labels(batch, source, tally, faults), batch.row_offsets
        for role, numbers in ((WEIGHT, batch.weights), (source.offset_role, offsets)):
            if role and numbers is not None and (missing := np.isnan(numbers)).any():
                faults.in_rows(missing, f"{source.title(role)} has no number. Fill it in, or remove the row")
        if offsets is not None and source.offset_role == EXPOSURE:
            cause = f"the exposure in {source.title(EXPOSURE)} is {{:g}}, but must be above 0. Mend or remove the row"
            faults.in_numbers(offsets <= 0, offsets, cause)
            offsets = np.log(np.where(offsets > 0, offsets, 1.0))
        if self.rules.kind == "prices":
            cause = "a price ratio is zero or negative. Give each day's price over the day before's, not returns"
            faults.in_rows(np.diff(batch.indptr) < source.width, cause)
            faults.in_entries(batch.values < 0, cause)
        indptr, values = batch.indptr, batch.values
        if self.rules.kind in ID_TABLES:
            faults.in_entries(batch.ids.astype(np.uint32) > LONGEST_WORD, f"an id is longer than {LONGEST_WORD} bytes")
            indices = np.empty(batch.ids.size, np.uint32)
            for table, entries in self.rules.id_tables.items():
                indices[entries] = self.ids[table].number(batch.text, batch.ids[entries])
        else:
            self._check_cells(batch, source, faults)
            indptr, indices, values = self._features(batch, source, tally, faults)
        if values.size and (self.rules.hash_bits or self.rules.dtype == "float32"):
            too_large = np.flatnonzero(np.abs(values) > np.finfo(self.rules.dtype).max)[:1]
            rows = (indptr[:-1] <= too_large[:, None]) & (too_large[:, None] < indptr[1:])
            faults.in_rows(rows.sum(axis=0) > 0, f"a value is too large for {self.rules.dtype}")
        faults.raise_first()
        weighted = bool((batch.weights != 1).any())
        tally.weighted |= weighted
        tally.rows += labels.size
        return Part(np.diff(indptr), indices, values, labels, batch.weights if weighted else None, offsets)

    def check_memory(self, memory: int) -> None:
        if self.levels and not self.levels.hashing:
            check_room(self.levels.words, memory)

    def _unlabelled(self, batch: Batch, source: Source) -> Array:
        if source.label_type != "words":
            return np.isnan(batch.labels) & (source.label_type is not None)
        words, classes = Words(), self.rules.classes
        numbers = words.number(batch.text, batch.label_spans)
        texts = [word.decode(errors="replace").strip() for word in words.listed()]
        marks = [not text or (classes is not None and is_missing(text) and text not in classes) for text in texts]
        return np.array(marks, bool)[numbers]

    def _check_cells(self, batch: Batch, source: Source, faults: "_Faults") -> None:
        if self.rules.refuse_missing and (missing := np.isnan(batch.values)).any():
            title = source.title(int(batch.ids[missing.argmax()]))
            faults.in_entries(missing, f"{title} has no number. Fill in missing values, or remove the row")
        for field, cells in (batch.cells or {}).items():
            if (long := cells.spans.astype(np.uint32) > LONGEST_WORD).any():
                cause = f"{source.title(field)} is over {LONGEST_WORD} bytes. Leave free text out with --ignore-columns"
                faults.in_rows(long if cells.rows is None else long[cells.rows], cause)

    def _labels(self, batch: Batch, source: Source, tally: Tally, faults: "_Faults") -> Array:
        faults.in_rows(batch.weights < 0, "the row's weight is negative")
        if source.label_type == "words":
            faults.in_rows(
                batch.label_spans.astype(np.uint32) > LONGEST_WORD, f"the label is over {LONGEST_WORD} bytes"
            )
            known = self.labels.count
            numbers = self.labels.number(batch.text, batch.label_spans)
            for number, word in enumerate(self.labels.listed(known) if self.rules.label_type_is_guess else [], known):
                if doubt := doubt_about(word.decode(errors="replace").strip()):
                    faults.in_rows(numbers == number, doubt)
                    break
            if self.rules.classes is not None and not self.rules.label_type_is_guess:
                tally.unlabelled_rows += int(self._unlabelled(batch, source).sum())
            counts = np.bincount(numbers, minlength=self.labels.count)
            counts[:known] += self.label_counts
            self.label_counts = counts
            return numbers
        missing, loss = np.isnan(batch.labels), self.rules.loss
        if loss in ("poisson", "gamma", "tweedie"):
            outside, wanted = (batch.labels <= 0, "above 0") if loss == "gamma" else (batch.labels < 0, "of 0 or more")
            label = f"the label in {source.title(LABEL, 'this row')}"
            faults.in_numbers(outside, batch.labels, f"{label} is {{:g}}, but the {loss} loss needs labels {wanted}")
        if self.rules.kind == "edges":
            faults.in_rows(batch.labels < 0, "the edge's weight is negative")
        elif missing.any():
            tally.unlabelled_rows += int(missing.sum())
        batch.labels[missing] = 1.0 if self.rules.kind == "edges" else 0.0
        return batch.labels

    def _features(self, batch: Batch, source: Source, tally: Tally, faults: "_Faults") -> tuple[Array, Array, Array]:
        indptr, ids, values, rules = batch.indptr, batch.ids, batch.values, self.rules
        if _fails_to_rise(indptr, ids, np.less_equal).any():
            ids, values = _sorted_rows(indptr, ids, values)
            repeated = _fails_to_rise(indptr, ids, np.equal)
            faults.in_entries(repeated, f"index {ids[repeated.argmax()]} occurs twice in the row")
        if rules.renumber:
            return indptr, self.ids["feature_ids"].number_ids(ids), values
        hashing = rules.hash_bits and not source.hash_bits
        if ids.size and not hashing:
            self._tally_ids(indptr, ids, source, tally, faults)
        if self.levels:
            indptr, ids, values = self.levels.code(indptr, ids, values, batch.cells or {})
        if ids.size and rules.hash_bits and hashing:
            return _summed(indptr, *_sorted_rows(indptr, hashed(ids, rules.hash_bits), values))
        return indptr, ids, values

    def _tally_ids(self, indptr: Array, ids: Array, source: Source, tally: Tally, faults: "_Faults") -> None:
        ends = indptr[1:][indptr[1:] > indptr[:-1]]
        largest = ids[ends - 1]
        if int(largest.max()) > tally.largest_id:
            tally.largest_id = int(largest.max())
            tally.largest_id_line = faults.line_of_entry(ends[largest.argmax()] - 1)
        if tally.largest_id > LARGEST_INDEX:
            beyond = ids > LARGEST_INDEX
            cause = f"index {ids[beyond.argmax()]} is above the limit of {LARGEST_INDEX}"
            faults.in_entries(beyond, f"{cause}. If features have 64-bit ids, give --renumber or --hash-bits")
        if not tally.has_zero and ids.min() == 0:
            tally.has_zero = True
            if self.rules.forbid_zero and not source.positional:
                faults.in_entries(ids == 0, "there is an index 0, but --index-base is 1")


class _Faults:
    """Collects the faults of a batch, so that the first line is reported however the file was cut into batches."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._found: list[Fault] = []

    def line_of_entry(self, entry: int) -> int:
        return int(self._batch.lines[np.searchsorted(self._batch.indptr, entry, "right") - 1])

    def in_rows(self, bad: Array, cause: str) -> None:
        if bad.any():
            self._found.append(Fault(cause, int(self._batch.lines[bad.argmax()])))

    def in_numbers(self, bad: Array, numbers: Array, cause: str) -> None:
        """Like `in_rows`, with the first bad number in place of the last {:g} in `cause`."""
        if bad.any():
            self.in_rows(bad, f"{numbers[bad.argmax()]:g}".join(cause.rsplit("{:g}", 1)))

    def in_entries(self, bad: Array, cause: str) -> None:
        if bad.any():
            self._found.append(Fault(cause, self.line_of_entry(int(bad.argmax()))))

    def raise_first(self) -> None:
        if self._found:
            raise min(self._found, key=lambda fault: fault.line or 0)


def _fails_to_rise(indptr: Array, ids: Array, compare: np.ufunc) -> Array:
    """Mark each entry for which compare(it, the one before it in its row) holds."""
    marks = np.empty(ids.size + 1, np.bool_)
    compare(ids[1:], ids[:-1], out=marks[1:-1])
    marks[indptr] = False
    return marks[:-1]


def _sorted_rows(indptr: Array, ids: Array, values: Array) -> tuple[Array, Array]:
    rows = np.repeat(np.arange(indptr.size - 1, dtype=np.uint64), np.diff(indptr))
    id_bits, entry_bits = int(ids.max()).bit_length(), ids.size.bit_length()
    if indptr.size.bit_length() + id_bits + entry_bits <= 64:  # then one plain sort does it, many times faster
        keys = (rows << id_bits | ids) << entry_bits | np.arange(ids.size, dtype=np.uint64)
        order = (np.sort(keys) & (1 << entry_bits) - 1).view(np.int64)
    else:
        order = np.lexsort((ids, rows))
    return ids[order], values[order]


def _summed(indptr: Array, ids: Array, values: Array) -> tuple[Array, Array, Array]:
    """Add up the entries of sorted rows that share an id."""
    firsts = np.flatnonzero(~_fails_to_rise(indptr, ids, np.equal))
    with np.errstate(over="ignore"):
        return np.searchsorted(firsts, indptr), ids[firsts], np.add.reduceat(values, firsts)
