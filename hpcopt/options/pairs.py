"""Options of matrix completion and graph cuts."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from hpcopt.errors import InputError
from hpcopt.options.declare import boolean, flag_of, integer, option, text
from hpcopt.options.objective import ObjectiveOptions

DEFAULT_RANK = 10

_OWNERS = {"rank": "completion", "centre": "completion", "terminals": "cut"}
_SHARED_WITH_LINEAR = {"completion": ("problem", "l2"), "cut": ("problem",)}


def _terminals(value: Any) -> tuple[str, ...]:
    wanted = "two or more different nodes, such as source,sink"
    try:
        listed = value if isinstance(value, Sequence) and not isinstance(value, str) else text(value).split(",")
        names = tuple(text(name).strip() for name in listed)
    except ValueError:
        raise ValueError(wanted) from None
    if len(names) < 2 or len(set(names)) < len(names):
        raise ValueError(wanted)
    return names


@dataclass(frozen=True, kw_only=True)
class PairOptions:
    rank: int | None = option(None, integer(1, 4096), f"completion: the matrix's rank (default: {DEFAULT_RANK})", "R")
    centre: bool | None = option(None, boolean, "completion: subtract the mean rating first (default: yes)")
    terminals: tuple[str, ...] | None = option(None, _terminals, "cut: the nodes to separate", "A,B")

    def check_pairs(self) -> None:
        """Refuse options that belong to another kind of problem."""
        given = vars(self)
        problem = given["problem"]
        for name, owner in _OWNERS.items():
            if given[name] is not None and problem != owner:
                raise InputError(f"{flag_of(name)} needs --problem {owner}")
        if problem == "linear":
            return
        for field in fields(ObjectiveOptions):
            implied = (problem, given[field.name]) == ("completion", "squared")
            if given[field.name] != field.default and field.name not in _SHARED_WITH_LINEAR[problem] and not implied:
                offset = (problem, field.name) == ("completion", "intercept")
                hint = "; it subtracts the mean rating, unless you give --no-centre" if offset else ""
                raise InputError(f"--problem {problem} does not take {flag_of(field.name)}{hint}")
        if problem == "cut" and self.terminals is None:
            raise InputError("--problem cut needs --terminals, the nodes to separate, such as --terminals source,sink")
