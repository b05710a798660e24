"""Take a learner back to where it stood at each level of TreeCV's recursion."""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline, struct
from hpcopt.kernels.rows import Rows


@struct
class Journal(NamedTuple):
    """A level holds a copy of the table, or a log of the rows of it that have changed. Either fits in one table."""

    tables: Array  # (levels, features, columns)
    scalars: Array  # (levels, scalars)
    logged: Array  # (levels, features): the feature of each entry of a log
    lengths: Array  # (levels,)
    stamps: Array  # (features,): the stretch of training in which each was last logged

    def begin(self, level: int, table: Array, scalars: Array, logging: bool) -> None:
        _copy(scalars, self.scalars[level])
        self.lengths[level] = 0
        if not logging:
            _copy(table.reshape(-1), self.tables[level].reshape(-1))

    def log_row(self, level: int, table: Array, rows: Rows, i: int, stretch: int) -> None:
        for p in range(rows.bounds[2 * i], rows.bounds[2 * i + 2]):
            self.log(level, table, rows.indices[p], stretch)

    def log(self, level: int, table: Array, j: int, stretch: int) -> None:
        if self.stamps[j] != stretch:
            at = self.lengths[level]
            self.stamps[j], self.logged[level, at], self.lengths[level] = stretch, j, at + 1
            for column in range(table.shape[1]):
                self.tables[level, at, column] = table[j, column]

    def restore(self, level: int, table: Array, scalars: Array, logging: bool) -> None:
        _copy(self.scalars[level], scalars)
        if not logging:
            _copy(self.tables[level].reshape(-1), table.reshape(-1))
        for at in range(self.lengths[level]):
            for column in range(table.shape[1]):
                table[self.logged[level, at], column] = self.tables[level, at, column]
        self.lengths[level] = 0


def new_journal(levels: int, table: Array, scalars: Array) -> Journal:
    # Only the pages that a level's copy or longest log reaches are ever touched.
    return Journal(
        np.empty((levels, *table.shape)),
        np.empty((levels, scalars.size)),
        np.empty((levels, len(table)), np.uint32),
        np.zeros(levels, np.int64),
        np.zeros(len(table), np.int64),
    )


@inline
def _copy(source: Array, target: Array) -> None:
    for k in range(source.size):
        target[k] = source[k]
