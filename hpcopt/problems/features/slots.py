"""Places in a table for some ids, in memory that follows the ids at hand rather than the largest possible one."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel

_ALWAYS_DIRECT = 1 << 18


def merged(*parts: Array) -> Array:
    """Return their distinct values, rising. NumPy's `unique` takes several times as long."""
    ordered = np.sort(np.concatenate(parts))
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: ordered.size]]


class Slots:
    """Where `ids` fill much of range(space), an id is its own slot. Otherwise it is its place among them, sorted."""

    def __init__(self, ids: list[Array], space: int) -> None:
        self.size, self._ids = space, None
        if space > max(2 * sum(some.size for some in ids), _ALWAYS_DIRECT):
            self._ids = merged(*ids)
            self.size = self._ids.size
            # An index of the ids' leading bits leaves a search a few steps.
            self._shift = (space // max(self.size, 1)).bit_length()
            self._starts = np.searchsorted(self._ids, np.arange((space >> self._shift) + 2) << self._shift)

    def of(self, ids: Array) -> Array:
        """Return the slots of ids that are among those given at first."""
        if self._ids is None:
            return ids
        slots = np.empty(ids.size, np.uint32)
        _find(self._ids, self._starts, self._shift, ids, slots)
        return slots

    def ids_at(self, slots: Array) -> Array:
        return slots if self._ids is None else self._ids[slots]


@kernel
def _find(ordered: Array, starts: Array, shift: int, ids: Array, slots: Array) -> None:
    for k in range(ids.size):
        low, high = starts[ids[k] >> shift], starts[(ids[k] >> shift) + 1]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if ordered[middle] <= ids[k] else (low, middle)
        slots[k] = low
