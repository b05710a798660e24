"""Counter-based random numbers: a draw depends on its key and position alone, so there is no state to checkpoint."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ENTRY_BITS, _ENTRY_MASK = 16, 0xFFFF  # of a run's first row, beside which stands the place where it is entered


def stream_key(*parts: int) -> np.uint64:
    """Return the key of the stream named by these non-negative integers, such as (seed, epoch, rank)."""
    return np.uint64(_fold(np.array([part % 2**64 for part in parts], np.uint64)))


@inline
def random_bits(key: np.uint64, position: int) -> np.uint64:
    """Return 64 random bits: the SplitMix64 generator of Steele, Lea and Flood."""
    bits = np.uint64(key) + (np.uint64(position) + np.uint64(1)) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def random_uniform(key: np.uint64, position: int) -> float:
    """Return a number in [0, 1)."""
    return float(np.int64(random_bits(key, position) >> np.uint64(11))) * 2.0**-53


@inline
def random_below(key: np.uint64, position: int, bound: int) -> int:
    return int(random_uniform(key, position) * bound)


@inline
def reshuffle(order: Array, turn: int) -> None:
    for k in range(1, order.size):
        other = random_below(np.uint64(turn), k, k + 1)
        order[k], order[other] = order[other], order[k]


@kernel
def shuffle_blocks(order: Array, block: int, key: np.uint64, woven: int) -> None:
    """Fill `order` with 0..n−1, as runs of `block` consecutive numbers in random order. A short run comes last.

    The runs start at a random number and wrap round. Rows that always kept the same company would converge slowly,
    so `woven` runs at a time, a power of two, take turns. Each is entered at a random row and wraps round too: in step
    with one another, rows at the same place in their runs would always come together.
    """
    size = order.size
    blocks = size // block
    offset = random_below(key, size, size) if block > 1 else 0
    for k in range(blocks):
        here, other = _first_place(k, block, woven), _first_place(random_below(key, k, k + 1), block, woven)
        order[here] = order[other]
        order[other] = k * block << _ENTRY_BITS | (random_below(key, size + 1 + k, block) if woven > 1 else 0)
    for k in range(blocks * block, size):
        order[k] = (k + offset) % size
    for k in range(blocks):
        place, width = _first_place(k, block, woven), min(woven, blocks - (k & -woven))
        first, entry = (order[place] >> _ENTRY_BITS) + offset, order[place] & _ENTRY_MASK
        for step in range(block):
            row = first + entry + step - block * (entry + step >= block)
            order[np.uint64(place + step * width)] = row - size * (row >= size)


@kernel
def widen_order(order: Array, width: int, key: np.uint64) -> None:
    """Turn an order of 0..n//width−1, at the front of `order`, into one of 0..n−1 in groups of `width` neighbours."""
    size, groups = order.size, order.size // width
    offset = random_below(key, -1, size)  # so that a row's group changes
    for k in range(groups * width, size):
        order[k] = (k + offset) % size
    for group in range(groups - 1, -1, -1):
        first = order[group] * width + offset
        for row in range(first, first + width):
            order[np.uint64(group * width + row - first)] = row - size * (row >= size)


@inline
def _first_place(run: int, block: int, woven: int) -> np.int64:
    return np.int64((run & -woven) * block + (run & woven - 1))


@kernel
def draw_below(draws: Array, first: int, bound: int, key: np.uint64) -> None:
    """Fill `draws` with independent numbers from range(bound): those of the stream from position `first` on."""
    for k in range(draws.size):
        draws[k] = random_below(key, first + k, bound)


@kernel
def _fold(parts: Array) -> np.uint64:
    key = np.uint64(0)
    for part in parts:
        key = random_bits(key, part)
    return key
