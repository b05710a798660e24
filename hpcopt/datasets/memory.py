"""Make a shard from a matrix or frame in memory, without copying it where its layout allows."""

import sys
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.unseen import drop_unseen
from hpcopt.datasets.full_rows import full_indices
from hpcopt.datasets.shard import Coding, Shard
from hpcopt.datasets.vectors import labels_of, numbers_of, refuse_masked
from hpcopt.errors import InputError
from hpcopt.kernels.jit import kernel
from hpcopt.options.reading import ReadOptions
from hpcopt.team import Team, share

_MOST_FEATURES = 2**31 - 1
_FULL_ENOUGH = 0.35
_SAMPLED_ENTRIES, _STRIDE = 1024, 2_654_435_761  # a prime, so that the sample meets all columns
_FRAME_OPTIONS = ("categorical", "interactions", "ignore_columns", "hash_bits")
# What a file holds in columns, Python passes beside X.
_ARGUMENTS = {
    "label_column": "y",
    "weight_column": "sample_weight",
    "offset_column": "offset",
    "exposure_column": "offset",
}


def shard_of(
    X: Any,
    y: Any,
    weights: Any,
    team: Team,
    offsets: Any = None,
    *,
    options: ReadOptions | None = None,
    coding: Coding | None = None,
    keep_zeros: bool = False,
) -> Shard:
    """Every rank passes its own rows. `y`, `weights` and `offsets` may be None.

    A frame is coded as a table is: by the `options` that concern columns, or by a model's `coding`. With `keep_zeros`,
    arrays are taken as they stand if all ranks' are full enough for dense products.
    """
    arrays, found = _entries(X, options or ReadOptions(), coding, team, keep_zeros)
    rows, features = arrays[0].size - 1, found.settings["features"]
    with team.together():
        labels = np.zeros(rows) if y is None else labels_of(y, rows)
        weights = None if weights is None else numbers_of(weights, rows, "sample_weight", signed=False)
        offsets = None if offsets is None else numbers_of(offsets, rows, "offset", signed=True)
    facts = (rows, features, arrays[2].dtype, weights is not None, offsets is not None, labels.dtype.kind == "U")
    counts, widths, dtypes, weighted, shifted, worded = zip(*team.gather(facts), strict=True)
    if sum(counts) == 0 or max(widths) == 0:
        raise InputError(f"X is empty: it has {sum(counts)} rows and {max(widths)} features")
    words = None
    if any(worded):
        labels = labels.astype(str)
        words = np.unique(np.concatenate(team.gather(np.unique(labels))))
        labels = np.searchsorted(words, labels).astype(np.float64)
    first = sum(counts[: team.rank])
    shard = Shard(
        indptr=arrays[0],
        indices=arrays[1],
        values=_plain(arrays[2], np.result_type(*dtypes)),
        labels=labels,
        row_ids=np.arange(first, first + rows),
        total_rows=sum(counts),
        features=max(widths),
        weights=np.ones(rows) if any(weighted) and weights is None else weights,
        offsets=np.zeros(rows) if any(shifted) and offsets is None else offsets,
        label_words=words,
        coding=Coding(
            found.settings | {"features": max(widths)} | ({"offsets": True} if any(shifted) else {}), found.tables
        ),
        source="X",
        nonzeros=arrays[3] if len(arrays) > 3 and arrays[3].min() < sum(counts) else None,
        dense_indices=arrays[1] if len(arrays) > 3 else None,
    )
    if coding and found is coding:
        drop_unseen(shard, "labelled", 0, team)
    return shard


def held_out_shard(arrays: tuple[Any, ...], team: Team, coding: Coding) -> Shard:
    """Return X, y, weights and offsets as a shard with the features of the training rows."""
    X, y, weights, offsets = arrays
    try:
        shard = shard_of(X, y, weights, team, offsets, coding=coding)
    except InputError as error:
        raise InputError(f"validation: {error}") from None
    if shard.features != (features := coding.settings["features"]):
        raise InputError(f"validation: X has {shard.features:,} features, and the training rows {features:,}")
    shard.source = "validation"
    return shard


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and (hasattr(X, "iloc") or hasattr(X, "get_columns"))


def _entries(
    X: Any, options: ReadOptions, model: Coding | None, team: Team, keep_zeros: bool
) -> tuple[tuple[Array, ...], Coding]:
    """Return X's CSR arrays, followed by all ranks' `nonzeros` if zeros are kept; and their coding."""
    chosen = [name for name in _FRAME_OPTIONS if getattr(options, name)]
    tables: dict[str, Array] = {}
    shapes = team.gather([str(name) for name in X.columns] if is_frame(X) else None)
    if all(shapes):
        from hpcopt.datasets.formats import frames

        if named := next((name for name in _ARGUMENTS if getattr(options, name)), None):
            raise InputError(f"{named} applies to files. Take the column out of X, and pass {_ARGUMENTS[named]}=")
        if any(shape != shapes[0] for shape in shapes):
            raise InputError("the ranks' frames differ in their columns")
        if chosen or (model and "roles" in model.tables) or not all(team.gather(frames.holds_only_numbers(X))):
            return frames.coded(X, options, model, team)
        if names := frames.names_of(X):
            tables = {"roles": np.arange(len(names)), "header": np.array(names)}
    elif chosen or (model and "kinds" in model.tables):
        raise InputError(f"{chosen[0] if chosen else 'a model with categories'} needs X as a pandas or Polars frame")
    with team.together():
        X = _checked(X)
        arrays = () if isinstance(X, np.ndarray) else _from_sparse(X, team)
    if keep_zeros and all(widths := team.gather(0 if arrays else _width_if_full(X))) and len(set(widths)) == 1:
        counts = team.map(_nonzeros, np.array_split(X, _threads_for(X.size // 4, team)))
        arrays = *_as_it_stands(X), team.reduce(np.add.reduce(counts))
    return arrays or csr_of_array(X), Coding({"features": X.shape[1]}, tables)


def _checked(X: Any) -> Any:
    """Return X as a SciPy sparse matrix, or as a contiguous array of float32 or float64."""
    if not ((sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(X)):
        refuse_masked(X, "X")
        try:
            X = np.asarray(X)
            X = X.astype(X.dtype.newbyteorder("="), copy=False)
            X = X if X.dtype.kind in "fc" and X.dtype != np.float16 else X.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"X must be a SciPy sparse matrix or an array of numbers ({error})") from None
    if X.ndim != 2 or X.dtype.kind == "c":
        raise InputError(f"X must be real and have two dimensions, but it is {X.dtype} of shape {X.shape}")
    if X.shape[1] > _MOST_FEATURES:
        raise InputError(f"X has {X.shape[1]:,} features, over the limit of {_MOST_FEATURES:,}; drop the empty ones")
    return _plain(X, np.float32 if X.dtype == np.float32 else np.float64) if isinstance(X, np.ndarray) else X


def _from_sparse(X: Any, team: Team) -> tuple[Array, ...]:
    """Return CSR arrays with values of float32 or float64, in which no row repeats a feature."""
    import scipy.sparse

    matrix = X if getattr(X, "format", None) == "csr" else scipy.sparse.csr_matrix(X)
    if matrix.dtype not in (np.float32, np.float64):
        values = matrix.data.astype(np.float32 if matrix.dtype.char == "f" else np.float64)
        matrix = scipy.sparse.csr_matrix((values, matrix.indices, matrix.indptr), matrix.shape)
    indptr, indices = matrix.indptr, _unsigned(matrix)
    if indptr[0] != 0 or indptr[-1] > matrix.indices.size or np.any(indptr[1:] < indptr[:-1]):
        raise InputError("X has broken row pointers")
    threads = _threads_for(indices.size, team)
    parts = [share(matrix.shape[0], thread, threads) for thread in range(threads)]
    scans = team.map(lambda part: _scan(_plain(indptr[part[0] : part[1] + 1], np.int64), indices), parts)
    if indices.size and max(largest for largest, _ in scans) >= matrix.shape[1]:
        raise InputError(f"X holds a column index outside its {matrix.shape[1]} columns")
    if any(unsorted for _, unsorted in scans) and _repeats(indptr, indices, np.zeros(matrix.shape[1], np.int64)):
        matrix = scipy.sparse.csr_matrix((matrix.data, matrix.indices, indptr), matrix.shape, copy=True)
        matrix.sum_duplicates()
    return _plain(matrix.indptr, np.int64), _unsigned(matrix), matrix.data[: matrix.indptr[-1]]


def _threads_for(entries: int, team: Team) -> int:
    return min(team.threads, entries // 2**18 + 1)


def csr_of_array(X: Array) -> tuple[Array, ...]:
    """Return the CSR arrays of a contiguous matrix."""
    if (entries := int(_nonzeros(X).sum())) == X.size:
        return _as_it_stands(X)
    values, indices = np.empty(entries + 1, X.dtype), np.empty(entries + 1, np.uint32)
    _list_entries(X, indptr := np.zeros(len(X) + 1, np.int64), indices, values)
    return indptr, indices[:-1], values[:-1]


def _as_it_stands(X: Array) -> tuple[Array, ...]:
    return np.arange(len(X) + 1) * X.shape[1], full_indices(*X.shape), X.reshape(-1)


def _width_if_full(X: Array) -> int:
    """Return 0 unless a sample shows that dense products would be the faster."""
    sample = X.reshape(-1)[np.arange(_SAMPLED_ENTRIES if X.size else 0) * _STRIDE % max(X.size, 1)]
    return X.shape[1] if np.count_nonzero(sample) > _FULL_ENOUGH * sample.size else 0


def _nonzeros(X: Array) -> Array:
    _count_entries(X, nonzeros := np.zeros(X.shape[1], np.int64))
    return nonzeros


@kernel
def _count_entries(X: Array, nonzeros: Array) -> None:
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            nonzeros[j] += X[i, j] != 0


@kernel
def _list_entries(X: Array, indptr: Array, indices: Array, values: Array) -> None:
    at = np.uint64(0)
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            values[at], indices[at] = X[i, j], j
            at += np.uint64(X[i, j] != 0)
        indptr[i + 1] = at


def _plain(array: Array, dtype: Any) -> Array:
    return np.ascontiguousarray(array, dtype)


def _unsigned(matrix: Any) -> Array:
    return _plain(matrix.indices[: matrix.indptr[-1]], np.int32).view(np.uint32)


@kernel
def _scan(indptr: Array, indices: Array) -> tuple[int, int]:
    """Return the largest index of these rows, and how often an index is not above the one before it in its row."""
    first, last, one = np.uint64(indptr[0]), np.uint64(indptr[-1]), np.uint64(1)
    if first == last:
        return 0, 0
    largest, descents = indices[first], 0
    for p in range(first + one, last):
        largest = max(largest, indices[p])
        descents += indices[p] <= indices[p - one]
    for i in range(1, indptr.size - 1):
        if indptr[0] < indptr[i] < indptr[i + 1]:
            descents -= indices[indptr[i]] <= indices[indptr[i] - 1]
    return int(largest), descents


@kernel
def _repeats(indptr: Array, indices: Array, last_row: Array) -> bool:
    for i in range(1, indptr.size):
        for p in range(np.uint64(indptr[i - 1]), np.uint64(indptr[i])):
            if last_row[indices[p]] == i:
                return True
            last_row[indices[p]] = i
    return False
