"""Options that hold a number for each feature: a file, or from Python a sequence or a mapping."""

import codecs
import csv
import hashlib
import io
import math
import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hpcopt.arrays import Array
from hpcopt.errors import InputError, suggestion
from hpcopt.options.declare import path


@dataclass(frozen=True, eq=False)
class ByFeature:
    values: Array
    names: tuple[str, ...] | None = None  # None for one value a feature, in order
    source: str = ""  # a file, or the option's keyword
    lines: tuple[int, ...] = ()  # of each value in the file

    def __str__(self) -> str:
        """Return a digest, by which a resumed run knows the same numbers."""
        digest = hashlib.sha256(self.values.tobytes() + "\n".join(self.names or ()).encode()).hexdigest()
        return f"{self.values.size} values ({digest[:12]})"

    def place(self, k: int) -> str:
        if self.lines:
            return f"{self.source}, line {self.lines[k]}"
        return f"{self.source}[{self.names[k]!r}]" if self.names else f"{self.source}[{k}]"

    def refuse(self, bad: Array, rule: str) -> None:
        if bad.any():
            raise InputError(f"{self.place(int(bad.argmax()))}: the value is {self.values[bad.argmax()]:g}, but {rule}")

    def in_order(self, features: int, names: Array | None, default: float) -> Array:
        """Return a value for each of the data's features. Those not named get the `default`."""
        import numpy as np

        if self.names is None:
            if self.values.size != features:
                raise InputError(f"{self.source}: it has {self.values.size:,} values for {features:,} features")
            return self.values
        if names is None:
            raise InputError(f"{self.source}: the data's features have no names; give one value a feature, in order")
        values, places = np.full(features, default), {name: j for j, name in enumerate(names.tolist())}
        for k, name in enumerate(self.names):
            if name not in places:
                raise InputError(f"{self.place(k)}: no feature is named '{name}'.{suggestion(name, places)}")
            values[places[name]] = self.values[k]
        return values


def by_feature(value: Any) -> str | ByFeature:
    """A file's name is kept as it is, for `loaded`."""
    import numpy as np

    if isinstance(value, ByFeature | str | os.PathLike):
        return value if isinstance(value, ByFeature) else path(value)
    labels = getattr(value, "index", None) if hasattr(value, "iloc") else None
    if labels is not None and all(isinstance(label, str) for label in labels):
        value = value.to_dict()
    names = tuple(map(str, value)) if isinstance(value, Mapping) else None
    try:
        values = np.array(list(value.values()) if names is not None else value, np.float64)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1:
        raise ValueError("a file, a number for each feature, or a mapping from features' names to numbers")
    return ByFeature(values, names)


def loaded(value: str | ByFeature, keyword: str) -> ByFeature:
    """A file holds a number a line, or CSV lines `name,number` below an optional header, as `hpcopt coef` writes."""
    import numpy as np

    if isinstance(value, ByFeature):
        return ByFeature(value.values, value.names, keyword)
    rows = _rows_of(value)
    if len(rows) > 1 and rows[0][1][-1].strip().isidentifier() and math.isnan(_number(rows[0][1][-1])):
        rows = rows if rows[0][1][-1].strip().lower() in ("nan", "na") else rows[1:]
    if not rows:
        raise InputError(f"{value}: the file is empty")
    named, seen = len(rows[0][1]) > 1, set()
    for line, cells in rows:
        if len(cells) != 1 + named or math.isnan(_number(cells[-1])):
            wanted = "a name, a comma and a number" if named else "one number"
            raise InputError(f"{value}, line {line}: expected {wanted}, but found '{','.join(cells)[:60]}'")
        if named and cells[0] in seen:
            raise InputError(f"{value}, line {line}: '{cells[0]}' is named twice")
        seen.add(cells[0])
    names = tuple(cells[0] for _, cells in rows) if named else None
    return ByFeature(np.array([_number(cells[-1]) for _, cells in rows]), names, value, tuple(line for line, _ in rows))


def _rows_of(name: str) -> list[tuple[int, list[str]]]:
    """Return each line's number and cells, however a spreadsheet saved them."""
    try:
        with open(name, "rb") as file:
            raw = file.read()
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
        lines = ["\n" if line.startswith(("# ", "sep=")) else line for line in io.StringIO(text, newline="")]
        # A name may hold any mark, so the delimiter is the one before the last line's number.
        last = re.search(r'([;\t])[ "]*[-+]?(?:[\d.,]+(?:e[-+]?\d+)?|inf)[\s";]*$', "".join(lines[-20:]), re.IGNORECASE)
        mark = last[1] if last and all(last[1] in line for line in lines if line.strip()) else ","
        reader = csv.reader(lines, delimiter=mark)
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader if "".join(cells).strip()]
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    except (UnicodeError, csv.Error):
        raise InputError(f"{name}: not UTF-8 text with a number, or a name and a number, on each line") from None
    while rows and not any(cells[-1] for _, cells in rows):
        rows = [(line, cells[:-1]) for line, cells in rows]
    return [
        (line, [*map(_name, cells[:-1]), cells[-1].replace(",", ".") if mark == ";" else cells[-1]])
        for line, cells in rows
    ]


def _name(cell: str) -> str:
    """`hpcopt coef` puts an apostrophe before what a spreadsheet would run."""
    return unicodedata.normalize("NFC", cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell)


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
