"""An array of which each rank has some rows."""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.scatter import put_rows
from hpcopt.team import Team

_ROUND_NUMBERS = 1 << 18


class Pieces(NamedTuple):
    """Rows that no rank has are zero."""

    places: Array
    values: Array
    length: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.length, *self.values.shape[1:]

    def filled(self) -> Array:
        """Return the array that this rank's rows alone make."""
        array = np.zeros(self.shape, self.values.dtype)
        put_rows(array, self.places, np.ascontiguousarray(self.values))
        return array

    def gathered(self, team: Team) -> Array:
        """Return the whole array, on every rank. The rows come in rounds, so that no rank holds them twice."""
        array = np.zeros(self.shape, self.values.dtype)
        step = -(-_ROUND_NUMBERS // team.size // math.prod(self.shape[1:]))
        for first in range(0, int(team.combined(self.places.size, "max")), step):
            put_rows(array, *(team.concatenate(own[first : first + step]) for own in (self.places, self.values)))
        return array
