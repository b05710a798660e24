"""Options of the dual-averaging solvers."""

from dataclasses import dataclass

from hpcopt.options.declare import boolean, integer, option


@dataclass(frozen=True, kw_only=True)
class AveragingOptions:
    clock_every: int | None = option(
        None, integer(1, 10**9), "steps that a thread takes between advances of the shared clock; 1 is exact", "STEPS"
    )
    theorem_constants: bool | None = option(None, boolean, "use the constants of the regret theorem: safe, but slow")
