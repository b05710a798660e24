"""The stochastic gradient solvers."""

from hpcopt.solvers.catalog.spec import ANY_LOSS, ANY_SET, BOX_SETS, SMOOTH_LOSSES, SolverSpec

STEP_RULES = ("constant", "inverse", "sqrt")

# The portfolio loss lives on the simplex, which a sparse step cannot keep to.
_SPARSE_LOSSES = tuple(loss for loss in ANY_LOSS if loss != "portfolio")
_SMOOTH_SPARSE_LOSSES = tuple(loss for loss in _SPARSE_LOSSES if loss in SMOOTH_LOSSES)

SOLVERS = [
    SolverSpec(
        name="hogwild",
        where="hogwild:Hogwild",
        method="lock-free sparse SGD, or a round-robin, averaging or block schedule",
        cost="the row's non-zeros",
        losses=_SPARSE_LOSSES,
        constraints=BOX_SETS,
        regret="on request",
        max_epochs=100.0,
        options={"step": (), "step_rule": STEP_RULES, "average": (), "schedule": (), "batch_size": ()},
    ),
    SolverSpec(
        name="svrg",
        where="svrg:Svrg",
        method="sparse proximal SVRG (KroMagnon)",
        cost="the row's non-zeros",
        losses=_SMOOTH_SPARSE_LOSSES,
        constraints=BOX_SETS,
        options={"step": ()},
    ),
    SolverSpec(
        name="acc-svrg",
        where="acc_svrg:AcceleratedSvrg",
        method="accelerated sparse SVRG",
        cost="the row's non-zeros",
        losses=_SMOOTH_SPARSE_LOSSES,
        l1=False,
        l2="needed",
        options={"step": (), "step_rule": ("damped", "theory"), "variance_correction": (), "restart_factor": ()},
    ),
    SolverSpec(
        name="katyusha",
        where="katyusha:Katyusha",
        method="Katyusha with lagged updates",
        cost="the row's non-zeros",
        losses=_SMOOTH_SPARSE_LOSSES,
        l1=False,
        l2="needed",
        threads=False,
        ranks=False,
        options={"step": ()},
    ),
    SolverSpec(
        name="incremental",
        where="incremental:Incremental",
        method="incremental gradient, with momentum or aggregated gradients",
        cost="the row's non-zeros; all features with L1 or a constraint",
        constraints=ANY_SET,
        threads=False,
        ranks=False,
        max_epochs=100.0,
        options={"step": (), "step_rule": STEP_RULES, "average": (), "momentum": (), "row_order": (), "aggregate": ()},
    ),
]
