"""Send the upper half of each number, and make up for the rest in the next message. That halves a link's bytes.

A half keeps a float64's range and six digits. Changes carry their remainder on, and a record goes as its difference
from what the peer was last told, so the error falls as the run converges. A sweep's last messages are whole. The
numbers of one kind of message to one peer are always the same leading ones.
"""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import exact_inline, exact_kernel
from hpcopt.kernels.memory import free
from hpcopt.runtime.exchange.messages import (
    copy_into,
    first,
    halves_of,
    in_halves,
    new_message,
    numbers_of,
    pop,
    push,
    size_of,
)

_BITS, _ROUNDING = np.uint64(32), np.uint64(1 << 31)


@exact_kernel
def pack_changes(kind: int, values: Array, memory: Array, halving: bool) -> int:
    """Return a new message. `memory` is a queue that keeps what is owed to its receiver."""
    message, owed = new_message(kind, values.size, halving), numbers_of(_kept(memory, values.size * halving))
    if halving:
        halves = halves_of(message)
        for k in range(values.size):
            total = values[k] + owed[k]
            halves[k], owed[k] = _half(total), total - _whole(_half(total))
        return message
    numbers = numbers_of(message)
    copy_into(numbers, values)
    for k in range(min(owed.size, values.size)):
        numbers[k], owed[k] = numbers[k] + owed[k], 0.0
    return message


@exact_kernel
def pack_record(kind: int, values: Array, memory: Array, halving: bool) -> int:
    """Return a new message. `memory` keeps what its receiver was told."""
    message, told = new_message(kind, values.size, halving), numbers_of(_kept(memory, values.size * halving))
    if not halving:
        copy_into(numbers_of(message), values)
        return message
    halves = halves_of(message)
    for k in range(values.size):
        half = _half(values[k] - told[k])
        halves[k], told[k] = half, told[k] + _whole(half)
    return message


@exact_kernel
def unpack_changes(message: int) -> int:
    """Return a message of whole numbers in place of this one."""
    if not in_halves(message):
        return message
    widened = new_message(0, size_of(message), False)
    halves, numbers = halves_of(message), numbers_of(widened)
    for k in range(halves.size):
        numbers[k] = _whole(halves[k])
    free(message)
    return widened


@exact_kernel
def unpack_record(message: int, memory: Array) -> int:
    """The same for a record. `memory` keeps what was heard from its sender."""
    if not in_halves(message):
        return message
    widened = unpack_changes(message)
    numbers, heard = numbers_of(widened), numbers_of(_kept(memory, size_of(widened)))
    for k in range(numbers.size):
        numbers[k] = heard[k] = heard[k] + numbers[k]
    return widened


@exact_kernel
def _kept(memory: Array, size: int) -> int:
    """Return a message of at least `size` numbers, which begin as zeros."""
    if first(memory) == 0 or size_of(first(memory)) < size:
        longer = new_message(0, size, False)
        numbers_of(longer).fill(0.0)
        if first(memory):
            copy_into(numbers_of(longer), numbers_of(first(memory)))
            free(pop(memory))
        push(memory, longer)
    return first(memory)


@exact_inline
def _half(value: float) -> np.uint32:
    return np.uint32((np.float64(value).view(np.uint64) + _ROUNDING) >> _BITS)


@exact_inline
def _whole(half: np.uint32) -> float:
    return np.uint64(np.uint64(half) << _BITS).view(np.float64)
