"""Send only the upper two or four bytes of each number, and make up for the rest in the next message.

Those keep a float64's range, and 5 or 21 bits of it. Changes carry their remainder on, and a record goes as its
difference from what the peer last knew, so the error falls as the run converges. A sweep's last messages are whole.
The numbers of one kind of message to one peer are always the same leading ones. A `memory` is a queue that keeps them.
"""

from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import exact_inline, exact_kernel
from hpcopt.kernels.memory import free
from hpcopt.runtime.exchange.messages import (
    WORD,
    copy_into,
    first,
    kind_of,
    new_message,
    number_bytes,
    numbers_of,
    parts_of,
    pop,
    push,
    size_of,
)

_OF_HALVES, _OF_QUARTERS, _ONE = np.uint64(32), np.uint64(48), np.uint64(1)  # the bits that are dropped


@exact_kernel
def pack_changes(whole: int, memory: Array, length: int) -> int:
    """Return a message with `length` bytes a number in place of this one. `memory` keeps what is still owed."""
    values, owed = numbers_of(whole), numbers_of(kept(memory, size_of(whole) * (length < WORD)))
    if length == WORD:
        for k in range(min(owed.size, values.size)):
            values[k], owed[k] = values[k] + owed[k], 0.0
        return whole
    message = new_message(kind_of(whole), values.size, length)
    if length == 2:
        _shorten_changes(values, owed, parts_of(message, np.uint16), _OF_QUARTERS)
    else:
        _shorten_changes(values, owed, parts_of(message, np.uint32), _OF_HALVES)
    free(whole)
    return message


@exact_kernel
def pack_record(whole: int, memory: Array, length: int) -> int:
    """The same for a record. `memory` keeps what its receiver knows."""
    if length == WORD:
        return whole
    message, told = new_message(kind_of(whole), size_of(whole), length), numbers_of(kept(memory, size_of(whole)))
    if length == 2:
        _shorten_record(numbers_of(whole), told, parts_of(message, np.uint16), _OF_QUARTERS)
    else:
        _shorten_record(numbers_of(whole), told, parts_of(message, np.uint32), _OF_HALVES)
    free(whole)
    return message


@exact_kernel
def unpack_changes(message: int) -> int:
    """Return a message of whole numbers in place of this one."""
    if number_bytes(message) == WORD:
        return message
    widened = new_message(0, size_of(message), WORD)
    if number_bytes(message) == 2:
        _widen(parts_of(message, np.uint16), _OF_QUARTERS, numbers_of(widened))
    else:
        _widen(parts_of(message, np.uint32), _OF_HALVES, numbers_of(widened))
    free(message)
    return widened


@exact_kernel
def unpack_record(message: int, memory: Array) -> int:
    """The same for a record. `memory` keeps what is known of its sender's."""
    if number_bytes(message) == WORD:
        return message
    widened = unpack_changes(message)
    numbers, heard = numbers_of(widened), numbers_of(kept(memory, size_of(widened)))
    for k in range(numbers.size):
        numbers[k] = heard[k] = heard[k] + numbers[k]
    return widened


@exact_kernel
def kept(memory: Array, size: int) -> int:
    """Return a message of at least `size` numbers, which begin as zeros."""
    if first(memory) == 0 or size_of(first(memory)) < size:
        longer = new_message(0, size, WORD)
        numbers_of(longer).fill(0.0)
        if first(memory):
            copy_into(numbers_of(longer), numbers_of(first(memory)))
            free(pop(memory))
        push(memory, longer)
    return first(memory)


@exact_inline
def _shorten_changes(values: Array, owed: Array, parts: Array, dropped: np.uint64) -> None:
    for k in range(values.size):
        total = values[k] + owed[k]
        part = _part(total, dropped)
        parts[k], owed[k] = part, total - _whole(part, dropped)


@exact_inline
def _shorten_record(values: Array, told: Array, parts: Array, dropped: np.uint64) -> None:
    for k in range(values.size):
        part = _part(values[k] - told[k], dropped)
        parts[k], told[k] = part, told[k] + _whole(part, dropped)


@exact_inline
def _widen(parts: Array, dropped: np.uint64, numbers: Array) -> None:
    for k in range(parts.size):
        numbers[k] = _whole(parts[k], dropped)


@exact_inline
def _part(value: float, dropped: np.uint64) -> np.uint64:
    return (np.float64(value).view(np.uint64) + (_ONE << (dropped - _ONE))) >> dropped


@exact_inline
def _whole(part: Any, dropped: np.uint64) -> float:
    return np.uint64(np.uint64(part) << dropped).view(np.float64)
