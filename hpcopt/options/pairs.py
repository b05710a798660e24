"""Options of matrix completion and graph cuts."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PairOptions:
    pass
