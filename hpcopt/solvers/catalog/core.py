"""The solvers that `auto` relies on."""

from hpcopt.solvers.catalog.spec import BOX_SETS, SMOOTH_LOSSES, SolverSpec

SOLVERS = [
    SolverSpec(
        name="dual-cd",
        where="dual_cd:DualCoordinateAscent",
        method="dual coordinate ascent",
        cost="the row's non-zeros",
        losses=("logistic", "hinge", "squared-hinge", "squared", "huber", "multinomial"),
        l2="needed",
        constraints=BOX_SETS,
    ),
    SolverSpec(
        name="saga",
        where="saga:Saga",
        method="sparse proximal SAGA (ASAGA, ProxASAGA)",
        cost="the row's non-zeros",
        losses=tuple(loss for loss in SMOOTH_LOSSES if loss != "portfolio"),
        constraints=BOX_SETS,
        options={"step": ()},
    ),
    SolverSpec(
        name="lbfgs",
        where="lbfgs:Lbfgs",
        method="limited-memory BFGS, orthant-wise for L1 and projected for bounds",
        cost="a pass, and 40 × features",
        losses=tuple(loss for loss in SMOOTH_LOSSES if loss != "portfolio"),
        constraints=BOX_SETS,
    ),
]
