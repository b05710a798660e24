"""Messages and their queues, in compiled code. A message is an address, and whoever pops it frees it.

What travels is one word for its size, type and kind, and then its numbers, padded to whole words. Both ends know which
features they are about.
"""

from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline, kernel, viewing
from hpcopt.kernels.memory import allocate, array_at, free

KINDS = 4
HEAD_CHANGES, HEAD_RECORD, TAIL_CHANGES, TAIL_RECORD = range(KINDS)
WORD, _LENGTHS = 8, 16
_NEXT, EXCHANGE, TIER, _LABEL, _CONTENT = range(5)  # a message's first words; those before the label stay at home
_FIRST, _LAST = range(2)


def new_queues(*shape: int) -> Array:
    return np.zeros((*shape, 2), np.int64)


@inline
def new_message(kind: int, size: int, length: int) -> int:
    """Its numbers are `length` bytes long."""
    return labelled((_LENGTHS * size + length) * KINDS + kind)


@inline
def message_of(kind: int, values: Array) -> int:
    message = new_message(kind, values.size, WORD)
    copy_into(numbers_of(message), values)
    return message


@inline
def labelled(label: int) -> int:
    """Return a new message for the word that another began with."""
    words = _content_words(label)
    message = allocate(WORD * (_CONTENT + words))
    if message == 0:
        raise MemoryError
    array_at(message, _CONTENT + words, np.int64)[-1] = 0
    notes(message)[_LABEL] = label
    return message


@viewing
def notes(message: int) -> Array:
    return array_at(message, _CONTENT, np.int64)


@inline
def kind_of(message: int) -> int:
    return notes(message)[_LABEL] % KINDS


@inline
def number_bytes(message: int) -> int:
    return notes(message)[_LABEL] // KINDS % _LENGTHS


@inline
def size_of(message: int) -> int:
    return notes(message)[_LABEL] // (_LENGTHS * KINDS)


@viewing
def numbers_of(message: int) -> Array:
    return array_at(message + WORD * _CONTENT, size_of(message), np.float64)


@viewing
def parts_of(message: int, element: Any) -> Array:
    return array_at(message + WORD * _CONTENT, size_of(message), element)


@viewing
def words_of(message: int) -> Array:
    """Return all that travels."""
    return array_at(message + WORD * _LABEL, 1 + _content_words(notes(message)[_LABEL]), np.uint64)


@inline
def _content_words(label: int) -> int:
    size, length = divmod(label // KINDS, _LENGTHS)
    return (size * length + WORD - 1) // WORD


@inline
def first(queue: Array) -> int:
    """Return the oldest message, or 0."""
    return queue[_FIRST]


@inline
def following(message: int) -> int:
    return notes(message)[_NEXT]


@inline
def push(queue: Array, message: int) -> None:
    notes(message)[_NEXT] = 0
    if queue[_FIRST]:
        notes(queue[_LAST])[_NEXT] = message
    else:
        queue[_FIRST] = message
    queue[_LAST] = message


@inline
def pop(queue: Array) -> int:
    message = queue[_FIRST]
    queue[_FIRST] = following(message)
    return message


@kernel
def copy_into(target: Array, source: Array) -> None:
    """Fill the start of `target`. An assignment to a slice would check for overlap, and allocate."""
    for k in range(source.size):
        target[k] = source[k]


@kernel
def add_into(target: Array, source: Array) -> None:
    """Add as far as both reach."""
    for k in range(min(target.size, source.size)):
        target[k] += source[k]


def empty_all(queues: Array) -> None:
    _empty(queues.reshape(-1, 2))


@kernel
def _empty(queues: Array) -> None:
    for queue in queues:
        while first(queue):
            free(pop(queue))
