"""A fixed set of timers that says which rings next, in logarithmic time."""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import struct


@struct
class Timers(NamedTuple):
    """A tournament tree. Of timers that ring together, the one with the lowest number is first."""

    due: Array  # (a power of 2,): infinite when not set
    winners: Array  # twice as long: node k holds the first timer below it, and has the children 2k and 2k + 1

    def first(self) -> int:
        return self.winners[1]

    def set(self, timer: int, time: float) -> None:
        self.due[timer] = time
        node = (self.due.size + timer) // 2
        while node:
            left, right = self.winners[2 * node], self.winners[2 * node + 1]
            self.winners[node] = left if self.due[left] <= self.due[right] else right
            node //= 2


def new_timers(count: int) -> Timers:
    size = 1 << (count - 1).bit_length()
    winners = np.arange(-size, size)
    for node in range(size - 1, 0, -1):
        winners[node] = winners[2 * node]
    return Timers(np.full(size, np.inf), winners)
