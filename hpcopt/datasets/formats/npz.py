"""NumPy archives: what `scipy.sparse.save_npz` writes, or dense `X` and `y` from `numpy.savez`."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib import format as npy

from hpcopt.arrays import Array
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.formats.binary import BinarySource, Stored, check_shapes
from hpcopt.datasets.source import Batch, Request, quoted
from hpcopt.datasets.text.cells import as_float, finite
from hpcopt.datasets.text.columns import column_number
from hpcopt.datasets.text.labels import usual_type
from hpcopt.datasets.text.streams import unicode_encoding

_LABEL_KEYS = ("y", "Y", "labels", "label", "target")
_WEIGHT_KEYS = ("weights", "sample_weight")


class _Member:
    """A vector in an archive, read in slices, so that a rank holds only its own rows."""

    def __init__(self, archive: zipfile.ZipFile, key: str) -> None:
        self._file = archive.open(f"{key}.npy")
        read_header = npy.read_array_header_1_0 if npy.read_magic(self._file) == (1, 0) else npy.read_array_header_2_0
        self.shape, _, self.dtype = read_header(self._file)
        self._origin = self._file.tell()
        self._last = b""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, part: slice) -> Array:
        size = self.dtype.itemsize
        start, wanted = self._origin + int(part.start) * size, int(part.stop - part.start) * size
        # Row pointers overlap by one, and going back in a zip file means starting again.
        again = self._last if start == self._file.tell() - size else b""
        self._file.seek(start + len(again))
        data = again + self._file.read(wanted - len(again))
        if len(data) < wanted:
            raise EOFError("an array is cut off")
        self._last = data[-size:] or self._last
        return np.frombuffer(data, self.dtype)


@dataclass(kw_only=True)
class NpzSource(BinarySource):
    format: str = "npz"
    label_file: str | None = None
    label_column: int | None = None
    unlabelled: bool = False

    def batches(self, start: int, stop: int, overlap: bool = False) -> Iterator[Batch]:
        with _archive(self.path) as archive:
            for batch in self.stored_batches(self.stored(archive), start, stop):
                yield self._in_order(batch)

    def stored(self, archive: Any) -> Stored:
        """Open the arrays, and set the shape and types from them."""
        matrix: list[Any]
        if "format" in archive and np.asarray(archive["format"], str).item() == "csr" and self.label_column is None:
            self.rows, self.width = map(int, archive["shape"])
            matrix = [_Member(archive.zip, key) for key in ("indptr", "indices", "data")]
            labels = self._labels(archive)
        else:
            whole, labels = _whole_matrix(self.path, archive), None
            if self.label_column is not None:
                labels = whole[:, [self.label_column]].toarray()
                whole = whole[:, np.delete(np.arange(whole.shape[1]), self.label_column)]
            labels = self._labels(archive) if labels is None else labels
            (self.rows, self.width), matrix = whole.shape, [whole.indptr, whole.indices, whole.data]
        weights = next((archive[key] for key in _WEIGHT_KEYS if key in archive), None)
        labels = labels[:, 0] if labels is not None and labels.shape[1:] == (1,) else labels
        words = None
        if labels is not None and labels.ndim == 1 and labels.dtype.kind in "SU":
            words, labels = np.unique(labels.astype(str), return_inverse=True)
        self.label_type = None if labels is None else "numbers" if words is None else "words"
        self.dtype = "float32" if matrix[2].dtype.name == "float32" else "float64"
        stored = Stored(matrix[0], matrix[1], matrix[2], labels, weights, words)
        check_shapes(stored, self.rows)
        return stored

    def _labels(self, archive: Any) -> Array | None:
        if self.label_file:
            return _label_file(self.label_file)
        return next((archive[key] for key in _LABEL_KEYS if key in archive and not self.unlabelled), None)

    def _in_order(self, batch: Batch) -> Batch:
        """Add up repeated entries, which is what they mean to SciPy."""
        from scipy.sparse import csr_matrix

        values, shape = batch.values.astype(np.float64), (batch.lines.size, self.width)
        rows = csr_matrix((values, batch.ids.view(np.int64), batch.indptr), shape)
        rows.sum_duplicates()
        return batch._replace(indptr=rows.indptr.astype(np.int64), ids=rows.indices.astype(np.uint64), values=rows.data)


def open_npz(path: str, name: str, size: int, request: Request) -> BinarySource:
    options = request.options
    source = NpzSource(path=path, name=name, size=size, label_file=options.label_file, unlabelled=request.unlabelled)
    with _archive(path) as archive:
        if any(key.startswith("xl/") for key in archive) or "content.xml" in archive:
            raise Fault("this is a spreadsheet's workbook. Save it as CSV")
        if not any(member.endswith(".npy") for member in archive.zip.namelist()):
            raise Fault("this is a zip archive. Unpack it first")
        source.stored(archive)
        if options.label_column and not request.unlabelled:
            source.label_column = column_number(options.label_column, [], source.width, "--label-column")
            source.stored(archive)
    return source


@contextmanager
def _archive(path: str) -> Iterator[Any]:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            yield archive
    except (OSError, EOFError, ValueError, TypeError, KeyError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        if "pickle" in str(error):
            raise Fault("it holds Python objects, which are not safe to load. Use scipy.sparse.save_npz") from None
        raise Fault(f"the archive is damaged or cut off ({error})") from None


def _whole_matrix(path: str, archive: Any) -> Any:
    from scipy import sparse

    if "format" in archive:
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # SciPy's conversions trust the indices
    elif {"data", "indices", "indptr", "shape"} <= set(archive):
        matrix = sparse.csr_matrix((archive["data"], archive["indices"], archive["indptr"]), tuple(archive["shape"]))
        matrix.check_format()
    elif (key := next((key for key in ("X", "x", "data") if key in archive), None)) is None:
        raise Fault(f"it holds {quoted(', '.join(archive))}, but no sparse matrix and no array `X`")
    elif (matrix := archive[key]).ndim != 2 or matrix.dtype.kind not in "biuf":
        raise Fault(f"its `{key}` has shape {matrix.shape} and type {matrix.dtype}, and is not a matrix of numbers")
    return sparse.csr_matrix(matrix.astype(np.float32) if matrix.dtype == np.float16 else matrix)


def _label_file(path: str) -> Array:
    try:
        with open(path, "rb") as file:
            if (start := file.read(16)).startswith(b"\x93NUMPY"):
                return np.load(path, allow_pickle=False)
            lines = (start + file.read()).decode(unicode_encoding(start) or "utf-8-sig").splitlines()
    except (OSError, ValueError, EOFError) as error:
        raise Fault(f"cannot read the labels in {path}: {getattr(error, 'strerror', error)}") from None
    labels = {number: line.strip() for number, line in enumerate(lines, 1) if line.strip()}
    if usual_type(list(labels.values())[:200]) == "words":
        return np.array(list(labels.values()))
    return np.array([finite(as_float(label), label, f"line {number} of {path}") for number, label in labels.items()])
