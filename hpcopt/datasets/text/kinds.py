"""Tell a table's columns of numbers from its categories."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection

import numpy as np

from hpcopt.datasets.coding.fields import CODE, NUMBER, WORD, Fields
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Request, Source, quoted
from hpcopt.datasets.text.cells import is_missing, is_text
from hpcopt.datasets.text.columns import column_number
from hpcopt.datasets.text.layout import Layout
from hpcopt.options.reading import ReadOptions

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{{4}}|\d\d?/\d\d?/\d\d|\d\d?\.?[- ]{_MONTH}[- ]\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})(?:[T ,].*)?|\d\d?:\d\d:\d\d\S*(?: [ap]m)?",
    re.IGNORECASE,
)
# Numbers with a currency or a unit: as words, each would become a level.
_AMOUNT = re.compile(r"[-+(]?(?:[$€£¥]\s?-?[\d.,' ]+|[\d.,' ]+\s?[%$€£¥]|\d+[.,]\d+\s?[^\d\s]{1,4})\)?")
_HEXADECIMAL = re.compile(r"[0-9a-fA-F]{6,}")


def kind_of(cells: Counter[str]) -> int:
    """Return WORD or NUMBER for a column with these cells. A few words among numbers are mistakes."""
    filled = [cell for cell in cells if not is_missing(cell)]
    words = [cell for cell in filled if not cell.isdecimal() and is_text(cell) and not _AMOUNT.fullmatch(cell)]
    times = sum(cells[cell] for cell in words)
    if times > 1 and look_like_ids(filled):
        return WORD
    mostly = 2 * times > sum(cells[cell] for cell in filled)
    return WORD if mostly and (len(words) > 2 or len(filled) < 10 * len(words)) else NUMBER


def look_like_ids(cells: Collection[str]) -> bool:
    """Say whether these could be hashes, some of which read as numbers: 13508380, 287130e0."""
    return len(set(map(len, cells))) == 1 and all(map(_HEXADECIMAL.fullmatch, cells))


def choose_fields(
    source: Source, layout: Layout, request: Request, sample: Callable[[list[int]], dict[int, Counter[str]]]
) -> Fields:
    """Return the fields of the model or the first file, or else decide them. `sample` gives cells of columns."""
    known = request.model.tables if request.model else request.first.tables if request.first else None
    if known is not None:
        return Fields.of(known if "roles" in known else source.tables)
    options, roles = request.options, source.tables["roles"]
    kinds = Fields.of(source.tables).kinds
    chosen = {_field_column(name, layout, source, "--categorical") for name in options.categorical or ()}
    for column, cells in sample(np.flatnonzero(roles >= 0).tolist()).items():
        field, kind = int(roles[column]), kind_of(cells)
        if column in chosen or column in layout.categories:
            kind = CODE if kind == NUMBER else WORD
        elif kind == WORD or (column in layout.strings and not any(map(is_text, cells))):
            listed = zip(layout.rows, layout.column(column), strict=True)
            line, word = next(((row[0] + 1, cell) for row, cell in listed if is_text(cell)), (0, ""))
            kind, source.guessed_words[field] = WORD, (line, word)
            _refuse_dates(cells, source.title(field), line)
        kinds[field] = kind
    if kinds.any() and (options.renumber or options.n_features):
        title = source.title(int(np.flatnonzero(kinds)[0]))
        raise Fault(f"{title} holds categories, to which --renumber and --n-features do not apply")
    crossed = _crossed(options, layout, source)
    for field in itertools.chain(*crossed):
        if kinds[field] == NUMBER:
            raise Fault(
                f"--interactions crosses levels, but {source.title(field)} holds numbers. Add it to --categorical"
            )
    return Fields(kinds, np.array(crossed, np.int64).reshape(-1, 2))


def _refuse_dates(cells: Counter[str], title: str, line: int) -> None:
    dates = [cell for cell in cells if _DATE.fullmatch(cell)]
    if 2 * len(dates) > sum(not is_missing(cell) for cell in cells):
        raise Fault(
            f"{title} holds dates or times, such as {quoted(dates[0])}. Turn them into numbers or into parts such as "
            "the month, leave the column out with --ignore-columns, or give each its own feature with --categorical",
            line,
        )


def _field_column(name: str, layout: Layout, source: Source, flag: str) -> int:
    column = column_number(name, layout.header, layout.width, flag)
    if source.tables["roles"][column] < 0:
        raise Fault(f"{flag} names {quoted(name)}, but that column is the label, is left out, or has another use")
    return column


def _crossed(options: ReadOptions, layout: Layout, source: Source) -> list[tuple[int, ...]]:
    crossed: dict[frozenset[int], tuple[int, ...]] = {}
    for both in options.interactions or ():
        # A name may hold a colon itself.
        cuts = [(both[:at], both[at + 1 :]) for at, letter in enumerate(both) if letter == ":"]
        names = next((cut for cut in cuts if set(cut) <= set(layout.header)), cuts[0])
        columns = [_field_column(name, layout, source, "--interactions") for name in names]
        if columns[0] == columns[1]:
            raise Fault(f"--interactions crosses {quoted(names[0])} with itself")
        crossed.setdefault(frozenset(columns), tuple(source.tables["roles"][columns].tolist()))
    return list(crossed.values())
