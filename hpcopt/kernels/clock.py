"""Time spent on compiled code rather than in it."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class CompileClock:
    """Seconds spent compiling or loading kernels, which a run's trace leaves out."""

    seconds = 0.0
    _depth = 0
    _since = 0.0
    _guard = threading.Lock()

    @classmethod
    @contextmanager
    def running(cls) -> Iterator[None]:
        with cls._guard:
            if cls._depth == 0:
                cls._since = time.perf_counter()
            cls._depth += 1
        try:
            yield
        finally:
            with cls._guard:
                cls._depth -= 1
                if cls._depth == 0:
                    cls.seconds += time.perf_counter() - cls._since


def working_time() -> float:
    """Return a clock, in seconds, that stands still during compilation."""
    return time.perf_counter() - CompileClock.seconds
