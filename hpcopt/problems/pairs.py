"""What completion and cuts share: each row is a pair of features and a number."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.shard import Shard
from hpcopt.errors import InputError
from hpcopt.kernels.jit import inline
from hpcopt.kernels.rows import Rows, View
from hpcopt.team import Team


def check_pair_rows(shard: Shard, team: Team, pair: str, number: str) -> None:
    """Files are read as pairs, but a matrix from Python may hold anything."""
    if shard.label_words is not None:
        raise InputError(f"{shard.source}: each {number} must be a number, not a word")
    with team.together():
        wrong = np.flatnonzero(np.diff(shard.indptr) != 2)
        if wrong.size:
            raise InputError(
                f"{shard.source}: row {shard.row_ids[wrong[0]]} (from 0) must have two entries, for {pair}"
            )


@inline
def pair_end(rows: Rows, view: View, i: int, end: int) -> tuple[Array, int, bool]:
    """Return the table, the feature and the need for atomics of row i's first (0) or second (1) entry.

    The two may be in either order.
    """
    place = np.uint64(2 * i + end)
    cold = place >= rows.bounds[2 * i + 1]
    return view.cold if cold else view.hot, rows.indices[place], cold and view.shared


def ends_of(rows: Rows) -> Array:
    """Return the features of all this rank's rows: (rows, 2)."""
    return rows.indices.reshape(-1, 2)
