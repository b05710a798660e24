"""Array aliases for annotations, and giving memory back early."""

import ctypes
import mmap
import os
from contextlib import suppress
from typing import TYPE_CHECKING, Any

# Kernels are specialised on dtype and rank when they compile, so annotations leave both to the docstrings.
if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]
else:  # a command checks its options, and starts to decompress, before NumPy is loaded
    Array = Any
_C_LIBRARY = ctypes.CDLL(None)
_M_ARENA_MAX = -8  # from malloc.h


def release(array: Array) -> None:
    """Return the whole pages of a contiguous view to the system. Its contents are undefined afterwards.

    A copy that releases its source as it goes peaks at one matrix instead of two.
    """
    first = -(-array.ctypes.data // mmap.PAGESIZE) * mmap.PAGESIZE
    length = (array.ctypes.data + array.nbytes - first) // mmap.PAGESIZE * mmap.PAGESIZE
    if length > 0 and array.flags.c_contiguous:
        _C_LIBRARY.madvise(ctypes.c_void_p(first), ctypes.c_size_t(length), mmap.MADV_DONTNEED)


def share_one_heap() -> None:
    """glibc gives each thread a heap whose top `trim_heap` cannot reach. Call it before any thread starts."""
    if "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(AttributeError):
            _C_LIBRARY.mallopt(_M_ARENA_MAX, 1)


def trim_heap() -> None:
    """glibc keeps what each thread has freed, such as a parser's buffers, where larger arrays cannot use it."""
    with suppress(AttributeError):
        _C_LIBRARY.malloc_trim(0)
