"""Options of the full-gradient solvers."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class BatchOptions:
    pass
