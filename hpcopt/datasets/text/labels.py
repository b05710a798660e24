"""Tell labels that are numbers from labels that are words."""

from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Request, quoted
from hpcopt.datasets.text.cells import as_float, finite, is_missing, is_number

MISSING_LABEL = "the label in {} is missing. Fill it in, or give --drop-unlabelled to leave such rows out"
_TO_DROP = "To leave such rows of a table out, give --drop-unlabelled"
_AS_WORDS = "If all labels are names of classes, give --label-type words"


def usual_type(labels: list[str]) -> str:
    """Return what most of these labels are."""
    words = sum(not (is_number(label) or is_missing(label)) for label in labels)
    return "words" if 2 * words > len(labels) else "numbers"


def type_of_labels(labels: list[str], request: Request) -> str | None:
    """Return what a table's column of labels holds, by its first cells. None is a test file's column of blanks."""
    filled = [label for label in labels if not is_missing(label)]
    if request.model and not filled and not request.options.drop_unlabelled:
        return None
    return request.label_type or usual_type(filled)


def numeric_label(label: str) -> float:
    if not (is_number(label) or is_missing(label)):
        raise Fault(f"the label is {quoted(label)}, but other labels are numbers. {_AS_WORDS}")
    return finite(as_float(label), label, "the label")


def doubt_about(word: str) -> str | None:
    """Return why a label is out of place among words, or None."""
    if is_missing(word):
        return f"the label is {quoted(word)}, which marks a missing value. {_AS_WORDS}. {_TO_DROP}"
    if is_number(word):
        return f"the label is {quoted(word)}, but other labels are words. {_AS_WORDS}"
    return None
