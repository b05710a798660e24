"""Options of the stochastic gradient solvers."""

from dataclasses import dataclass

from hpcopt.options.declare import Choice, boolean, number, option


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    schedule: str | None = option(
        None, Choice("lock-free", "round-robin", "averaging", "blocks"), "hogwild: how workers share the iterate"
    )
    variance_correction: bool | None = option(None, boolean, "acc-svrg: the sparse variance correction (default: on)")
    restart_factor: float | None = option(
        None, number(1, 1e9, above=True), "acc-svrg: restart after 2·OMEGA·√(κ/2n) snapshots (default: never)", "OMEGA"
    )
    row_order: str | None = option(None, Choice("random", "cyclic"), "incremental: the order of the rows")
    aggregate: bool | None = option(None, boolean, "incremental: step along the mean of every row's last gradient")
