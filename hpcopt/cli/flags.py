"""Turn a dataclass of options into flags, and read job files that hold the same options."""

import argparse
import codecs
import dataclasses
import glob
import os
import re
import tomllib
from typing import Any

from hpcopt.errors import InputError
from hpcopt.options import declare


def add_options(parser: argparse.ArgumentParser, cls: Any, leave_out: tuple[str, ...] = ()) -> None:
    for field in dataclasses.fields(cls):
        if field.name in leave_out:
            continue
        check, help_text = field.metadata["check"], field.metadata["help"]
        how: dict[str, Any] = {"metavar": field.metadata["metavar"]}
        if check is declare.boolean:
            how = {"action": argparse.BooleanOptionalAction}
        elif check is declare.paths:
            how |= {"nargs": "+", "action": "extend"}
        elif isinstance(check, declare.Choice):
            how["metavar"] = "|".join(check.words)
        if field.default is not None and check is not declare.boolean:
            help_text += f" (default: {field.default})"
        parser.add_argument(declare.flag_of(field.name), default=None, help=help_text.replace("%", "%%"), **how)


def given_options(arguments: argparse.Namespace, cls: Any, table: str | None = None) -> dict[str, Any]:
    """Return the options of the job file `arguments.job`, if there is one, then of its `table`, then the flags."""
    job = getattr(arguments, "job", None)
    flags = {field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(cls)}
    given = {name: value for name, value in flags.items() if value is not None}
    from_job = JobFile(job).options(cls, table) if job else {}
    # A flag also overrides the job's choice of its opposite.
    for one, other in (("resume", "overwrite"), ("data", "generate"), ("graph", "edges")):
        for flag, key in ((one, other), (other, one)):
            if given.get(flag):
                from_job.pop(key, None)
    return from_job | given


class JobFile:
    """A TOML file of options. Its tables, such as [sweep], belong to the commands of their names."""

    TABLES = ("sweep", "cv", "simulate")

    def __init__(self, path: str) -> None:
        self.path = path
        try:
            with open(path, "rb") as file:
                raw = file.read(1 << 20)
            self._text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
            self._contents = tomllib.loads(self._text)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except UnicodeDecodeError as error:
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path}, line {line}: not UTF-8 text; a job file is TOML, and data goes after --data"
            ) from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: not a TOML job file: {error}") from None

    def options(self, cls: Any, table: str | None = None) -> dict[str, Any]:
        """Return the checked keys outside any table, overridden by those of `table`."""
        outside = {key: value for key, value in self._contents.items() if not self.has_table(key)}
        keys = [*outside.items(), *(self.table(table) if table else {}).items()]
        return {key.replace("-", "_"): self.checked(cls, key, value) for key, value in keys}

    def table(self, name: str) -> dict[str, Any]:
        """Return a table's keys and values as written."""
        return self._contents[name] if self.has_table(name) else {}

    def checked(self, cls: Any, key: str, value: Any) -> Any:
        """Return one value, checked, with file names made relative to the job file."""
        name = key.replace("-", "_")
        try:
            value = declare.checked(cls, name, value)
        except InputError as error:
            raise self.error(key, str(error)) from None
        check, folder = cls.__dataclass_fields__[name].metadata["check"], os.path.dirname(self.path)
        if check is declare.paths:
            joined = [
                (os.path.join(folder, one), os.path.join(glob.escape(folder), one))
                for one in map(os.path.expanduser, value)
            ]
            return tuple(plain if os.path.exists(plain) else pattern for plain, pattern in joined)
        return os.path.join(folder, os.path.expanduser(value)) if check is declare.path else value

    def error(self, key: str, message: str) -> InputError:
        found = re.search(rf"""^[ \t]*\[?["']?{re.escape(key)}["']?[ \t]*[=\].]""", self._text, re.MULTILINE)
        line = f", line {self._text.count(chr(10), 0, found.start()) + 1}" if found else ""
        return InputError(f"{self.path}{line}: {message}")

    def has_table(self, key: str) -> bool:
        return key in self.TABLES and isinstance(self._contents.get(key), dict)
