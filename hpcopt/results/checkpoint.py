"""Save and restore all of a solver's state, in a form that does not depend on the number of ranks or threads."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.problems.features.pieces import Pieces
from hpcopt.results.files import read_attributes
from hpcopt.results.output import Output
from hpcopt.results.shared_file import SharedFile, write_together
from hpcopt.solvers.base import Solver


def save_checkpoint(
    output: Output, solver: Solver[Any], attributes: dict[str, Any], datasets: Mapping[str, Array | Pieces]
) -> None:
    """Write the solver's state beside the driver's `attributes` and `datasets`. Every rank calls it."""
    design, layout, team = solver.design, solver.design.layout, output.team
    # The features stand in the order of their owners, so the intercept is first.
    places = sum(team.gather(layout.owned_rows.size)[: team.rank]) + np.arange(layout.owned_rows.size)
    ids = layout.owned_ids()
    state: dict[str, Array | Pieces] = {
        "feature_ids": Pieces(places[places.size - ids.size :] - layout.reserved, ids, layout.census.features)
    }
    idle = solver.idle_state()
    for name in (name for name in solver.state_names("feature") if name not in idle):
        state[f"feature_state/{name}"] = Pieces(places, layout.owned(getattr(solver, name)), layout.features)
    for name in solver.state_names("owned"):
        state[f"feature_state/{name}"] = Pieces(places, getattr(solver, name), layout.features)
    for name in (name for name in solver.state_names("row") if name not in idle):
        state[f"row_state/{name}"] = Pieces(design.row_ids, getattr(solver, name), design.n)
    for name in solver.state_names("other"):
        state[f"other_state/{name}"] = np.asarray(getattr(solver, name))
    write_together(team, output.checkpoint_path, output.before_rename, attributes, {**datasets, **state})


class Checkpoint(SharedFile):
    def __init__(self, output: Output) -> None:
        advice = ". Remove it to resume from the result's model instead"
        super().__init__(output.team, output.checkpoint_path, "checkpoint", advice)
        self.attributes = self.read(read_attributes)

    def restore(self, solver: Solver[Any]) -> None:
        design, layout = solver.design, solver.design.layout
        places, features = self.places("feature_ids", layout.ids)
        if design.team.combined(features != layout.census.features or bool((places < 0).any())):
            raise InputError(f"{self.path} holds other features than the data")
        places = np.concatenate([np.arange(layout.reserved), layout.reserved + places])
        stored = self.read(
            lambda file: [name for kind in ("feature", "row", "other") for name in file.get(f"{kind}_state", ())]
        )
        absent = set(solver.later_state) - set(stored)
        for kind, wanted in (("feature", places), ("owned", layout.owned(places))):
            for name in solver.state_names(kind):
                if name in absent:
                    continue
                rows = self.rows(f"feature_state/{name}", wanted)
                if rows.size or name not in solver.later_state:  # unused later state may be stored without columns
                    getattr(solver, name)[...] = rows
        for name in (name for name in solver.state_names("row") if name not in absent):
            getattr(solver, name)[...] = self.rows(f"row_state/{name}", design.row_ids)
        for name in (name for name in solver.state_names("other") if name not in absent):
            value, current = self.array(f"other_state/{name}"), getattr(solver, name)
            if isinstance(current, np.ndarray):
                current[...] = value
            else:
                setattr(solver, name, value.item())
        solver.resume()
