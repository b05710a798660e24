"""LIBSVM and SVMlight files."""

import math
import re
from dataclasses import dataclass

from hpcopt.arrays import Array
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Request, quoted
from hpcopt.datasets.text.cells import as_float, finite, is_number
from hpcopt.datasets.text.labels import numeric_label, usual_type
from hpcopt.datasets.text.libsvm_kernel import NO_LABELS, NUMBERS, WORDS, parse_libsvm
from hpcopt.datasets.text.lines import Row, TextSource
from hpcopt.datasets.text.parsed import ParsedRows

VOWPAL_WABBIT = "this is Vowpal Wabbit's format, which hpcopt does not read. Rewrite rows as `label index:value ...`"
_LABEL_CODES = {None: NO_LABELS, "numbers": NUMBERS, "words": WORDS}
_INDEX = re.compile(r"\+?0*(\d{1,20})", re.ASCII)
_QID = re.compile(r"qid:[^:]+", re.IGNORECASE)
_FFM = re.compile(r"\d+:\d+:[^:]+")


@dataclass(kw_only=True)
class LibsvmSource(TextSource):
    format: str = "libsvm"
    mostly_weighted: bool = False

    def examine(self, lines: list[str], request: Request) -> None:
        """Decide from the first lines what the labels are."""
        rows = [tokens for line in lines if (tokens := line.partition("#")[0].split(maxsplit=2)[:2])]
        labels = [row[0].partition(":")[0] for row in rows]
        self.label_type = request.label_type or usual_type(labels)
        self.mostly_weighted = 2 * sum(":" in row[0] for row in rows) > len(rows)
        if request.unlabelled:
            self.label_type = None
        elif request.options.label_column not in (None, "1"):
            raise Fault("this is a LIBSVM file, so --label-column can only be 1 or none")
        elif not request.options.label_column and rows and all(map(_could_start_with_feature, rows)):
            start = f"rows start like {quoted(rows[0][0])}, which was read as"
            if request.model and not request.model.settings.get("weighted"):
                self.label_type = None
                self.notes.append(f"{start} a feature. If it is label:weight, give --label-column 1")
            elif len(set(labels)) != 2:
                self.notes.append(f"{start} label:weight. If there are no labels, give --label-column none")

    def parse_lines(self, text: Array, at: int, size: int, line: int, out: ParsedRows) -> tuple[int, int, int]:
        return parse_libsvm(text, at, size, line, out, _LABEL_CODES[self.label_type])

    def parse_line(self, line: str) -> Row | None:
        content = line.partition("#")[0]
        if not (tokens := content.split()):
            return None
        if "|" in content:
            raise Fault(VOWPAL_WABBIT)
        label, weight = self._label(tokens.pop(0), line[0].isspace()) if self.label_type else (math.nan, 1.0)
        if tokens and _QID.fullmatch(tokens[0]):
            del tokens[0]
        if tokens and all(map(_FFM.fullmatch, tokens)):
            raise Fault(
                f"{quoted(tokens[0])} is field:index:value, the FFM format, which hpcopt does not read. "
                "Remove the fields"
            )
        pairs = [_pair(token) for token in tokens]
        return Row([index for index, _ in pairs], [value for _, value in pairs], label, weight)

    def _label(self, token: str, indented: bool) -> tuple[float | str, float]:
        label, colon, weight = token.partition(":")
        if "," in label:
            raise Fault(
                f"the label is {quoted(label)}: multi-label rows and decimal commas are not supported. "
                "Give each row one label, and write decimals with a point"
            )
        if not label or label.lower() == "qid" or (colon and indented and not self.mostly_weighted):
            raise Fault(f"the row starts with {quoted(token)} and has no label, as in a multi-label file")
        return (
            label if self.label_type == "words" else numeric_label(label),
            finite(as_float(weight), weight, "the weight after the label") if colon else 1.0,
        )


def _could_start_with_feature(row: list[str]) -> bool:
    indices = [index for token in row if ":" in token and (index := token.partition(":")[0]).isdecimal()]
    return len(indices) == len(row) and (len(row) == 1 or float(indices[0]) < float(indices[1]))


def _pair(token: str) -> tuple[int, float]:
    index, colon, value = token.partition(":")
    if not colon or not value:
        raise Fault(f"expected index:value but found {quoted(token)}. Is the line cut off, or joined to the next?")
    if ":" in value:
        raise Fault(f"{quoted(token)} has two colons: a space is missing between two index:value pairs")
    if not (digits := _INDEX.fullmatch(index)) or int(digits[1]) >= 2**64:
        if re.fullmatch(r"[-−]\d+", index):
            raise Fault(f"the index in {quoted(token)} is negative")
        raise Fault(f"the index in {quoted(token)} is not a whole number from 0 to 2^64 - 1")
    if "," in value and is_number(value):
        raise Fault(f"{quoted(token)} has a comma. LIBSVM files write decimals with a point")
    return int(digits[1]), finite(as_float(value), value, f"the value of feature {index}")
