"""Files that all ranks write or read together, while only rank 0 touches the disk and none holds a whole model."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.scatter import take_rows
from hpcopt.problems.features.pieces import Pieces
from hpcopt.results.atomic import replacing
from hpcopt.results.files import opened, read_datasets, write_contents
from hpcopt.results.stale import retrying
from hpcopt.team import Team

T = TypeVar("T")

# An array passes through rank 0 in windows of this many numbers.
_WINDOW = 1 << 16


def write_together(
    team: Team,
    path: str,
    before_rename: Callable[[], None],
    attributes: dict[str, Any],
    datasets: Mapping[str, Array | Pieces],
) -> None:
    """Replace the file. Arrays are rank 0's, and pieces are joined."""
    file: Any = None
    with ExitStack() as stack:
        with team.together():
            if team.rank == 0:
                file = stack.enter_context(replacing(path, before_rename))
                whole = {name: array for name, array in datasets.items() if not isinstance(array, Pieces)}
                write_contents(file, attributes, whole)
        for name, pieces in datasets.items():
            if isinstance(pieces, Pieces):
                stored = file and file.create_dataset(name, pieces.shape, pieces.values.dtype)
                _join(team, pieces, stored)
        with team.together():
            stack.close()


def _join(team: Team, pieces: Pieces, stored: Any) -> None:
    values = np.ascontiguousarray(pieces.values)
    for window, mine in _windows(pieces.places, pieces.shape):
        own = (take_rows(pieces.places, mine) - window.start).astype(np.uint32, copy=False), take_rows(values, mine)
        arrived = [team.swap([column, *[column[:0]] * (team.size - 1)]) for column in own]
        if team.rank == 0:
            places, theirs = (np.concatenate(parts) for parts in arrived)
            stored[window] = Pieces(places, theirs, window.stop - window.start).filled()


class SharedFile:
    """Every rank calls each method. `advice` ends the message about a damaged file."""

    def __init__(self, team: Team, path: str, what: str, advice: str = "") -> None:
        self.path, self._team, self._what, self._advice = path, team, what, advice

    def read(self, reader: Callable[[Any], T]) -> T:
        def attempt() -> T:
            with opened(self.path, self._what) as file:
                return reader(file)

        found: Any = None
        with self._team.together():
            if self._team.rank == 0:
                try:
                    found = retrying(attempt)
                except InputError as error:
                    raise InputError(f"{error}{self._advice}") from None
        return self._team.broadcast(found)

    def group(self, name: str, hollow: tuple[str, ...] = ()) -> dict[str, Array]:
        return self.read(lambda file: read_datasets(file[name], hollow) if name in file else {})

    def array(self, name: str, window: slice | tuple[()] = ()) -> Array:
        return self.read(lambda file: np.asarray(file[name][window]))

    def rows(self, name: str, places: Array) -> Array:
        """Return an array's rows at this rank's `places`. Those beyond its end are zero."""
        shape, dtype = self.read(lambda file: (file[name].shape, file[name].dtype))
        found = np.zeros((places.size, *shape[1:]), dtype)
        for window, mine in _windows(places, shape):
            found[mine] = self.array(name, window)[places[mine] - window.start]
        return found

    def places(self, name: str, wanted: Array) -> tuple[Array, int]:
        """Return where each of `wanted` stands in a list of distinct numbers, or −1; and that list's length."""
        shape = self.read(lambda file: file[name].shape)
        by_value, places = np.argsort(wanted), np.full(wanted.size, -1)
        ordered = np.append(wanted[by_value].astype(np.int64), -1)
        for window, _ in _windows(wanted[:0], shape):
            stored = self.array(name, window)
            at = np.searchsorted(ordered[:-1], stored)
            hits = np.flatnonzero(ordered[at] == stored)
            places[by_value[at[hits]]] = window.start + hits
        return places, shape[0]


def _windows(places: Array, shape: tuple[int, ...]) -> Iterator[tuple[slice, Array]]:
    """Yield each window of an array's rows, and which of `places` lie in it."""
    step = max(_WINDOW // max(math.prod(shape[1:]), 1), 1)
    firsts = range(0, shape[0], step)
    ends, order = np.zeros(len(firsts) + 2, np.int64), np.empty(places.size, np.min_scalar_type(places.size | 1 << 31))
    _sort_by_window(places, shape[0], step, ends, order)
    for first, mine in zip(firsts, np.split(order, ends), strict=False):
        yield slice(first, min(first + step, shape[0])), mine


@kernel
def _sort_by_window(places: Array, length: int, step: int, ends: Array, order: Array) -> None:
    """Places outside the array come last. Unlike NumPy's sort, it needs no memory but the order's."""
    beyond = ends.size - 2
    for place in places:
        ends[1 + (np.int64(place) // step if 0 <= place < length else beyond)] += 1
    for k in range(beyond):
        ends[k + 1] += ends[k]
    for k in range(places.size):
        window = np.int64(places[k]) // step if 0 <= places[k] < length else beyond
        order[ends[window]] = k
        ends[window] += 1
