"""A rank's other threads. A short pass hands out work too often for `concurrent.futures`, whose turn takes 0.1 ms."""

import atexit
import os
from collections.abc import Callable
from functools import cache
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Job(Generic[T]):
    """A call that the first thread to come makes."""

    _value: T

    def __init__(self, task: Callable[[Any], T], part: Any, helpers: int) -> None:
        self._calls, self._running = [(task, part)], Lock()
        self._error: BaseException | None = None
        _queue(helpers, os.getpid()).put(self)

    def finish(self) -> None:
        """Make the call, or wait for the thread that is making it."""
        with self._running:
            try:
                while self._calls:
                    task, part = self._calls.pop()
                    self._value = task(part)
            except BaseException as error:
                self._error = error

    def result(self) -> T:
        self.finish()
        if self._error:
            raise self._error
        return self._value


@cache
def _queue(helpers: int, process: int) -> SimpleQueue[Job[Any] | None]:
    """It is keyed by process because a forked child inherits the queue but not its threads."""
    jobs = SimpleQueue[Job[Any] | None]()

    def serve() -> None:
        while job := jobs.get():
            job.finish()
            del job  # and with it the arrays that it returned

    def dismiss() -> None:
        for _ in threads:
            jobs.put(None)
        for thread in threads:
            thread.join()

    threads = [Thread(target=serve, name="hpcopt", daemon=True) for _ in range(helpers)]
    for thread in threads:
        thread.start()
    atexit.register(dismiss)  # no kernel may run while the interpreter frees its arrays
    return jobs
