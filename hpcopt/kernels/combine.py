"""Add one worker's changes to a state that others changed meanwhile. Threads and ranks use the same rule.

`solvers.parts.combining` chooses the numbers; docs/parallel.md derives them.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import keep_loop_plain, prefetch_to_write
from hpcopt.kernels.jit import inline, kernel
from hpcopt.kernels.rows import add

# A proximal solver keeps, in two more slots, its moves before thresholding and the sum of its steps.
MOVES_SLOT, STEPS_SLOT = 2, 3
_AHEAD = 64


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

    # The rest makes it a `solvers.engine.Merge`.

    @property
    def frozen(self) -> None:
        return None

    @property
    def shared_only(self) -> bool:
        return False

    @property
    def wants_squares(self) -> bool:
        return False

    @property
    def early_bytes(self) -> tuple[int, int]:
        return 8, 8

    @property
    def reach(self) -> int:
        return self.basis.shape[1]

    def into_head(self, record: Array, changes: Array, epochs: float) -> None:
        combine(record, changes, np.empty(0, np.uint32), changes[:0], self, False)

    def into_tail(self, record: Array, rows: Array, changes: Array, squares: Array, epochs: float) -> None:
        combine(record, changes[:0], rows, changes, self, False)


@inline
def threshold(value: float, amount: float, low: float, high: float) -> float:
    """Move `value` by `amount` toward zero, then into [low, high]."""
    return min(max(value - min(max(value, -amount), amount), low), high)


@kernel
def combine(table: Array, head: Array, features: Array, changes: Array, how: Combiner, atomic: bool) -> None:
    """Apply `head` to the leading rows of `table`, and `changes` to its later rows `features` (increasing).

    It overwrites both.
    """
    careful = len(head) if atomic or how.proximal else min(how.basis.shape[1], len(head))
    for j in range(careful):
        prefetch_to_write(table, (j + _AHEAD, 0))
        _apply_row(table, j, head, j, how, atomic)
    _stream_rows(table, head, careful, how)
    for k in range(features.size):
        prefetch_to_write(table, (features[min(k + _AHEAD, features.size - 1)], 0))
        _apply_row(table, features[k], changes, k, how, atomic)
    for direction in range(how.basis.shape[0]):
        for c in range(how.damped):
            _damp_direction(table, head, features, changes, how, direction, c, atomic)


@inline
def _apply_row(table: Array, j: int, changes: Array, k: int, how: Combiner, atomic: bool) -> None:
    """Add changes[k] to table[j], and leave in it what was added."""
    width = how.damped
    for c in range(width):
        keep_loop_plain()
        changes[k, c] *= how.shrink[j]
        if how.proximal:
            changes[k, MOVES_SLOT * width + c] *= how.shrink[j]
            changes[k, STEPS_SLOT * width + c] *= how.shrink[j]
            if j >= how.first_penalised:
                moved = table[j, c] + changes[k, MOVES_SLOT * width + c]
                amount = how.l1 * changes[k, STEPS_SLOT * width + c]
                changes[k, c] = threshold(moved, amount, how.low, how.high) - table[j, c]
    for c in range(table.shape[1]):
        if changes[k, c] != 0:
            add(table, j, c, changes[k, c], atomic)


@inline
def _stream_rows(table: Array, head: Array, first: int, how: Combiner) -> None:
    """Add the rows of `head` from `first` on, at the speed of memory."""
    state, changes = table.reshape(-1), head.reshape(-1)
    start, end = np.uint64(first * table.shape[1]), np.uint64(changes.size)
    if how.damped == 0:
        for k in range(start, end):
            state[k] += changes[k]
    elif table.shape[1] == 1:
        for k in range(start, end):
            state[k] += how.shrink[k] * changes[k]
    else:
        for j in range(np.uint64(first), np.uint64(len(head))):
            for c in range(table.shape[1]):
                keep_loop_plain()
                table[j, c] += head[j, c] * (how.shrink[j] if c < how.damped else 1.0)


@inline
def _damp_direction(
    table: Array, head: Array, features: Array, changes: Array, how: Combiner, direction: int, c: int, atomic: bool
) -> None:
    leading = how.basis.shape[1]
    load = 0.0
    for j in range(min(len(head), leading)):
        load += how.basis[direction, j] * head[j, c]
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
