"""The three kinds of bookkeeping in an exchange: a rank's replica, a relay's running sum, and the master's state."""

from collections import deque

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.combine import Combiner, combine
from hpcopt.kernels.intrinsics import atomic_add, compare_and_swap
from hpcopt.kernels.jit import exact_kernel, kernel
from hpcopt.runtime.packets import Packet


class Scratch:
    """Room to build a packet of unknown size."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.features, self.values = np.empty(shape[0], np.uint32), np.empty(shape)

    def packet(self, clock: Array, count: int) -> Packet:
        return Packet(clock.copy(), self.features[:count].copy(), self.values[:count].copy())


class Replica:
    """Keeps a rank's table equal to the master's last known state plus all its own changes that the master lacks."""

    def __init__(self, scratch: Scratch, rank: int) -> None:
        self._scratch, self._rank = scratch, rank
        self._accounted = np.empty_like(scratch.values)  # the table, less the changes not yet taken
        self._pending = np.zeros(scratch.values.shape)  # changes taken that have not come back
        self._pending_count = np.zeros(len(scratch.values), np.uint16)
        self._outstanding: deque[Packet] = deque()

    def attach(self, table: Array, shared: bool) -> None:
        """Begin a sweep. `shared` says that other threads write to the table meanwhile."""
        self._table, self._shared = table, shared
        self._accounted[:] = table

    def take_changes(self, clock: Array, reach: int) -> Packet:
        """Return what has changed in the first `reach` features since they were last taken."""
        out = self._scratch
        count = _take(self._table, self._accounted, self._pending, self._pending_count, reach, out.features, out.values)
        self._outstanding.append(out.packet(clock, count))
        return self._outstanding[-1]

    def adopt(self, state: Packet) -> None:
        while self._outstanding and self._outstanding[0].clock[self._rank] <= state.clock[self._rank]:
            _settle(self._pending, self._pending_count, *self._outstanding.popleft()[1:])
        _adopt(self._table, self._accounted, self._pending, state.features, state.values, self._shared)


class RunningSum:
    """Adds packets of changes into one."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._sum = np.zeros(scratch.values.shape)
        self._touched = np.zeros(len(scratch.values), np.bool_)
        self._reach = 0

    def add(self, changes: Packet) -> None:
        _accumulate(self._sum, self._touched, changes.features, changes.values)
        self._reach = max(self._reach, changes.reach)

    def take(self, clock: Array) -> Packet:
        out, reach, self._reach = self._scratch, self._reach, 0
        return out.packet(clock, _empty(self._sum, self._touched, reach, out.features, out.values))


class Master:
    """The state of record, and when each feature last changed, so that each listener gets only what is new to it."""

    def __init__(self, scratch: Scratch, listeners: int) -> None:
        self._scratch = scratch
        self._state = np.empty_like(scratch.values)
        self._changed_at = np.zeros(len(scratch.values), np.int64)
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
        out, since, reach = self._scratch, self._told_at[listener], self._reach[listener]
        self._told_at[listener], self._reach[listener] = self._version, 0
        return out.packet(clock, _collect(self._state, self._changed_at, since, reach, out.features, out.values))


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
