"""The three kinds of bookkeeping in an exchange: a rank's replica, a relay's running sum, and the master's state."""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.combine import Combiner, combine
from hpcopt.kernels.intrinsics import atomic_add, compare_and_swap
from hpcopt.kernels.jit import exact_kernel, kernel
from hpcopt.runtime.packets import Packet


def _packet(clock: Array, reach: int, columns: int, fill: Callable[[Array, Array], int]) -> Packet:
    """`fill(features, values)` writes at most `reach` rows and returns how many. Unused room costs no memory."""
    features, values = np.empty(reach, np.uint32), np.empty((reach, columns))
    count = fill(features, values)
    return Packet(clock.copy(), features[:count], values[:count])


class Replica:
    """Keeps a rank's table equal to the master's last known state plus all its own changes that the master lacks."""

    def __init__(self, shape: tuple[int, ...], rank: int) -> None:
        self._rank = rank
        self._accounted = np.empty(shape)  # the table, less the changes not yet taken
        self._pending = np.zeros(shape)  # changes taken that have not come back
        self._pending_count = np.zeros(shape[0], np.uint16)
        self._outstanding: deque[Packet] = deque()

    def attach(self, table: Array, shared: bool) -> None:
        """Begin a sweep. `shared` says that other threads write to the table meanwhile."""
        self._table, self._shared = table, shared
        self._accounted[:] = table

    def take_changes(self, clock: Array, reach: int) -> Packet:
        """Return what has changed in the first `reach` features since they were last taken."""
        fill = partial(_take, self._table, self._accounted, self._pending, self._pending_count, reach)
        self._outstanding.append(_packet(clock, reach, self._table.shape[1], fill))
        return self._outstanding[-1]

    def adopt(self, state: Packet) -> None:
        while self._outstanding and self._outstanding[0].clock[self._rank] <= state.clock[self._rank]:
            _settle(self._pending, self._pending_count, *self._outstanding.popleft()[1:])
        _adopt(self._table, self._accounted, self._pending, state.features, state.values, self._shared)


class RunningSum:
    """Adds packets of changes into one."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sum = np.zeros(shape)
        self._touched = np.zeros(shape[0], np.bool_)
        self._reach = 0

    def add(self, changes: Packet) -> None:
        _accumulate(self._sum, self._touched, changes.features, changes.values)
        self._reach = max(self._reach, changes.reach)

    def take(self, clock: Array) -> Packet:
        reach, self._reach = self._reach, 0
        return _packet(clock, reach, self._sum.shape[1], partial(_empty, self._sum, self._touched, reach))


class Master:
    """The state of record, and when each feature last changed, so that each listener gets only what is new to it."""

    def __init__(self, shape: tuple[int, ...], listeners: int) -> None:
        self._state = np.empty(shape)
        self._changed_at = np.zeros(shape[0], np.int64)
        self._version = 0
        self._told_at, self._reach = np.zeros((2, listeners), np.int64)

    def attach(self, table: Array, combiner: Combiner) -> None:
        self._state[:] = table
        self._combiner = combiner

    def apply(self, changes: Packet) -> None:
        """It overwrites the packet's values."""
        combine(self._state, changes.features, changes.values, self._combiner, False)
        self._version += 1
        leading = self._combiner.basis.shape[1]
        _stamp(self._changed_at, changes.features, leading, self._version)
        np.maximum(self._reach, max(changes.reach, leading), out=self._reach)

    def news_for(self, listener: int, clock: Array) -> Packet:
        since, reach = self._told_at[listener], self._reach[listener]
        self._told_at[listener], self._reach[listener] = self._version, 0
        return _packet(
            clock, reach, self._state.shape[1], partial(_collect, self._state, self._changed_at, since, reach)
        )


@exact_kernel
def _take(
    table: Array, accounted: Array, pending: Array, counts: Array, reach: int, features: Array, out: Array
) -> int:
    count = 0
    for j in range(reach):
        changed = False
        for c in range(table.shape[1]):
            value = table[j, c]
            out[count, c] = value - accounted[j, c]
            changed |= value != accounted[j, c]
            accounted[j, c] = value
        features[count] = j
        count += changed
    for k in range(count):
        counts[features[k]] += 1
        for c in range(table.shape[1]):
            pending[features[k], c] += out[k, c]
    return count


@exact_kernel
def _settle(pending: Array, counts: Array, features: Array, changes: Array) -> None:
    for k in range(features.size):
        j = features[k]
        counts[j] -= 1
        for c in range(pending.shape[1]):
            # An exact zero, not a rounding residue, so that drained ranks agree bit for bit.
            pending[j, c] = pending[j, c] - changes[k, c] if counts[j] else 0.0


@exact_kernel
def _adopt(table: Array, accounted: Array, pending: Array, features: Array, values: Array, shared: bool) -> None:
    for k in range(features.size):
        j = features[k]
        for c in range(table.shape[1]):
            old, new = accounted[j, c], values[k, c] + pending[j, c]
            accounted[j, c] = new
            if not shared:
                table[j, c] = new + (table[j, c] - old)
            elif not compare_and_swap(table, (j, c), old, new):
                atomic_add(table, (j, c), new - old)


@kernel
def _accumulate(total: Array, touched: Array, features: Array, changes: Array) -> None:
    for k in range(features.size):
        touched[features[k]] = True
        for c in range(total.shape[1]):
            total[features[k], c] += changes[k, c]


@kernel
def _empty(total: Array, touched: Array, reach: int, features: Array, out: Array) -> int:
    count = 0
    for j in range(reach):
        features[count] = j
        count += touched[j]
        touched[j] = False
    for k in range(count):
        for c in range(total.shape[1]):
            out[k, c] = total[features[k], c]
            total[features[k], c] = 0.0
    return count


@kernel
def _stamp(changed_at: Array, features: Array, leading: int, version: int) -> None:
    for j in range(leading):
        changed_at[j] = version
    for k in range(features.size):
        changed_at[features[k]] = version


@kernel
def _collect(state: Array, changed_at: Array, since: int, reach: int, features: Array, out: Array) -> int:
    count = 0
    for j in range(reach):
        features[count] = j
        count += changed_at[j] > since
    for k in range(count):
        for c in range(state.shape[1]):
            out[k, c] = state[features[k], c]
    return count
