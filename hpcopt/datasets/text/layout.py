"""Find a table's delimiter, header and decimal mark from its first lines."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Request, quoted
from hpcopt.datasets.text.cells import TRUTH, as_float, is_number, is_text, split_cells

T = TypeVar("T")
Cells = tuple[int, list[str]]
"""A row, with the index of its line."""

# Names that mark a header even where the data is words too.
USER_NAMES = {"user", "userid", "uid", "customer", "customerid"}
ITEM_NAMES = {"item", "itemid", "iid", "movie", "movieid", "film", "filmid", "product", "productid"}
START_NAMES = {"source", "src", "from", "u", "node1", "fromnodeid"}
END_NAMES = {"target", "dst", "to", "v", "node2", "tonodeid"}
LABEL_NAMES = {"label", "labels", "target", "class", "y"}
_PAIR_NAMES = {"ratings": [USER_NAMES, ITEM_NAMES], "edges": [START_NAMES, END_NAMES]}
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_HEADER_LINES = 8  # a name in quotes may hold line breaks
_SAMPLE_CELLS = 20_000


@dataclass
class Layout:
    delimiter: str
    header: list[str]  # empty where there is none
    rows: list[Cells]  # the first rows of data
    width: int
    notes: list[str] = field(default_factory=list)
    # Columns that a typed file or a frame declares so.
    categories: set[int] = field(default_factory=set)
    strings: set[int] = field(default_factory=set)

    @property
    def first_line(self) -> int:
        return self.rows[0][0]

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def holds_text(self, index: int) -> bool:
        """Say whether most of a column is words."""
        return 2 * sum(map(is_text, self.column(index))) > len(self.rows)


def plain_name(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.casefold())


def cells_of(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, or none for a comment. Where a cell may start with #, a comment needs a space too."""
    if delimiter == " ":
        line = line.replace("\xa0", " ")
        line = "" if line.lstrip().startswith(("#", "%")) else re.sub(r'\s#(\s[^"]*)?$', "", line)
    return [] if re.match(r"\s*[#%](\s|$)|```\w*$", line) else split_cells(line, delimiter)


def find_layout(lines: list[str], request: Request) -> Layout | None:
    """Return the layout, or None if the lines hold no data."""
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE)
    lines = ["", *lines[1:]] if declared else lines
    delimiter = request.options.delimiter or (declared[1] if declared and declared[1].isascii() else None)
    delimiter = delimiter or _delimiter(lines, request.kind == "labelled")
    rows = list(_split(lines, delimiter))
    if not rows:
        return None
    width = _usual(_filled_width(cells) for _, cells in rows)
    sample = Layout(delimiter, [], rows[: 8 + _SAMPLE_CELLS // width], width)
    later = Layout(delimiter, [], sample.rows[len(sample.rows) // 2 :], width)
    numeric = [k for k in range(width) if 2 * sum(map(is_number, later.column(k))) >= len(later.rows)]
    numeric = numeric[:3] if request.kind in _PAIR_NAMES else numeric
    header, first = _header_and_first(sample, numeric, request)
    if first == len(sample.rows):
        return None
    layout = Layout(delimiter, [], sample.rows[first:], width, sample.notes)
    header = header or _commented_header(lines, layout.first_line, delimiter, width)
    if header and request.options.header != "no":
        _adopt(header, layout, request)
    if request.kind == "labelled" and not layout.header:  # the last columns may be missing in most rows
        usual = _usual(len(cells) for _, cells in layout.rows)
        layout.width = max(width, *(_filled_width(cells) for _, cells in layout.rows if len(cells) == usual))
    return layout


def decimal_mark(layout: Layout, columns: Iterable[int]) -> str:
    """Return the mark that the first rows use in these columns. Refuse where 1,234 could be either number."""
    wanted = set(columns)
    cells = [(line, cell) for line, row in layout.rows for k, cell in enumerate(row) if k in wanted]
    marked = [(line, cell) for line, cell in cells if ("," in cell or "." in cell) and is_number(cell)]
    clear = [cell for _, cell in marked if not _EITHER_MARK.fullmatch(cell)]
    if clear:
        return _usual("." if as_float(cell, ".", True) is not None else "," for cell in clear)
    for line, cell in marked:
        if "," in cell or layout.delimiter == ";":
            whole = re.sub("[.,]", "", cell)
            cause = f"{quoted(cell)} may be {cell.replace(',', '.')} or {whole}"
            raise Fault(f"{cause}. Give the decimal mark: --decimal , or --decimal .", line + 1)
    return "," if layout.delimiter == ";" else "."


def _usual(values: Iterable[T]) -> T:
    """Return the most frequent value. Of equals the latest wins, as titles come first."""
    return Counter(reversed(list(values))).most_common(1)[0][0]


def _filled_width(cells: list[str]) -> int:
    return len(cells) if cells[-1] else max(k + 1 for k, cell in enumerate(cells) if cell)


def _split(lines: list[str], delimiter: str) -> Iterable[Cells]:
    index = 0
    while index < len(lines):
        cells, used = [lines[index]], 1  # a line that cannot be split is left for the parser to refuse
        for count in range(1, _HEADER_LINES):
            try:
                cells, used = cells_of(" ".join(lines[index : index + count]), delimiter), count
                break
            except Fault:
                continue
        if any(cells):
            yield index, cells
        index += used


def _delimiter(lines: list[str], may_hold_words: bool) -> str:
    sample = [line[:2000] for line in lines if line.strip() and not line.startswith(("#", "%"))][-20:]
    sample = [re.sub(r'"[^"]*"?', "0", line) for line in sample[len(sample) // 3 :]]
    # Words between commas may hold any other delimiter, but not equally often in every row.
    steady_commas = may_hold_words and len({line.count(",") for line in sample}) == 1 and "," in sample[0]
    for delimiter in ("\t", ";", "::", "|"):
        if 2 * sum(delimiter in line.strip() for line in sample) > len(sample):
            if steady_commas and _is_uneven(sample, delimiter):
                continue
            mixed = delimiter == "\t" and _numbers(sample, " ") > _numbers(sample, "\t") and _all_numbers(sample)
            return " " if mixed else delimiter
    commas = 2 * sum("," in line for line in sample) > len(sample)
    if steady_commas and _is_uneven(sample, " "):
        return ","
    return "," if commas and _numbers(sample, ",") >= _numbers(sample, " ") else " "


def _is_uneven(lines: list[str], delimiter: str) -> bool:
    """Say whether the delimiter gives rows of several lengths, with or without their empty ends."""
    rows = [cells for line in lines if any(cells := cells_of(line, delimiter))]
    return min(len(set(map(len, rows))), len(set(map(_filled_width, rows)))) > 1


def _numbers(lines: list[str], delimiter: str) -> int:
    return sum(is_number(cell) and not cell.endswith(",") for line in lines for cell in split_cells(line, delimiter))


def _all_numbers(lines: list[str]) -> bool:
    return all(is_number(cell) for line in lines for cell in line.split())


def _header_and_first(sample: Layout, numeric: list[int], request: Request) -> tuple[Cells | None, int]:
    """Return the header, and which row is the first of the data. A row that may be broken data is never a title."""
    rows = sample.rows
    if len(rows) == 1 and request.kind not in _PAIR_NAMES and not any(map(is_number, rows[0][1])):
        return None, 1
    first = next((k for k, row in enumerate(rows) if _is_data(row, sample, numeric, request)), len(rows))
    wide = [k for k in range(first) if 2 * sum(map(bool, rows[k][1])) > min(sample.width, 3)]
    fitting = [k for k in wide if _filled_width(rows[k][1]) == sample.width]
    known = [k for k in wide if _has_known_names(rows[k][1], request.kind) or _is_named(rows[k][1], request)]
    header = next(iter(known + fitting + wide[::-1]), None)
    if header is not None and request.options.header == "no":
        return None, header
    if header is None and first < len(rows) and _starts_with_header(rows[first:], request, sample.notes):
        return rows[first], first + 1
    is_title = header is not None and header not in known + fitting and any(map(is_number, rows[header][1]))
    for k in range(0 if header is None or is_title else header + 1, first):
        # Units may stand below a header. With one column of numbers, they cannot be told from a bad number.
        if any(map(is_number, rows[k][1])) or (header is not None and k in fitting and len(numeric) < 2):
            return None if header is None or is_title else rows[header], k
    if header is not None and not known and len(numeric) < 2 and not request.options.header:
        sample.notes.append(f"line {rows[header][0] + 1} was taken as the header. If it is data, give --header no")
    return None if header is None else rows[header], first


def _has_known_names(cells: list[str], kind: str) -> bool:
    names = set(map(plain_name, cells))
    wanted = _PAIR_NAMES.get(kind, [LABEL_NAMES])
    return all(names & either for either in wanted) and (kind not in _PAIR_NAMES or not any(map(is_number, cells)))


def _is_named(cells: list[str], request: Request) -> bool:
    """Say whether the options or the model name a column as this row does."""
    names = [request.options.label_column or "", *(request.model.tables.get("header", ()) if request.model else ())]
    return bool({plain_name(name) for name in names if is_text(name)} & set(map(plain_name, cells)))


def _is_data(row: Cells, sample: Layout, numeric: list[int], request: Request) -> bool:
    """Tell data, broken or not, from a title or a header."""
    cells, kind = row[1], request.kind
    filled = [cell for cell in cells if cell]
    if len(filled) == 1 < sample.width and not set(filled[0]) <= set('0123456789+-.,;|:eE\t "'):
        return False
    if kind in _PAIR_NAMES and _has_known_names(cells, kind):
        return False
    if kind == "labelled" and not numeric:  # among words alone, only coming again tells data from names
        again = (
            cell and [cell] == other[k : k + 1]
            for at, other in sample.rows
            if at > row[0] and other != cells
            for k, cell in enumerate(cells)
        )
        return any(cell.lower() in TRUTH for cell in cells) or not any(map(is_text, cells)) or any(again)
    compared = [cells[k] for k in numeric if k < len(cells)] or (filled if numeric else [])
    texts, numbers = sum(map(is_text, compared)), sum(map(is_number, compared))
    if not texts or (numbers >= texts and len(cells) >= sample.width):
        return True
    if (
        kind == "labelled"
        and all(map(is_text, filled))
        and (_has_known_names(cells, kind) or _is_named(cells, request))
    ):
        return False
    # A name does not come again in its own column.
    others = [other for _, other in sample.rows if other != cells]
    return any(is_text(cell) and [cell] == other[k : k + 1] for other in others for k, cell in enumerate(cells[:3]))


def _starts_with_header(rows: list[Cells], request: Request, notes: list[str]) -> bool:
    """Say whether a row of numbers is a header, as pandas writes for columns without names."""
    if request.options.header or request.kind in _PAIR_NAMES or len(rows) < 2:
        return request.options.header == "yes"
    line, cells = rows[0]
    numbers = [cell for cell in cells if is_number(cell)]
    if len(numbers) < 2 or numbers != [str(k + (numbers[0] == "1")) for k in range(len(numbers))]:
        return False
    below = rows[1][1]
    if any(not is_number(cell) and is_number(other) for cell, other in zip(cells, below, strict=False)):
        return True
    if len(numbers) > 2 and numbers[0] == "0" and len(numbers) == len(cells):
        doubt = "the first row is 0, 1, 2 and so on, as pandas names columns. Give --header yes or --header no"
        if any(is_number(cell) and not cell.lstrip("+-").isdecimal() for cell in below):
            raise Fault(doubt, line + 1)
        notes.append(f"{doubt} (it was read as data)")
    return False


def _commented_header(lines: list[str], first: int, delimiter: str, width: int) -> Cells | None:
    """Return the names in a comment just above the data, as `numpy.savetxt` writes them."""
    if first and delimiter != " " and lines[first - 1].startswith("#"):
        for _, cells in _split([lines[first - 1].lstrip("# ")], delimiter):
            if len(cells) == width and all(map(is_text, cells)):
                return first - 1, cells
    return None


def _adopt(header: Cells, layout: Layout, request: Request) -> None:
    """Take a row as the header if it fits the data. Otherwise it is a title."""
    line, names = header
    named, cells = _filled_width(names), _usual(len(cells) for _, cells in layout.rows)
    if len(names) == named == layout.width - 1 and layout.column(0) == [str(k + 1) for k in range(len(layout.rows))]:
        names, named = ["", *names], named + 1  # R leaves out the name of its row numbers
    if layout.width <= len(names) and named <= cells:
        layout.width = max(layout.width, named)
        layout.header = names[: layout.width]
    elif request.options.header == "yes" or (layout.delimiter != " " and named > 2):
        advice = " Numbers with decimal commas need quotes, or another delimiter" if layout.delimiter == "," else ""
        raise Fault(f"the header has {named} names, but rows have {cells} cells.{advice * (cells > named)}", line + 1)
