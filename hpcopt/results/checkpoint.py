"""Save and restore all of a solver's state, in a form that does not depend on the number of ranks or threads."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.results.atomic import replacing
from hpcopt.results.files import opened, read_attributes, read_datasets, write_contents
from hpcopt.results.output import Output
from hpcopt.solvers.base import Solver

T = TypeVar("T")

# Per-row state passes through rank 0 in windows of this many numbers, so that no rank holds all of it.
_WINDOW = 1 << 20


def save_checkpoint(
    output: Output, solver: Solver[Any], attributes: dict[str, Any], datasets: dict[str, Array]
) -> None:
    """Write the solver's state beside the driver's `attributes` and `datasets`. Every rank calls it."""
    design, team = solver.design, output.team
    datasets = {**datasets, "feature_ids": design.feature_ids}
    for kind in ("feature", "other"):
        datasets |= {f"{kind}_state/{name}": np.asarray(getattr(solver, name)) for name in solver.state_names(kind)}
    with ExitStack() as stack:
        with team.together():
            if team.rank == 0:
                file = stack.enter_context(replacing(output.checkpoint_path, output.before_rename))
                write_contents(file, attributes, datasets)
        for name in solver.state_names("row"):
            own = getattr(solver, name)
            if team.rank == 0:
                stored = file.create_dataset(f"row_state/{name}", (design.n, *own.shape[1:]), own.dtype)
            for window, mine in _windows(design.n, design.row_ids, own):
                gathered = np.zeros((window.stop - window.start, *own.shape[1:]), own.dtype)
                gathered[design.row_ids[mine] - window.start] = own[mine]
                team.reduce(gathered)
                if team.rank == 0:
                    stored[window] = gathered
        with team.together():
            stack.close()


class Checkpoint:
    """Reads on rank 0 and tells the others. Every rank calls each method."""

    def __init__(self, output: Output) -> None:
        self._path, self._team = output.checkpoint_path, output.team
        self.attributes = self._read(read_attributes)

    def group(self, name: str) -> dict[str, Array]:
        return self._read(lambda file: read_datasets(file[name]) if name in file else {})

    def restore(self, solver: Solver[Any]) -> None:
        design = solver.design
        places = self._places(design.feature_ids, design.first_penalised)
        for name in solver.state_names("feature"):
            getattr(solver, name)[...] = self._array(f"feature_state/{name}")[places]
        for name in solver.state_names("other"):
            stored, current = self._array(f"other_state/{name}"), getattr(solver, name)
            if isinstance(current, np.ndarray):
                current[...] = stored
            else:
                setattr(solver, name, stored.item())
        for name in solver.state_names("row"):
            own = getattr(solver, name)
            for window, mine in _windows(design.n, design.row_ids, own):
                own[mine] = self._array(f"row_state/{name}", window)[design.row_ids[mine] - window.start]

    def _places(self, feature_ids: Array, reserved: int) -> Array:
        """Return where each of the solver's features stands in the file."""
        stored = self._array("feature_ids")
        by_id = np.argsort(stored)
        if not np.array_equal(stored[by_id], np.sort(feature_ids)):
            raise InputError(f"{self._path} holds other features than the data")
        return np.concatenate([np.arange(reserved), reserved + by_id[np.searchsorted(stored[by_id], feature_ids)]])

    def _array(self, path: str, window: slice | tuple[()] = ()) -> Array:
        return self._read(lambda file: np.asarray(file[path][window]))

    def _read(self, reader: Callable[[Any], T]) -> T:
        found: Any = None
        with self._team.together():
            if self._team.rank == 0:
                try:
                    with opened(self._path, "checkpoint") as file:
                        found = reader(file)
                except InputError as error:
                    raise InputError(f"{error}. Remove it to resume from the result's model instead") from None
        return self._team.broadcast(found)


def _windows(total_rows: int, row_ids: Array, own: Array) -> Iterator[tuple[slice, slice]]:
    """Yield each window of the whole data set's rows, and the run of this rank's rows that lies in it."""
    step = max(_WINDOW // max(int(np.prod(own.shape[1:])), 1), 1)
    for first in range(0, total_rows, step):
        last = min(first + step, total_rows)
        yield slice(first, last), slice(*np.searchsorted(row_ids, (first, last)))
