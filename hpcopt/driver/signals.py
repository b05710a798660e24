"""Turn the signals that ask a job to stop into a flag, which the run reads between pieces of work."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
# One Ctrl-C can arrive twice: from the terminal, and passed on by a launcher or by `timeout`.
_ECHO_SECONDS = 0.5


class StopRequest:
    signal_number = 0
    _first_ctrl_c = math.inf

    def handle(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT:
            if self._first_ctrl_c == math.inf:
                self._first_ctrl_c = time.monotonic()
                if os.isatty(2):
                    os.write(2, b"\nhpcopt: stopping with a checkpoint; Ctrl-C again stops at once\n")
            if time.monotonic() - self._first_ctrl_c > _ECHO_SECONDS:
                raise KeyboardInterrupt
        self.signal_number = number


# The command's own, which it listens on from its first line.
EARLY_REQUEST = StopRequest()


@contextmanager
def catching_stop_signals(request: StopRequest) -> Iterator[None]:
    """A second Ctrl-C stops at once. Off the main thread, Python lets no handler be set."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, request.handle) for number in _STOP_SIGNALS if on_main_thread}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
