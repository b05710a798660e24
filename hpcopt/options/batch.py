"""Options of the full-gradient solvers."""

from dataclasses import dataclass

from hpcopt.options.declare import boolean, option


@dataclass(frozen=True, kw_only=True)
class BatchOptions:
    adaptive_restart: bool | None = option(
        None, boolean, "drop the momentum when the gradient opposes it (default: yes)"
    )
