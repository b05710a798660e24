"""Options of the stochastic gradient solvers."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    pass
