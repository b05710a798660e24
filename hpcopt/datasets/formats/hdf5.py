"""Read the CSR files that `hpcopt convert` writes. docs/data.md specifies them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.fields import NUMBER, OFFSET, Fields
from hpcopt.datasets.coding.vocabulary import VOCABULARY_TABLES, Vocabulary
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.formats.binary import BinarySource, Stored, check_shapes
from hpcopt.datasets.source import Batch, Cells, Request

FORMAT, FORMAT_VERSION = "hpcopt-csr", 1
_TABLES = ("header", "roles", "kinds", "crossed", *VOCABULARY_TABLES)


@dataclass(kw_only=True)
class Hdf5Source(BinarySource):
    format: str = "hdf5"

    def batches(self, start: int, stop: int, overlap: bool = False) -> Iterator[Batch]:
        """Yield ids as the text had them, so that files converted apart agree with each other and with any model."""
        with _opened(self.path) as file:
            original = file["feature_ids"][...].astype(np.uint64) if self.renumbered else None
            vocabulary = Vocabulary(self.tables) if "indicators" in self.tables and not self.as_stored else None
            for batch in self.stored_batches(_stored(file), start, stop):
                ids = batch.ids + (self.index_base or 0) if original is None else original[batch.ids.view(np.int64)]
                yield _as_fields(batch, vocabulary) if vocabulary else batch._replace(ids=ids)


def open_hdf5(path: str, name: str, size: int, request: Request) -> BinarySource:
    with _opened(path) as file:
        if np.asarray(file.attrs.get("format"), str).tolist() != FORMAT:
            what = "a result" if "model" in file or "trace" in file else "an HDF5 file"
            raise Fault(f"this is {what}, not data that `hpcopt convert` wrote")
        if (version := file.attrs["format_version"]) != FORMAT_VERSION:
            raise Fault(f"its format has version {version}, and this hpcopt reads {FORMAT_VERSION}. Upgrade hpcopt")
        stored, (rows, width) = _stored(file), map(int, file.attrs["shape"])
        check_shapes(stored, rows)
        base, bits = (int(file.attrs[key]) if key in file.attrs else None for key in ("index_base", "hash_bits"))
        source = Hdf5Source(
            path=path,
            name=name,
            size=size,
            rows=rows,
            width=width,
            label_type=None if stored.labels is None else "numbers" if stored.label_words is None else "words",
            positional=base is None and "feature_ids" not in file,
            index_base=base,
            hash_bits=bits,
            renumbered="feature_ids" in file,
            dtype=stored.values.dtype.name,
            tables={key: _array(file[key]) for key in _TABLES if key in file},
            offset_role=None if stored.offsets is None else OFFSET,
        )
        if "indicators" in source.tables:
            coded = Vocabulary(source.tables)
            if coded.features != width or (np.diff(coded.bounds, prepend=0, append=coded.text.size) < 0).any():
                raise ValueError("its levels do not match its width or their text")
    known = request.model or request.first
    if known and (ours := _feature_names(source.tables)) and _feature_names(known.tables) not in ([], ours):
        raise Fault("its columns differ from those of the training data or the first file. Read its CSV file instead")
    if known and "roles" in known.tables and "roles" in source.tables:
        mine, theirs = Fields.of(source.tables), Fields.of(known.tables)
        if mine.categories != theirs.categories or (bits and not np.array_equal(mine.crossed, theirs.crossed)):
            raise Fault("its categories are other columns than those of the training data or the first file")
        if (mine.categories or "indicators" in source.tables) and mine.count != theirs.count:
            raise Fault("it has another number of columns than the training data or the first file")
    return source


def _as_fields(batch: Batch, vocabulary: Vocabulary) -> Batch:
    """Turn features back into the cells of the table, whose levels another file or a model may number otherwise."""
    ids, rows, categories = batch.ids.view(np.int64), batch.lines.size, vocabulary.fields.categories
    fields = np.searchsorted(vocabulary.starts, ids, "right") - 1
    within = ids - vocabulary.starts[fields]
    kinds = np.append(vocabulary.fields.kinds, -1)[fields]  # pairs are made anew
    levels = (vocabulary.first_levels[fields] + within)[kinds > NUMBER].reshape(rows, len(categories)).T
    starts, numbers = vocabulary.bounds[levels], kinds == NUMBER
    spans = (starts << 32 | vocabulary.bounds[levels + 1] - starts).view(np.uint64)
    return batch._replace(
        indptr=np.append(0, np.cumsum(numbers))[batch.indptr],
        ids=fields[numbers].astype(np.uint64),
        values=np.where(within > 0, np.nan, batch.values.astype(np.float64))[numbers],
        cells={field: Cells(vocabulary.text, own) for field, own in zip(categories, spans, strict=True)},
    )


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    try:
        with h5py.File(path, "r", locking=False, rdcc_nbytes=0) as file:  # NFS and Lustre often have no locks
            yield file
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise Fault(f"the HDF5 file is damaged or cut off ({error})") from None


def _stored(file: Any) -> Stored:
    words = _array(file["label_words"]) if "label_words" in file else None
    labels, weights, offsets = (file[key] if key in file else None for key in ("labels", "weights", "offsets"))  # noqa: SIM401
    return Stored(file["indptr"], file["indices"], file["data"], labels, weights, words, offsets)


def _array(dataset: Any) -> Array:
    return dataset.asstr()[...].astype(str) if dataset.dtype.kind in "OS" else dataset[...]


def _feature_names(tables: dict[str, Array]) -> list[str]:
    return [str(name).casefold() for name in tables["header"][tables["roles"] >= 0]] if "header" in tables else []
