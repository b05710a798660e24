"""Arrays that grow as rows are read, and that are joined without holding anything twice."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.arrays import Array, release
from hpcopt.team import Team, share

_MOVE_BYTES = 4 << 20


class Part(NamedTuple):
    """Checked rows. Feature ids and label words still have this reader's own numbers."""

    lengths: Array
    indices: Array
    values: Array
    labels: Array
    weights: Array | None  # None where all are 1
    offsets: Array | None = None


class Column:
    """An array with room behind it. Room costs nothing until it is written."""

    def __init__(self, filled: Array) -> None:
        self._buffer, self.size = filled, filled.size

    def __reduce__(self) -> tuple[Any, ...]:
        return Column, (self.filled,)

    @property
    def filled(self) -> Array:
        return self._buffer[: self.size]

    def extend(self, count: int, growth: float = 1.0) -> Array:
        """Return a view of `count` more elements. If they do not fit, make room for `growth` times the new size."""
        if self.size + count > self._buffer.size:
            larger = np.empty(int((self.size + count) * growth), self._buffer.dtype)
            _move(self.filled, larger)
            self._buffer = larger
        self.size += count
        return self._buffer[self.size - count : self.size]


class Rows:
    """A run of rows in file order."""

    def __init__(self, dtype: str, with_offsets: bool) -> None:
        self.lengths, self.indices, self.values, self.labels = (
            Column(np.empty(0, kind)) for kind in (np.int64, np.uint32, dtype, np.float64)
        )
        self.weights: Column | None = None
        self.offsets = Column(np.empty(0)) if with_offsets else None

    @property
    def columns(self) -> list[Column]:
        return [column for column in self._as_in_a_part() if column]

    def _as_in_a_part(self) -> list[Column | None]:
        return [self.lengths, self.indices, self.values, self.labels, self.weights, self.offsets]

    @property
    def nbytes(self) -> int:
        return sum(column.filled.nbytes for column in self.columns)

    def add_weights(self) -> None:
        self.weights = self.weights or Column(np.ones(self.lengths.size))

    def append(self, part: Part, growth: float) -> None:
        """Add rows. `growth` is a guess at the final size over the size so far."""
        if part.weights is not None:
            self.add_weights()
        for column, array in zip(self._as_in_a_part(), part, strict=True):
            if column:
                count = part.lengths.size if array is None else array.size
                column.extend(count, growth)[...] = 1.0 if array is None else array


def joined(runs: list[Rows], team: Team) -> Rows:
    """Move all runs behind the first, which usually has the room, and return it."""
    moves = []
    for column, *others in zip(*(run.columns for run in runs), strict=True):
        room = column.extend(sum(other.size for other in others))
        for other in others:
            moves.append((other.filled, room[: other.size]))
            room = room[other.size :]

    def move_share(thread: int) -> None:
        for source, target in moves:
            piece = slice(*share(source.size, thread, team.threads))
            _move(source[piece], target[piece])

    team.parallel(move_share)
    return runs[0]


def _move(source: Array, target: Array) -> None:
    step = _MOVE_BYTES // source.itemsize
    for first in range(0, source.size, step):
        piece = source[first : first + step]
        target[first : first + piece.size] = piece
        release(source[: first + step])  # with the page that two pieces share, which would hold its huge page
