"""Declare an option once, as a dataclass field, and check values from flags, job files and Python against it."""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from hpcopt.errors import InputError, suggestion

T = TypeVar("T")
Check = Callable[[Any], Any]
"""Turns a flag's text or a Python value into the option's value, or raises ValueError("what was expected")."""


def option(default: Any, check: Check, help: str, metavar: str | None = None) -> Any:
    """Return the dataclass field of an option. None always means "not given"."""
    return dataclasses.field(default=default, metadata={"check": check, "help": help, "metavar": metavar})


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def build(cls: type[T], given: Mapping[str, Any]) -> T:
    """Return the options of class `cls`, with `given` checked and the rest at their defaults."""
    return cls(**{name: checked(cls, name, value) for name, value in given.items() if value is not None})


@cache
def fields_of(cls: type) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(cls)}


def checked(cls: Any, name: str, value: Any) -> Any:
    fields = fields_of(cls)
    if name not in fields:
        raise InputError(f"unknown option '{name}'.{suggestion(name, fields)}")
    try:
        return fields[name].metadata["check"](value)
    except ValueError as error:
        raise InputError(f"{flag_of(name)} is {value!r}, but must be {error}") from None


def number(low: float = 0.0, high: float = math.inf, *, above: bool = False) -> Check:
    """A finite number from `low` (or just above it) to `high`."""
    wanted = f"a number {'above' if above else 'of at least'} {low:g}" + (
        f", up to {high:g}" if high < math.inf else ""
    )

    def check(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            result = math.nan
        if not (math.isfinite(result) and low <= result <= high) or (above and result == low):
            raise ValueError(wanted)
        return result

    return check


def integer(low: int = 0, high: int = 2**63 - 1) -> Check:
    wanted = f"a whole number of at least {low}" + (f", up to {high}" if high < 2**63 - 1 else "")

    def check(value: Any) -> int:
        if isinstance(value, str) and value.strip().removeprefix("-").isdecimal():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
            raise ValueError(wanted)
        return int(value)

    return check


def thread_count(value: Any) -> int:
    """−1 asks for all the CPUs that a rank may use, as n_jobs does in scikit-learn."""
    for check in (integer(1, 1024), integer(-1, -1)):
        with suppress(ValueError):
            return int(check(value))
    raise ValueError("a whole number of at least 1, up to 1024, or -1 for all CPUs")


class Choice:
    """One of some words."""

    def __init__(self, *words: str) -> None:
        self.words = words

    def __call__(self, value: Any) -> str:
        if not isinstance(value, str) or value not in self.words:
            raise ValueError(f"one of {', '.join(self.words)}.{suggestion(str(value), self.words)}")
        return value


class Several:
    """A list of values, or a text with commas or spaces between them."""

    def __init__(self, check: Check) -> None:
        self._check = check

    def __call__(self, value: Any) -> tuple[Any, ...]:
        words: list[Any] = []
        for item in value if isinstance(value, list | tuple) else [value]:
            words += item.replace(",", " ").split() if isinstance(item, str) else [item]
        try:
            return tuple(dict.fromkeys(map(self._check, words or [None])))
        except ValueError as error:
            raise ValueError(f"{error}, or a list of them") from None


def boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        import numpy as np

        if not isinstance(value, np.bool_):
            raise ValueError("true or false")
    return bool(value)


def text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("text")
    return str(value)


def path(value: Any) -> str:
    """A file name. In a job file it is relative to that file."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a file name")
    return os.fspath(value)


def paths(value: Any) -> tuple[str, ...]:
    """One file name or several."""
    return tuple(map(path, value if isinstance(value, Sequence) and not isinstance(value, str) else [value]))


def precision(value: Any) -> str:
    if not isinstance(value, str):
        import numpy as np

        value = np.dtype(value).name if isinstance(value, type | np.dtype) else value
    return Choice("float32", "float64")(value)
