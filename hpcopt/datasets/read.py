"""Read data files into shards."""

import bz2
import gzip
import lzma
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Coding, Shard
from hpcopt.errors import InputError
from hpcopt.options import declare
from hpcopt.options.reading import ReadOptions
from hpcopt.team import Team, share

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}


def read_shard(
    paths: Sequence[str], options: ReadOptions, team: Team, *, kind: str = "labelled", coding: Coding | None = None
) -> Shard:
    """Return this rank's run of the rows of one-based LIBSVM files."""
    lines: list[bytes] = []
    with team.together():
        for path in paths:
            try:
                with open(path, "rb") as file, _OPENERS.get(file.read(2), open)(path, "rb") as text:
                    lines += [line for line in text if line.strip()]
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from None
    first, last = share(len(lines), team.rank, team.size)
    rows = [np.array(line.replace(b":", b" ").split(), np.float64) for line in lines[first:last]]
    indptr = np.cumsum([0, *(row.size // 2 for row in rows)])
    indices = np.concatenate([[], *(row[1::2] for row in rows)]).astype(np.uint32) - np.uint32(1)
    values = np.concatenate([[], *(row[2::2] for row in rows)]).astype(options.dtype or "float64")
    features = max(team.gather(int(indices.max(initial=0)) + 1))
    if coding:
        features = coding.settings["features"]
        kept = indices < features
        indptr, indices, values = np.append(0, np.cumsum(kept))[indptr], indices[kept], values[kept]
    labels = np.array([row[0] for row in rows], np.float64)
    return Shard(
        indptr,
        indices,
        values,
        labels,
        np.arange(first, last),
        len(lines),
        features,
        coding=Coding({"features": features}),
        source=", ".join(paths),
        disposable=True,
    )


def read_data(paths: str | os.PathLike[str] | Sequence[str], **options: Any) -> tuple[Any, Array]:
    """Return a SciPy CSR matrix and its labels."""
    from scipy.sparse import csr_matrix

    shard = read_shard(declare.paths(paths), declare.build(ReadOptions, options), Team())
    return csr_matrix((shard.values, shard.indices, shard.indptr), (shard.rows, shard.features)), shard.labels
