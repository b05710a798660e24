"""Write data files as one HDF5 CSR file, holding one batch of rows at a time.

A row's place and its features' numbers are known only when all ranks have read everything. So each rank keeps its
batches in a file without a name, and then writes them straight into the space that rank 0 has laid out.
"""

import os
import pickle
import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any, NamedTuple

import h5py
import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.capacity import memory_per_rank
from hpcopt.datasets.coding.encode import Encoder, Tally
from hpcopt.datasets.coding.numbering import Numbering, Renumbering
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.formats.hdf5 import FORMAT, FORMAT_VERSION
from hpcopt.datasets.inputs import Inputs, open_inputs
from hpcopt.datasets.read import warn_of_guesses
from hpcopt.datasets.source import Request
from hpcopt.errors import InputError, RunError
from hpcopt.options.reading import ReadOptions
from hpcopt.team import Team, share


class Converted(NamedTuple):
    rows: int
    features: int
    entries: int


def convert(
    paths: Sequence[str], out: str, options: ReadOptions, overwrite: bool = False, team: Team | None = None
) -> Converted:
    """It is collective. `out` appears only once it is complete."""
    team = team or Team()
    with team.together():
        if os.path.isdir(out):
            raise InputError(f"{out} is a folder. Give --out the name of a file")
        if os.path.lexists(out) and not (overwrite and os.path.isfile(out)):
            raise InputError(f"{out} exists. Give another name, or --overwrite to replace a regular file")
    partial = team.broadcast(f"{out}.{uuid.uuid4().hex[:8]}.partial")
    with open_inputs(paths, Request(options), team) as inputs, ExitStack() as stack:
        stack.callback(_remove, partial)
        with team.together():
            if os.path.exists(out) and any(os.path.samefile(out, source.path) for source in inputs.sources):
                raise InputError(f"{out} is one of the files to convert. Give --out another name")
            try:
                kept = stack.enter_context(tempfile.TemporaryFile(buffering=0, dir=os.path.dirname(out) or "."))
            except OSError as error:
                raise InputError(f"cannot write {out}: {error.strerror}") from None
        encoder, memory = Encoder(inputs.rules), memory_per_rank(team)
        with _writing(out, team):
            tallies, entries = _keep_batches(inputs, encoder, kept, team, memory)
        inputs.conclude(tallies, team)
        numbering = Numbering(inputs, [encoder], team)
        warn_of_guesses(inputs, numbering, team)
        counts = np.array(team.gather((sum(tally.rows for tally in tallies), entries)))
        converted = Converted(int(counts[:, 0].sum()), numbering.features, int(counts[:, 1].sum()))
        with _writing(out, team):
            places = _lay_out(partial, inputs, numbering, converted) if team.rank == 0 else {}
        places = team.broadcast(places)
        with _writing(out, team), open(partial, "r+b") as file:
            _fill(file, places, kept, numbering.renumberings[0], *counts[: team.rank].sum(axis=0).tolist())
            file.flush()
            os.fsync(file.fileno())
        with _writing(out, team):
            if team.rank == 0:
                os.replace(partial, out)
    return converted


@contextmanager
def _writing(out: str, team: Team) -> Iterator[None]:
    with team.together():
        try:
            yield
        except (OSError, RuntimeError) as error:
            number = re.search(r"errno =? ?(\d+)", str(error), re.IGNORECASE)  # HDF5 wraps it in its own words
            raise RunError(f"cannot write {out}: {os.strerror(int(number[1])) if number else error}") from None


def _remove(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)


def _keep_batches(
    inputs: Inputs, encoder: Encoder, kept: IO[bytes], team: Team, memory: int
) -> tuple[list[Tally], int]:
    """Read this rank's range of all files' bytes. Return its tallies, and the count of its entries."""
    start, stop = share(sum(source.size for source in inputs.sources), team.rank, team.size)
    tallies, entries = [], 0
    for number, source in enumerate(inputs.sources):
        first, last = max(start, 0), min(stop, source.size)
        start, stop = start - source.size, stop - source.size
        if first >= last or (first and source.entry == "start"):  # a stream belongs to the rank of its first byte
            continue
        tallies.append(tally := Tally(number, first))
        try:
            for batch in source.batches(first, last, overlap=True):
                part = encoder.encode(batch, source, tally)
                encoder.check_memory(memory)
                rest = memoryview(pickle.dumps(part._replace(indices=part.indices.astype(np.uint32)), 5))
                while rest:
                    rest = rest[kept.write(rest) :]
                tally.lines, entries = batch.lines_read, entries + part.indices.size
        except Fault as fault:
            tally.fault = fault
            break
    return tallies, entries


def _lay_out(path: str, inputs: Inputs, numbering: Numbering, converted: Converted) -> dict[str, tuple[int, str]]:
    """Write all but the rows. Return where each of their arrays starts in the file, and its type."""
    settings, (rows, _, entries) = numbering.coding.settings, converted
    shapes = {"indptr": (rows + 1, "i8"), "indices": (entries, "u4"), "data": (entries, inputs.rules.dtype)}
    for key, setting in (("labels", "labelled"), ("weights", "weighted"), ("offsets", "offsets")):
        shapes |= {key: (rows, "f8")} if settings.get(setting) else {}
    with h5py.File(path, "x", locking=False) as file:
        file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION, shape=converted[:2])
        file.attrs.update({key: settings[key] for key in ("index_base", "hash_bits") if key in settings})
        for key, table in numbering.coding.tables.items():
            file[key] = _fixed_length(table) if table.dtype.kind == "U" else table
        return {key: (_reserve(file, key, *shape), shape[1]) for key, shape in shapes.items()}


def _reserve(file: Any, key: str, size: int, dtype: str) -> int:
    at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = file.create_dataset(key, (size,), dtype, dcpl=at_once)
    dataset[:1] = 0  # the first row pointer
    return dataset.id.get_offset() or 0


def _fill(
    file: IO[bytes], places: dict[str, tuple[int, str]], kept: IO[bytes], renumbering: Renumbering, row: int, entry: int
) -> None:
    """Write the kept batches from this row and entry on."""
    size = kept.tell()
    with open(kept.fileno(), "rb", closefd=False) as batches:
        batches.seek(0)
        while batches.tell() < size:
            part = pickle.load(batches)
            indices, labels = part.indices.copy(), part.labels.astype(np.float64)
            renumbering.apply_to_indices(indices)
            renumbering.apply_to_labels(labels)
            arrays = {
                "indptr": (row + 1, entry + np.cumsum(part.lengths)),
                "indices": (entry, indices),
                "data": (entry, part.values),
                "labels": (row, labels),
                "weights": (row, np.ones(labels.size) if part.weights is None else part.weights),
                "offsets": (row, part.offsets),
            }
            for key, (start, dtype) in places.items():
                first, array = arrays[key]
                file.seek(start + first * np.dtype(dtype).itemsize)
                file.write(np.ascontiguousarray(array, dtype).data)
            row, entry = row + labels.size, entry + indices.size


def _fixed_length(text: Array) -> Array:
    """Avoid strings of variable length: HDF5 can loop for ever on a damaged heap of them."""
    encoded = np.strings.encode(text)
    return encoded.astype(h5py.string_dtype("utf-8", encoded.itemsize))
