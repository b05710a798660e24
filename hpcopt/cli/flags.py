"""Turn a dataclass of options into flags, and read job files that hold the same options."""

import argparse
import codecs
import dataclasses
import glob
import inspect
import os
import re
import unicodedata
from functools import cache
from typing import Any

from hpcopt.errors import InputError
from hpcopt.options import declare
from hpcopt.options.by_feature import by_feature

# A class that is not listed is titled by its name.
_TITLES = {
    "SourceOptions": "data",
    "ReadOptions": "reading files",
    "ParallelOptions": "threads and ranks",
    "OutputOptions": "result and checkpoints",
    "PairOptions": "completion and cuts",
    "TuningOptions": "steps, for the solvers that take them",
    "AveragingOptions": "dual-averaging solvers",
    "StochasticOptions": "stochastic solvers",
    "FullGradientOptions": "full-gradient solvers",
    "OnlineOptions": "online solvers",
    "ScoringOptions": "held-out score",
    "FoldOptions": "cross-validation",
    "CvOptions": "cross-validation",
}


def add_options(parser: argparse.ArgumentParser, cls: Any, leave_out: tuple[str, ...] = ()) -> None:
    """Add a flag for each option, in a group for each class that declares some."""
    groups: dict[str, Any] = {}
    for field in dataclasses.fields(cls):
        if field.name in leave_out:
            continue
        check, help_text = field.metadata["check"], field.metadata["help"]
        how: dict[str, Any] = {"metavar": field.metadata["metavar"]}
        if check is declare.boolean:
            how = {"action": argparse.BooleanOptionalAction}
        elif check is declare.paths or isinstance(check, declare.Several):
            how |= {"nargs": "+", "action": "extend"}
        elif isinstance(check, declare.Choice):
            how["metavar"] = "|".join(check.words)
        if field.default is not None and check is not declare.boolean:
            help_text += f" (default: {field.default})"
        title = _title(cls, field.name)
        group = groups[title] = groups.get(title) or parser.add_argument_group(title)
        group.add_argument(declare.flag_of(field.name), default=None, help=help_text.replace("%", "%%"), **how)


@cache
def _declared_by(cls: type) -> dict[str, Any]:
    return inspect.get_annotations(cls)


def _title(cls: Any, name: str) -> str:
    home = next(base.__name__ for base in reversed(cls.__mro__) if name in _declared_by(base))
    return _TITLES.get(home) or " ".join(re.findall("[A-Z][^A-Z]*", home.removesuffix("Options"))).lower()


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

    TABLES = ("sweep", "cv", "path", "simulate")

    def __init__(self, path: str) -> None:
        import tomllib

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
            raise self._syntax_error(str(error)) from None

    def _syntax_error(self, complaint: str) -> InputError:
        """Name the character at fault if it is one that a word processor or a web page puts in place of plain text."""
        place = re.search(r"at line (\d+), column (\d+)", complaint)
        lines = self._text.split("\n")
        line, first = map(int, place.groups()) if place else (len(lines), 1)
        # A number is read up to its last whole part, so the fault in 1e−3 is put at the e.
        for column, mark in enumerate(lines[line - 1][first - 1 : first + 1], first):
            if plain := _plain_form(mark):
                return InputError(
                    f"{self.path}, line {line}, column {column}: TOML does not take the character U+{ord(mark):04X} "
                    f"({unicodedata.name(mark).lower()}); {plain}"
                )
        return InputError(f"{self.path}: not a TOML job file: {complaint}")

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
        is_file = check in (declare.path, by_feature) and isinstance(value, str)
        return os.path.join(folder, os.path.expanduser(value)) if is_file else value

    def error(self, key: str, message: str) -> InputError:
        found = re.search(rf"""^[ \t]*\[?["']?{re.escape(key)}["']?[ \t]*[=\].]""", self._text, re.MULTILINE)
        line = f", line {self._text.count(chr(10), 0, found.start()) + 1}" if found else ""
        return InputError(f"{self.path}{line}: {message}")

    def has_table(self, key: str) -> bool:
        return key in self.TABLES and isinstance(self._contents.get(key), dict)


def _plain_form(mark: str) -> str | None:
    """Say what to do about a character that looks like plain punctuation, or like nothing."""
    remedies = {"Zs": "type a plain space", "Cf": "remove it", "Pi": 'type "', "Pf": 'type "', "Pd": "type -"}
    return None if mark.isascii() else remedies.get("Pd" if mark == "−" else unicodedata.category(mark))
