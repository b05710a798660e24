"""Make a shard from a matrix in memory, without copying it where its layout allows."""

from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Coding, Shard
from hpcopt.errors import InputError
from hpcopt.kernels.jit import kernel
from hpcopt.team import Team, share

_MOST_FEATURES = 2**31 - 1


def shard_of(X: Any, y: Any, weights: Any, team: Team) -> Shard:
    """Every rank passes its own rows. `y` and `weights` may be None."""
    with team.together():
        matrix = as_csr(X, team)
        rows, features = matrix.shape
        labels = np.zeros(rows) if y is None else _labels(y, rows)
        row_weights = None if weights is None else _weights(weights, rows)
    words = np.unique(labels) if labels.dtype.kind == "U" else None
    facts = team.gather((rows, features, matrix.dtype, row_weights is not None, words))
    counts, widths, dtypes, weighted, all_words = zip(*facts, strict=True)
    if sum(counts) == 0 or max(widths) == 0:
        raise InputError(f"X is empty: it has {sum(counts)} rows and {max(widths)} features")
    if any(some is not None for some in all_words):
        labels = labels.astype(str)
        words = np.unique(np.concatenate(team.gather(np.unique(labels))))
        labels = np.searchsorted(words, labels).astype(np.float64)
    first = sum(counts[: team.rank])
    return Shard(
        indptr=matrix.indptr.astype(np.int64, copy=False),
        indices=_unsigned(matrix),
        values=_plain(matrix.data[: matrix.indptr[-1]], np.result_type(*dtypes)),
        labels=labels,
        row_ids=np.arange(first, first + rows),
        total_rows=sum(counts),
        features=max(widths),
        weights=np.ones(rows) if any(weighted) and row_weights is None else row_weights,
        label_words=words,
        coding=Coding({"features": max(widths)}),
        source="X",
    )


def as_csr(X: Any, team: Team) -> Any:
    """Return X as a SciPy CSR matrix of float32 or float64 in which no row repeats a feature."""
    import scipy.sparse

    if not scipy.sparse.issparse(X):
        try:
            X = np.asarray(X)
            X = X if X.dtype.kind in "fc" and X.dtype != np.float16 else X.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"X must be a SciPy sparse matrix or an array of numbers ({error})") from None
    if X.ndim != 2 or X.dtype.kind == "c":
        raise InputError(f"X must be real and have two dimensions, but it is {X.dtype} of shape {X.shape}")
    if X.shape[1] > _MOST_FEATURES:
        raise InputError(f"X has {X.shape[1]:,} features, over the limit of {_MOST_FEATURES:,}; drop the empty ones")
    matrix = X if getattr(X, "format", None) == "csr" else scipy.sparse.csr_matrix(X)
    if matrix.dtype not in (np.float32, np.float64):
        matrix = matrix.astype(np.float64)
    indptr, indices = matrix.indptr, _unsigned(matrix)
    if indptr[0] != 0 or indptr[-1] > matrix.indices.size or np.any(indptr[1:] < indptr[:-1]):
        raise InputError("X has broken row pointers")
    threads = min(team.threads, indices.size // 2**18 + 1)
    parts = [share(matrix.shape[0], thread, threads) for thread in range(threads)]
    scans = team.map(lambda part: _scan(_plain(indptr[part[0] : part[1] + 1], np.int64), indices), parts)
    if indices.size and max(largest for largest, _ in scans) >= matrix.shape[1]:
        raise InputError(f"X holds a column index outside its {matrix.shape[1]} columns")
    if any(unsorted for _, unsorted in scans) and _repeats(indptr, indices, np.zeros(matrix.shape[1], np.int64)):
        matrix = scipy.sparse.csr_matrix((matrix.data, matrix.indices, indptr), matrix.shape, copy=True)
        matrix.sum_duplicates()
    return matrix


def _plain(array: Array, dtype: Any) -> Array:
    return np.ascontiguousarray(array, dtype)


def _unsigned(matrix: Any) -> Array:
    return _plain(matrix.indices[: matrix.indptr[-1]], np.int32).view(np.uint32)


def _column(values: Any, rows: int, name: str) -> Array:
    column = np.asarray(values)
    if column.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} has shape {column.shape}, but X has {rows} rows")
    return column.reshape(rows)


def _labels(y: Any, rows: int) -> Array:
    labels = _column(y, rows, "y")
    if labels.dtype.kind == "O":
        labels = np.array([np.nan if label is None else label for label in labels])
    if labels.dtype.kind not in "biuf":
        return labels.astype(str)
    if not np.isfinite(labels).all():
        raise InputError(f"y[{np.flatnonzero(~np.isfinite(labels))[0]}] is NaN or infinite")
    return _plain(labels, np.float64)


def _weights(weights: Any, rows: int) -> Array:
    column = _plain(_column(weights, rows, "sample_weight"), np.float64)
    bad = np.flatnonzero(~(np.isfinite(column) & (column >= 0)))
    if bad.size:
        raise InputError(f"sample_weight[{bad[0]}] is {column[bad[0]]}, but weights are finite and not negative")
    return column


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
