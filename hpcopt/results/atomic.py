"""Write an HDF5 file so that its name always refers to a whole one, whatever kills the writer."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from hpcopt.errors import RunError


class _ForgivingFile(io.FileIO):
    """Keeps the first write error for later, because HDF5 does not survive one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        length = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return length

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def replacing(path: str, before_rename: Callable[[], None] = lambda: None) -> Iterator[Any]:
    """Yield an `h5py.File` under a temporary name, then sync it and rename it to `path`."""
    import h5py

    partial = f"{path}.{os.getpid()}.partial"
    try:
        with _ForgivingFile(partial, "w+") as raw:
            with h5py.File(raw, "w") as file:
                yield file
            if raw.failure:
                raise raw.failure
            os.fsync(raw.fileno())
        before_rename()
        os.replace(partial, path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}. What was written before is intact") from None
    finally:
        with suppress(OSError):
            os.unlink(partial)
