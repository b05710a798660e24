"""Move listed rows of a contiguous table, several times faster than NumPy's indexing. Rows are uint32."""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import keep_loop_plain
from hpcopt.kernels.jit import kernel


def take_rows(table: Array, rows: Array, out: Array | None = None) -> Array:
    """Return table[rows]."""
    values = np.empty((rows.size, *table.shape[1:]), table.dtype) if out is None else out
    take_flat(table.reshape(-1), rows, values.reshape(-1), math.prod(table.shape[1:]))
    return values


def put_rows(table: Array, rows: Array, values: Array) -> None:
    """table[rows] = values."""
    _put(table.reshape(-1), rows, values.reshape(-1), math.prod(table.shape[1:]), False)


def add_rows(table: Array, rows: Array, values: Array) -> None:
    """table[rows] += values."""
    _put(table.reshape(-1), rows, values.reshape(-1), math.prod(table.shape[1:]), True)


@kernel
def take_flat(table: Array, rows: Array, values: Array, width: int) -> None:
    if width == 1:
        for k in range(np.uint64(rows.size)):
            values[k] = table[rows[k]]
        return
    for k in range(rows.size):
        for c in range(width):
            keep_loop_plain()
            values[k * width + c] = table[rows[k] * width + c]


@kernel
def _put(table: Array, rows: Array, values: Array, width: int, adding: bool) -> None:
    if width == 1:
        for k in range(np.uint64(rows.size)):
            table[rows[k]] = table[rows[k]] + values[k] if adding else values[k]
        return
    for k in range(rows.size):
        for c in range(width):
            keep_loop_plain()
            at = rows[k] * width + c
            table[at] = table[at] + values[k * width + c] if adding else values[k * width + c]
