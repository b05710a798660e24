"""An order of the rows in which neighbours are strangers, whatever the order of the file.

Solvers take runs of neighbouring rows so that memory streams. Rows that are alike and always come together, such as one
user's, would take several times the epochs. So the copy of the rows is shuffled, in waves that each take a stretch from
each of a few regions of the file. A region is read from end to end, so its huge pages are soon free to hold the copy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.random import random_below
from hpcopt.team import Team

MANY_ENTRIES = 1 << 20  # with fewer, one wave takes all rows
_REGIONS = 4  # each keeps a few huge pages from being used again
_MOST_WAVES, _LONGEST_WAVE = 32, 1 << 20
# A wave is held twice, in memory that the solver's state will need anyway: that of so many entries for each row.
_SPARE_ENTRIES = 2
# Bundles of neighbours are shuffled, so that the copy streams too. So many then take turns that no run meets one twice.
LONGEST_RUN = _LONGEST_BUNDLE = 128
_ROWS_FOR_THREADS = 1 << 16


class Waves:
    def __init__(self, rows: int, entries: int, mixed: bool) -> None:
        by_memory = min(entries // (_SPARE_ENTRIES * max(rows, 1)), _MOST_WAVES)
        self.count = max(by_memory, -(-rows // _LONGEST_WAVE), 1) if entries > MANY_ENTRIES else 1
        regions = _REGIONS if mixed else 1
        bundle = min(max(rows // (2 * LONGEST_RUN * self.count), 1), _LONGEST_BUNDLE)
        bundles, parts = -(-rows // bundle), regions * self.count
        cuts = np.minimum(np.arange(parts + 1) * bundles // parts * bundle, rows)
        self._stretches = np.column_stack([cuts[:-1], cuts[1:]]).reshape(regions, self.count, 2)
        self.bounds = np.append(0, np.diff(self._stretches).sum(axis=0).cumsum())  # the places at which waves begin
        self.order = np.empty(rows, np.int64) if mixed else np.arange(rows)  # the input's row at each place
        if mixed:
            _mix(self._stretches, bundle, np.empty(bundles, np.int64), self.order)

    def applied(self, columns: Sequence[Array | None], team: Team) -> list[Any]:
        """Return the columns in this order."""
        team = team if self.order.size >= _ROWS_FOR_THREADS else Team()
        return team.map(lambda column: None if column is None else column.take(self.order), columns)

    def stretches(self, wave: int) -> list[list[int]]:
        """Return the ranges of the input's rows that a wave takes."""
        return self._stretches[:, wave].tolist()


@kernel
def _mix(stretches: Array, bundle: int, bundles: Array, order: Array) -> None:
    at = 0
    for wave in range(stretches.shape[1]):
        size = 0
        for region in range(len(stretches)):
            for first in range(stretches[region, wave, 0], stretches[region, wave, 1], bundle):
                other = random_below(np.uint64(0), first, size + 1)
                bundles[size] = bundles[other]
                bundles[other] = first
                size += 1
        tiles = max(size // LONGEST_RUN, 1)
        for tile in range(tiles):
            at = _weave(bundles[tile * size // tiles : (tile + 1) * size // tiles], bundle, order, at)


@inline
def _weave(bundles: Array, bundle: int, order: Array, at: int) -> int:
    """Each bundle begins at a row of its own, in case the file repeats itself."""
    for turn in range(bundle):
        within = turn
        for first in bundles:
            row, within = first + within, within + 1 if within + 1 < bundle else 0
            if row < order.size:
                order[at] = row
                at += 1
    return at
