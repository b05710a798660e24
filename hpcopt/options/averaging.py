"""Options of the dual-averaging solvers."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class AveragingOptions:
    pass
