"""Cells and numbers, read in plain Python: for the first lines of a file, and for lines that are not ordinary."""

import math
import re
from functools import cache, lru_cache

from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import quoted

TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity|∞)", re.IGNORECASE)
_MISSING = {"", "?", "na", "n/a", "#n/a", "nan", "null", "\\n"}
# Digits in groups of three, by decimal mark.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’\xa0\u202f])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)}


def readable(raw: bytes) -> str:
    """Decode UTF-8, and any byte that is not UTF-8 as Windows-1252."""
    text = raw.decode(errors="surrogateescape")
    return text if text.isascii() else text.translate(_STRAY_BYTES)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


@lru_cache(4096)
def is_number(cell: str) -> bool:
    """Say whether a cell is meant as a number, finite or not, with either decimal mark."""
    return as_float(cell, ".", True) is not None or as_float(cell, ",", True) is not None


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or cell.lower() in TRUTH)


def as_float(cell: str, mark: str = ".", sure_of_mark: bool = False) -> float | None:
    """Return a cell's number, or None. Beside decimal commas, 1.234 is a thousand and more only if `sure_of_mark`."""
    if cell.isascii() and cell.isdecimal():
        return float(cell)
    if _NOT_FINITE.fullmatch(cell):
        return math.nan
    cell = cell.replace("−", "-")
    if grouped := _GROUPED[mark].fullmatch(cell):
        if not (sure_of_mark or mark in cell or grouped[1] not in ".," or cell.count(grouped[1]) > 1):
            return None
        cell = cell.replace(grouped[1], "")
    if mark == ",":
        cell = "" if "." in cell else cell.replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def finite(value: float | None, cell: str, what: str) -> float:
    """Return the number that was read from `cell`, or raise the Fault that names it."""
    if value is None:
        raise Fault(f"{what} is {quoted(cell)}, which is not a number")
    if not math.isfinite(value):
        raise Fault(f"{what} is {quoted(cell)}, which is not a finite number. Mend or remove the row")
    return value


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return trimmed and unquoted cells. A space as the delimiter stands for any run of spaces and tabs."""
    if '"' not in line:
        cells = re.split(r"[ \t]+", line.strip(" \t")) if delimiter == " " else line.split(delimiter)
        return [cell.strip() for cell in cells]
    line = line.strip(" \t") if delimiter == " " else line
    cells, at = list[str](), 0
    while found := _cell_pattern(delimiter).match(line, at):
        inside, bare, separator = found.groups()
        cells.append((bare if inside is None else inside.replace('""', '"')).strip())
        if not separator:
            return cells
        at = found.end()
    raise Fault(f"the quotes of cell {len(cells) + 1} do not close at its end. A cell cannot span lines")


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    separator = r"[ \t]+" if delimiter == " " else re.escape(delimiter)
    blanks = {" ": "", "\t": " *+"}.get(delimiter, r"[ \t]*+")
    return re.compile(rf'{blanks}(?:"((?:[^"]|"")*+)"{blanks}|(?!")(.*?))({separator}|\Z)', re.DOTALL)
