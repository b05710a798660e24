"""Add one worker's changes to a state that others changed meanwhile. Threads and ranks use the same rule.

`solvers.sharing` chooses the numbers; docs/parallel.md derives them.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import prefetch_to_write
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.rows import add

# A proximal solver keeps, in two more slots, its moves before thresholding and the sum of its steps.
MOVES_SLOT, STEPS_SLOT = 2, 3


class Combiner(NamedTuple):
    """The first `damped` columns receive u − spread·basisᵀ·u, where u = shrink ∘ change. The rest are summed."""

    damped: int = 0
    shrink: Array = np.ones(0)  # (features,)
    basis: Array = np.ones((0, 0))  # (directions, leading features)
    spread: Array = np.ones((0, 0))
    proximal: bool = False  # threshold after combining, so that many workers do not overshoot a zero or a bound
    l1: float = 0.0
    low: float = -np.inf
    high: float = np.inf
    first_penalised: int = 0


@inline
def threshold(value: float, amount: float, low: float, high: float) -> float:
    """Move `value` by `amount` toward zero, then into [low, high]."""
    return min(max(value - min(max(value, -amount), amount), low), high)


@kernel
def combine(table: Array, features: Array, changes: Array, how: Combiner, atomic: bool) -> None:
    """Apply `changes` (count, columns) to the rows `features` (increasing) of `table`. It overwrites `changes`."""
    columns, width = table.shape[1], how.damped
    for k in range(features.size):
        j = features[k]
        prefetch_to_write(table, (features[min(k + 64, features.size - 1)], 0))
        for c in range(width):
            changes[k, c] *= how.shrink[j]
            if how.proximal:
                changes[k, MOVES_SLOT * width + c] *= how.shrink[j]
                changes[k, STEPS_SLOT * width + c] *= how.shrink[j]
                if j >= how.first_penalised:
                    moved = table[j, c] + changes[k, MOVES_SLOT * width + c]
                    amount = how.l1 * changes[k, STEPS_SLOT * width + c]
                    changes[k, c] = threshold(moved, amount, how.low, how.high) - table[j, c]
        for c in range(columns):
            if changes[k, c] != 0:
                add(table, j, c, changes[k, c], atomic)
    for direction in range(how.basis.shape[0]):
        for c in range(width):
            _damp_direction(table, features, changes, how, direction, c, atomic)


@inline
def _damp_direction(
    table: Array, features: Array, changes: Array, how: Combiner, direction: int, c: int, atomic: bool
) -> None:
    leading = how.basis.shape[1]
    load = 0.0
    for k in range(min(features.size, leading)):
        if features[k] < leading:
            load += how.basis[direction, features[k]] * changes[k, c]
    if load == 0:
        return
    for j in range(leading):
        correction = -load * how.spread[direction, j]
        if how.proximal:
            held = table[j, c]
            if j >= how.first_penalised and ((held == 0 and how.l1 > 0) or not how.low < held < how.high):
                continue
            add(table, j, MOVES_SLOT * how.damped + c, correction, atomic)
        add(table, j, c, correction, atomic)
