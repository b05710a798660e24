"""An order of the rows in which neighbours are strangers, whatever the order of the file.

Solvers take runs of neighbouring rows so that memory streams, and in a file sorted by label or by date a run would hold
one row many times over. So the file is cut into a few regions, and the copy takes its rows from each in turn, in waves
of a few chunks from every region. A region is read from end to end, so its huge pages are soon free to hold the copy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.team import Team

RUN_ROWS = 32  # the chunks in a wave, and so the longest run of strangers
_WAVES, _ROWS_FOR_THREADS = 32, 1 << 16
# Each region keeps a few huge pages from being used again, so a matrix that fills many has few regions.
_FEW_REGIONS, _MANY_ENTRIES = 4, 1 << 20


class Waves:
    def __init__(self, rows: int, entries: int, mixed: bool) -> None:
        self._length = max(rows // (_WAVES * RUN_ROWS), 1)
        chunks = np.arange(-(-rows // self._length))
        self._rows, self.count = rows, -(-chunks.size // RUN_ROWS)
        turns, within = np.divmod(chunks, RUN_ROWS // _FEW_REGIONS if entries > _MANY_ENTRIES else 1)
        self._firsts = self._length * (np.lexsort((within, turns % max(self.count, 1))) if mixed else chunks)
        self.order = np.empty(rows, np.int64)  # the input's row at each place
        self.bounds = np.zeros(self.count + 1, np.int64)  # the places at which the waves begin
        _weave(self._firsts, self._length, mixed, self.order, self.bounds)

    def applied(self, columns: Sequence[Array | None], team: Team) -> list[Any]:
        """Return the columns in this order."""
        team = team if self._rows >= _ROWS_FOR_THREADS else Team()
        return team.map(lambda column: None if column is None else column.take(self.order), columns)

    def stretches(self, wave: int) -> list[tuple[int, int]]:
        """Return the ranges of the input's rows that a wave takes."""
        return [(first, min(first + self._length, self._rows)) for first in self._chunks(wave).tolist()]

    def _chunks(self, wave: int) -> Array:
        return self._firsts[wave * RUN_ROWS : (wave + 1) * RUN_ROWS]


@kernel
def _weave(firsts: Array, length: int, mixed: bool, order: Array, bounds: Array) -> None:
    at = 0
    for wave in range(bounds.size - 1):
        chunks = firsts[wave * RUN_ROWS : (wave + 1) * RUN_ROWS]
        for outer in range(length if mixed else chunks.size):
            for inner in range(chunks.size if mixed else length):
                # Each chunk starts at a row of its own, in case the file repeats itself.
                turned = outer + inner * length // RUN_ROWS
                row = chunks[inner] + turned - length * (turned >= length) if mixed else chunks[outer] + inner
                if row < order.size:
                    order[at] = row
                    at += 1
        bounds[wave + 1] = at
