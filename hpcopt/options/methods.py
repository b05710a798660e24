"""Options of the variance-reduced, full-gradient and incremental solvers."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    pass
