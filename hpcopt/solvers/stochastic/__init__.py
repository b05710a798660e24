"""Solvers that step on one row at a time."""

from dataclasses import dataclass
from typing import Any

from hpcopt.options.declare import Choice, boolean, number, option
from hpcopt.solvers.spec import (
    ANY_SET,
    BOX_SETS,
    DUAL_LOSSES,
    MARGIN_LOSSES,
    PUBLISHED,
    SAMPLED,
    SMOOTH_MARGIN_LOSSES,
    SolverSpec,
)

_STEP_RULES = ("constant", "inverse", "sqrt")
_SERIAL_AND_SMOOTH: dict[str, Any] = {
    "cost": "the row's non-zeros",
    "losses": SMOOTH_MARGIN_LOSSES,
    "l1": False,
    "threads": False,
    "ranks": False,
    "options": {"step": (), **SAMPLED},
}


@dataclass(frozen=True, kw_only=True)
class StochasticOptions:
    schedule: str | None = option(
        None,
        Choice("lock-free", "round-robin", "averaging", "blocks", "gossip"),
        "hogwild: how workers share the iterate",
    )
    variance_correction: bool | None = option(None, boolean, "acc-svrg: the sparse variance correction (default: on)")
    restart_factor: float | None = option(
        None, number(1, 1e9, above=True), "acc-svrg: restart after 2·OMEGA·√(κ/2n) snapshots (default: never)", "OMEGA"
    )
    row_order: str | None = option(None, Choice("random", "cyclic"), "incremental: the order of the rows")
    aggregate: bool | None = option(None, boolean, "incremental: step along the mean of every row's last gradient")


SOLVERS = [
    SolverSpec(
        name="dual-cd",
        where="stochastic.dual_cd:DualCoordinateAscent",
        vectors=8,
        method="dual coordinate ascent",
        cost="the row's non-zeros",
        losses=DUAL_LOSSES,
        l2="or L1",
        constraints=BOX_SETS,
        options=SAMPLED,
    ),
    SolverSpec(
        name="saga",
        where="stochastic.saga:Saga",
        vectors=10,
        method="sparse proximal SAGA (ASAGA, ProxASAGA)",
        cost="the row's non-zeros",
        losses=SMOOTH_MARGIN_LOSSES,
        constraints=BOX_SETS,
        options={"step": (), **PUBLISHED},
    ),
    SolverSpec(
        name="hogwild",
        where="stochastic.hogwild:Hogwild",
        method="lock-free sparse SGD, or a round-robin, averaging, block or gossip schedule",
        cost="the row's non-zeros",
        losses=MARGIN_LOSSES,
        constraints=BOX_SETS,
        regret="on request",
        max_epochs=100.0,
        options={"step": (), "step_rule": _STEP_RULES, "average": (), "schedule": (), "batch_size": (), **PUBLISHED},
    ),
    SolverSpec(
        name="svrg",
        where="stochastic.svrg:Svrg",
        method="sparse proximal SVRG (KroMagnon)",
        cost="the row's non-zeros",
        losses=SMOOTH_MARGIN_LOSSES,
        constraints=BOX_SETS,
        options={"step": (), **PUBLISHED},
    ),
    SolverSpec(
        name="acc-svrg",
        where="stochastic.acc_svrg:AcceleratedSvrg",
        method="accelerated sparse SVRG",
        cost="the row's non-zeros",
        losses=SMOOTH_MARGIN_LOSSES,
        l1=False,
        l2="needed",
        options={
            "step": (),
            "step_rule": ("damped", "theory"),
            "variance_correction": (),
            "restart_factor": (),
            **PUBLISHED,
        },
    ),
    SolverSpec(
        name="acc-svrg-convex",
        where="stochastic.acc_svrg_convex:ConvexAcceleratedSvrg",
        method="accelerated sparse SVRG without strong convexity",
        **_SERIAL_AND_SMOOTH,
    ),
    SolverSpec(
        name="acc-svrg-lagged",
        where="stochastic.acc_svrg_lagged:LaggedAcceleratedSvrg",
        method="accelerated dense SVRG with lagged updates",
        l2="needed",
        **_SERIAL_AND_SMOOTH,
    ),
    SolverSpec(
        name="katyusha",
        where="stochastic.katyusha:Katyusha",
        method="Katyusha with lagged updates",
        l2="needed",
        **_SERIAL_AND_SMOOTH,
    ),
    SolverSpec(
        name="incremental",
        where="stochastic.incremental:Incremental",
        method="incremental gradient, with momentum or aggregated gradients",
        cost="the row's non-zeros; all features with L1 or a constraint",
        constraints=ANY_SET,
        threads=False,
        ranks=False,
        max_epochs=100.0,
        options={"step": (), "step_rule": _STEP_RULES, "average": (), "momentum": (), "row_order": (), "aggregate": ()},
    ),
]
