"""What every analysis returns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from hpcopt.analysis.drawing import drawn
from hpcopt.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
Table = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Analysis:
    """One figure and its numbers. A table maps the names of its columns to arrays of one length."""

    name: str  # of its files in a report
    title: str
    problem: str
    simulated: bool
    note: str  # how to read it
    summary: Table = field(repr=False)
    points: Table = field(repr=False)  # what the figure draws; empty if that is the summary
    _draw: Callable[["Figure"], None] = field(repr=False)

    def figure(self) -> "Figure":
        """Draw a new matplotlib figure."""
        return drawn(self._draw, self.simulated)


def table_of(rows: Iterable[dict[str, Any]], simulated: bool | None = None) -> Table:
    """Stack rows into columns. Where a row holds arrays, it stands for as many rows, with its other values repeated."""
    marked = [row if simulated is None else {**row, "simulated": simulated} for row in rows]
    blocks = [dict(zip(row, np.broadcast_arrays(*map(np.atleast_1d, row.values())), strict=True)) for row in marked]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]} if blocks else {}


def pages(name: str, items: Sequence[T], most: int) -> list[tuple[str, Sequence[T]]]:
    """Split what one figure cannot hold into even parts, each with a name for its files."""
    count = -(-len(items) // most)
    parts = [items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count)]
    return [(name if count == 1 else f"{name}-{k}", part) for k, part in enumerate(parts, 1)]
