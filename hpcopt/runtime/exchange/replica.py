"""A rank's table as the exchange keeps it: the last record that reached it, plus its own changes that this lacks."""

from collections import deque

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import atomic_add, compare_and_swap
from hpcopt.kernels.jit import exact_inline, exact_kernel
from hpcopt.kernels.scatter import put_rows


class Replica:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.accounted = np.empty(shape)  # the table, less the changes not yet taken
        self.record = np.empty(shape)  # true in the rows that this rank owns

    def attach(self, table: Array, shared: bool, early: int, end: int) -> None:
        """Begin a sweep that exchanges rows before `end`, and those from `early` on only at its last exchange.

        `shared` says that other threads write to the table.
        """
        self.table, self.shared, self.working, self._early = table, shared, True, early
        self.accounted[:end], self.record[:early] = table[:end], table[:early]

    def last_record(self) -> Array:
        """Return the record for the last exchange, after its changes were taken. Most rows are as the sweep began."""
        self.accounted[: self._early] = self.record[: self._early]
        return self.accounted

    def route(self, rows: Array | None) -> "Route":
        return Route(self, rows)


class Route:
    """Some rows of a replica, whose changes go one way and come back as the record. Each trip takes leading ones.

    `rows` of None are the table's own first rows.
    """

    def __init__(self, replica: Replica, rows: Array | None) -> None:
        self._replica, self._rows = replica, rows
        self._away: deque[Array] = deque()

    def take(self, count: int) -> Array:
        """Return what has changed since these rows were last taken. It must stay as it is until they are back."""
        replica = self._replica
        changes = np.empty((count, replica.table.shape[1]))
        _take(replica.table.reshape(-1), replica.accounted.reshape(-1), self._rows, changes, replica.working)
        self._away.append(changes)
        return changes

    def adopt(self, record: Array) -> None:
        """Take in the answer to the oldest changes that are away."""
        replica, count = self._replica, len(self._away.popleft())
        record = record.reshape(count, replica.table.shape[1])
        if replica.working:
            record = record.copy() if self._away else record
            for later in self._away:
                record[: len(later)] += later[:count]
            _adopt(replica.table.reshape(-1), replica.accounted.reshape(-1), self._rows, record, replica.shared)
        elif self._rows is None:
            replica.table[:count] = record
        else:
            put_rows(replica.table, self._rows[:count], record)


@exact_inline
def _place(rows: Array | None, k: int, width: int) -> np.uint64:
    """Return where a route's k-th number stands in the flat table."""
    if rows is None:
        return np.uint64(k)
    return np.uint64(rows[np.uint64(k)]) if width == 1 else np.uint64(rows[k // width] * width + k % width)


@exact_kernel
def _take(table: Array, accounted: Array, rows: Array | None, changes: Array, working: bool) -> None:
    out, width = changes.reshape(-1), changes.shape[1]
    for k in range(out.size):
        at = _place(rows, k, width)
        value = table[at]
        out[np.uint64(k)] = value - accounted[at]
        if working:
            accounted[at] = value


@exact_kernel
def _adopt(table: Array, accounted: Array, rows: Array | None, values: Array, shared: bool) -> None:
    """Put the changes not yet taken on top of new values."""
    new, width = values.reshape(-1), values.shape[1]
    for k in range(0 if shared else new.size):
        at = _place(rows, k, width)
        table[at], accounted[at] = new[k] + (table[at] - accounted[at]), new[k]
    for k in range(new.size if shared else 0):
        at = _place(rows, k, width)
        old, accounted[at] = accounted[at], new[k]
        if new[k] != old and not compare_and_swap(table, at, old, new[k]):
            atomic_add(table, at, new[k] - old)
