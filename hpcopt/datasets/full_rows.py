"""The indices of rows that hold every feature. They repeat, so one stretch of memory is mapped again and again."""

import ctypes
import math
import mmap
import os
from contextlib import suppress

import numpy as np

from hpcopt.arrays import Array

_LEAST_BYTES, _MOST_MAPPINGS = 1 << 18, 256
_MAP_FIXED = 0x10  # on Linux, which alone has memfd_create


def full_indices(rows: int, width: int) -> Array:
    """Return range(width), `rows` times over."""
    row, unit = np.arange(width, dtype=np.uint32), math.lcm(4 * max(width, 1), mmap.PAGESIZE)
    period = unit * math.ceil(max(_LEAST_BYTES, rows * row.nbytes / _MOST_MAPPINGS) / unit)
    if rows * row.nbytes >= 4 * period:
        with suppress(AttributeError, OSError):
            memory = _repeated(np.tile(row, period // row.nbytes), -(-rows * row.nbytes // period))
            return np.frombuffer(memory, np.uint32, rows * width)
    return np.tile(row, rows)


def _repeated(pages: Array, times: int) -> mmap.mmap:
    """The mappings are private, so a write changes only its own place."""
    memory, map_at = mmap.mmap(-1, pages.nbytes * times, mmap.MAP_PRIVATE), ctypes.CDLL(None).mmap
    map_at.restype = ctypes.c_void_p
    map_at.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long
    start, how = np.frombuffer(memory).ctypes.data, (mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | _MAP_FIXED)
    with open(os.memfd_create("hpcopt"), "wb") as file:
        file.write(pages.data)
        file.flush()
        for place in range(start, start + len(memory), pages.nbytes):
            if map_at(place, pages.nbytes, *how, file.fileno(), 0) != place:
                raise OSError("no further mapping is allowed")
    return memory
