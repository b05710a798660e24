"""The errors that users are meant to read. Anything else that escapes is a bug and keeps its traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A bad file, option or solver-problem pair. The command exits with 2."""


class RunError(RuntimeError):
    """The machine failed the run: a full disk, no one-sided MPI, a silent rank. The command exits with 1."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known word, or nothing."""
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""
