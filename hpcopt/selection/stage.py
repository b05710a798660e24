"""Copy a subtree's rows side by side. They are scattered in the matrix, and every level below reads them again."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline
from hpcopt.kernels.rows import Rows, View, next_row
from hpcopt.problems.renumber import room_for


def new_stage(rows: Rows, share: float) -> Rows:
    """Return room for this share of the matrix."""
    count, entries = int(share * rows.targets.size), int(share * rows.values.size)
    bounds, indices = np.zeros(2 * count + 1, rows.bounds.dtype), np.empty(entries, rows.indices.dtype)
    return Rows(
        bounds,
        indices,
        room_for(entries, rows.values),
        np.empty(count),
        np.empty(count),
        np.empty(count if rows.offsets.size else 0),
    )


@inline
def fill_stage(rows: Rows, view: View, chosen: Array, stage: Rows) -> bool:
    """Make row k of the stage a copy of row chosen[k], and say whether they all fit."""
    if chosen.size > stage.targets.size:
        return False
    at = np.uint64(0)
    for k in range(chosen.size):
        i = next_row(rows, view, chosen, k)
        first = rows.bounds[2 * i]
        length = rows.bounds[2 * i + 2] - first
        if at + length > np.uint64(stage.indices.size):
            return False
        for p in range(length):
            stage.indices[at + p] = rows.indices[first + p]
        for p in range(length if stage.values.strides[0] else np.uint64(0)):
            stage.values[at + p] = rows.values[first + p]
        stage.bounds[2 * k + 1], stage.bounds[2 * k + 2] = at + (rows.bounds[2 * i + 1] - first), at + length
        stage.targets[k], stage.weights[k] = rows.targets[i], rows.weights[i]
        if rows.offsets.size:
            stage.offsets[k] = rows.offsets[i]
        at += length
    return True
