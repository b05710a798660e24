"""Decide what each column of a table is for."""

import re
from collections import Counter

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.coding.fields import EMPTY, EXPOSURE, FIRST_ID, IGNORED, LABEL, OFFSET, SECOND_ID, WEIGHT
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Request, quoted
from hpcopt.datasets.text.layout import END_NAMES, ITEM_NAMES, LABEL_NAMES, START_NAMES, USER_NAMES, Layout, plain_name
from hpcopt.errors import suggestion

_DATE_NAMES = {"date", "day", "time", "timestamp", "datetime", "period"}
_ROW_NUMBERS = ("", "unnamed:0")
_OFFSETS = {OFFSET: "--offset-column", EXPOSURE: "--exposure-column"}
_PAIR_NAMES = {
    "ratings": {FIRST_ID: USER_NAMES, SECOND_ID: ITEM_NAMES, LABEL: {"rating", "score", "stars"}},
    "edges": {FIRST_ID: START_NAMES, SECOND_ID: END_NAMES, LABEL: {"weight", "capacity", "w"}},
}


def column_number(choice: str, header: list[str], width: int, flag: str) -> int:
    """Return the position of the column that an option names: by name, from 1, from −1 at the end, or 'last'."""
    for compared in (str, str.casefold):
        matches = [k for k, name in enumerate(header) if compared(name) == compared(choice.strip())]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise Fault(f"{flag} is {quoted(choice)}, but {len(matches)} columns have that name. Give its number")
    choice = "-1" if choice.lower() == "last" else choice
    if not re.fullmatch(r"-?\d{1,18}", choice):
        cause = f"no column has that name.{suggestion(choice, header)}" if header else "the file has no header"
        raise Fault(f"{flag} is {quoted(choice)}, but {cause}")
    if not 1 <= abs(int(choice)) <= width:
        raise Fault(f"{flag} is {choice}, but the columns are numbered from 1 to {width}")
    return int(choice) - 1 if int(choice) > 0 else width + int(choice)


class Columns:
    """The roles of a table's columns: from the options, from the model or the first file, and from their names."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self._layout, self._request = layout, request
        self._names = [plain_name(name) for name in layout.header]
        self._roles: dict[int, int] = {}
        self._width = self.required = layout.width
        self.unseen = 0
        self.notes: list[str] = []
        known = request.model.tables if request.model else request.first.tables if request.first else {}
        self._known_roles = known["roles"].tolist() if "roles" in known else []
        self._known_header = [str(name) for name in known.get("header", [])]
        self._set_aside()
        if request.kind in _PAIR_NAMES:
            self._assign_pair()
        elif self._known_header and layout.header:
            self._match_names()
        elif self._known_roles:
            self._match_positions()
        else:
            self._assign_fresh()
        self._check_offsets()
        self.roles = [self._roles.get(column, IGNORED) for column in range(self._width)]

    def tables(self) -> dict[str, Array]:
        """Return what a model keeps, to read other files in the same way."""
        return {"roles": np.array(self.roles), **({"header": np.array(self._layout.header)} if self._names else {})}

    def _free(self) -> list[int]:
        return [column for column in range(self._width) if column not in self._roles]

    def _named(self, names: set[str]) -> list[int]:
        return [column for column in self._free() if column < len(self._names) and self._names[column] in names]

    def _set_aside(self) -> None:
        """Give the roles that the options ask for, then pass over empty columns and row numbers."""
        options, layout = self._request.options, self._layout
        chosen = [(IGNORED, "--ignore-columns", name) for name in options.ignore_columns or ()]
        if options.label_column and not self._request.unlabelled:
            chosen.append((LABEL, "--label-column", options.label_column))
        if options.weight_column:
            chosen.append(
                (LABEL if self._request.kind == "edges" else WEIGHT, "--weight-column", options.weight_column)
            )
        if options.offset_column and options.exposure_column:
            raise Fault("--offset-column and --exposure-column each set the offset. Give only one of them")
        for role, choice in ((OFFSET, options.offset_column), (EXPOSURE, options.exposure_column)):
            if choice and not self._request.without_offsets and self._request.kind == "labelled":
                chosen.append((role, _OFFSETS[role], choice))
        for role, flag, choice in chosen:
            name = plain_name(choice)
            if self._request.model and name not in self._names and name in map(plain_name, self._known_header):
                continue  # a test file need not have the training file's labels or ids
            column = column_number(choice, layout.header, layout.width, flag)
            if self._roles.setdefault(column, role) != role:
                raise Fault(f"{flag} names column {column + 1}, which another option names too")
        known = self._known_roles if len(self._known_roles) == layout.width and not self._names else None
        for column in self._free():
            expected = str(column + 1) in (options.categorical or ()) or (known and known[column] >= 0)
            if not (expected or (self._names and self._names[column]) or any(layout.column(column))):
                self._roles[column] = EMPTY
        if self._names and (first := self._free()[:1]) and self._names[first[0]] in _ROW_NUMBERS:
            self._roles[first[0]] = IGNORED

    def _check_offsets(self) -> None:
        """Predictions without the model's offset would be wrong in silence."""
        if self._taken() & _OFFSETS.keys() or self._request.without_offsets:
            return
        for role in _OFFSETS.keys() & set(self._known_roles):
            column = self._known_roles.index(role)
            name = quoted(self._known_header[column]) if self._known_header else column + 1
            advice = f". Name another with {_OFFSETS[role]}, or give {_OFFSETS[role]} none" * bool(self._request.model)
            raise Fault(f"it lacks the column {name}, which gave the offsets of {self._other()}{advice}")

    def _lacks_label(self) -> bool:
        """Say whether a label may stand beside the columns of a model that was fitted on a frame."""
        request = self._request
        unknown = LABEL not in self._known_roles and not request.options.label_column
        return unknown and request.model is not None and request.kind == "labelled"

    def _assign_pair(self) -> None:
        wanted = {role: names for role, names in _PAIR_NAMES[self._request.kind].items() if role not in self._taken()}
        for role, names in wanted.items():
            if len(matches := self._named(names)) == 1:
                self._roles[matches[0]] = role
        optional = self._request.kind == "edges" or self._request.model is not None
        for role in (role for role in wanted if role not in self._taken()):
            if role == LABEL and self._request.unlabelled:
                continue
            if role == LABEL and optional and not self._free():
                self._width += 1
            if not self._free():
                shape = "`user item rating`" if self._request.kind == "ratings" else "`node node weight`"
                raise Fault(f"expected {shape}, but rows have too few cells", self._layout.first_line + 1)
            self._roles[self._free()[0]] = role
        if optional and self._roles.get(self._width - 1) == LABEL:
            self.required = self._width - 1

    def _taken(self) -> set[int]:
        return set(self._roles.values())

    def _assign_fresh(self) -> None:
        request, free = self._request, self._free()
        if request.kind == "prices":
            dates = self._named(_DATE_NAMES) or [column for column in free[:1] if self._layout.holds_text(column)]
            self._roles.update(dict.fromkeys(dates, IGNORED))
        elif free and not request.options.label_column:
            only_features = request.model and len(free) == request.model.settings["features"]
            if not only_features or self._named(LABEL_NAMES - {"y"}):
                self._roles[self._guess_label(free)] = LABEL
        self._roles.update({column: feature for feature, column in enumerate(self._free())})

    def _guess_label(self, free: list[int]) -> int:
        if len(named := self._named(LABEL_NAMES - {"y"}) or self._named(LABEL_NAMES)) == 1:
            return named[0]
        words = [column for column in {free[0], free[-1]} if self._layout.holds_text(column)]
        column = words[0] if len(words) == 1 else free[0]
        name = f" ({quoted(self._layout.header[column])})" if self._names else ""
        self.notes.append(f"column {column + 1}{name} was taken as the label. Choose it with --label-column")
        return column

    def _match_names(self) -> None:
        known = list(map(plain_name, self._known_header))
        if known == self._names:
            self._adopt(dict(enumerate(self._known_roles)))
            return
        mine, times = [self._names[column] for column in self._free()], Counter(known)
        if len(set(mine)) < len(mine) or any(times[name] > 1 for name in mine):
            raise Fault(f"its columns differ from {self._other()}, and names repeat, so they cannot be matched")
        roles = dict(zip(known, self._known_roles, strict=True))
        if self._lacks_label():
            roles = {self._names[column]: LABEL for column in self._named(LABEL_NAMES - roles.keys())[:1]} | roles
        extra = [self._layout.header[column] for column in self._free() if self._names[column] not in roles]
        self._adopt({column: roles.get(name, IGNORED) for column, name in enumerate(self._names)})
        taken = self._taken()
        prices = self._request.kind == "prices"
        lowest_needed = 0 if self._request.model else WEIGHT
        listed = zip(self._known_header, self._known_roles, strict=True)
        missing = [name for name, role in listed if role >= lowest_needed and role not in taken]
        if (missing or extra) and (not self._request.model or max(taken) < 0 or (missing and prices)):
            cause = f"lacks the column {quoted(missing[0])}" if missing else f"has the extra column {quoted(extra[0])}"
            raise Fault(f"its columns differ from {self._other()}: it {cause}")
        self.unseen = len(extra)
        if missing:
            self.notes.append(f"{len(missing)} of the model's columns, such as {quoted(missing[0])}, count as zero")

    def _match_positions(self) -> None:
        features, free = max(self._known_roles) + 1, self._free()
        if self._width == len(self._known_roles) and not self._request.options.label_column:
            self._adopt(dict(enumerate(self._known_roles)))
            return
        if self._lacks_label() and len(free) == features + 1:
            self._roles[self._guess_label(free)] = LABEL
            free = self._free()
        filled = [role for role in self._known_roles if role != EMPTY]
        unlabelled = [role for role in filled if role not in (LABEL, WEIGHT)]
        for roles in (list(range(features)), filled, unlabelled):
            if len(roles) == len(free) and not (LABEL in roles and self._request.options.label_column):
                self._adopt(dict(zip(free, roles, strict=True)))
                return
        raise Fault(
            f"rows have {self._width} cells, where {self._other()} had {len(self._known_roles)}, "
            "and without names in both the columns cannot be matched",
            self._layout.first_line + 1,
        )

    def _adopt(self, roles: dict[int, int]) -> None:
        """Take the known roles for the columns that have none yet. An option overrides the known label or weight."""
        overridden = self._taken() & {LABEL, WEIGHT} | ({LABEL} if self._request.unlabelled else set())
        if self._taken() & _OFFSETS.keys() or self._request.without_offsets:
            overridden |= _OFFSETS.keys()
        for column in self._free():
            self._roles[column] = IGNORED if roles[column] in overridden else roles[column]

    def _other(self) -> str:
        return self._request.first.name if self._request.first and not self._request.model else "the training data"
