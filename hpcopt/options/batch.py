"""Options of the full-gradient solvers."""

from dataclasses import dataclass

from hpcopt.options.declare import Choice, boolean, integer, option


@dataclass(frozen=True, kw_only=True)
class BatchOptions:
    adaptive_restart: bool | None = option(
        None, boolean, "drop the momentum when the gradient opposes it (default: yes)"
    )
    conjugacy: str | None = option(
        None, Choice("polak-ribiere", "fletcher-reeves", "hestenes-stiefel"), "how cg weighs its last direction"
    )
    local_passes: int | None = option(None, integer(1, 10_000), "passes over a block in a round of admm", "N")
