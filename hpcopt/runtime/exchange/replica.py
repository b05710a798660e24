"""A rank's table as the exchange keeps it: the last record that reached it, plus its own changes that this lacks.

Some rows' changes go one way and come back as the record. Meanwhile they wait in a queue, `away`. Each trip takes
leading ones of those rows, and `rows` of None are the table's own first.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import atomic_add, compare_and_swap
from hpcopt.kernels.jit import exact_inline, exact_kernel
from hpcopt.kernels.memory import free
from hpcopt.runtime.exchange.messages import (
    WORD,
    add_into,
    copy_into,
    first,
    following,
    new_message,
    numbers_of,
    pop,
)


class Replica(NamedTuple):
    """Its tables are flat."""

    table: Array
    accounted: Array  # the table, less the changes not yet taken
    width: int
    shared: bool  # other threads write to the table
    working: bool  # the sweep's last changes have yet to be taken


@exact_kernel
def take(replica: Replica, kind: int, rows: Array | None, count: int) -> int:
    """Return a message of what has changed since these rows were last taken."""
    message = new_message(kind, count * replica.width, WORD)
    table, accounted, changes = replica.table, replica.accounted, numbers_of(message)
    for k in range(changes.size):
        at = _place(rows, k, replica.width)
        value = table[at]
        changes[k] = value - accounted[at]
        if replica.working:
            accounted[at] = value
    return message


@exact_kernel
def adopt(replica: Replica, rows: Array | None, record: Array, away: Array) -> None:
    """Take in the answer to the oldest changes that are away."""
    answered = pop(away)
    if not replica.working:
        for k in range(record.size):
            replica.table[_place(rows, k, replica.width)] = record[k]
    else:
        new, later = numbers_of(answered), first(away)
        copy_into(new, record)
        while later:
            add_into(new, numbers_of(later))
            later = following(later)
        _put_under(replica, rows, new)
    free(answered)


@exact_inline
def _put_under(replica: Replica, rows: Array | None, new: Array) -> None:
    """Put the changes not yet taken on top of new values."""
    table, accounted = replica.table, replica.accounted
    for k in range(0 if replica.shared else new.size):
        at = _place(rows, k, replica.width)
        table[at], accounted[at] = new[k] + (table[at] - accounted[at]), new[k]
    for k in range(new.size if replica.shared else 0):
        at = _place(rows, k, replica.width)
        old, accounted[at] = accounted[at], new[k]
        if new[k] != old and not compare_and_swap(table, at, old, new[k]):
            atomic_add(table, at, new[k] - old)


@exact_inline
def _place(rows: Array | None, k: int, width: int) -> np.uint64:
    """Return where the k-th number of these rows stands in the flat table."""
    if rows is None:
        return np.uint64(k)
    return np.uint64(rows[np.uint64(k)]) if width == 1 else np.uint64(rows[k // width] * width + k % width)
