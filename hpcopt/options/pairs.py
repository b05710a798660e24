"""Options of matrix completion and graph cuts."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PairOptions:
    def check_pairs(self) -> None:
        """Refuse options that belong to another kind of problem."""
