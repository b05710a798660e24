"""The solvers that `auto` relies on."""

from hpcopt.solvers.catalog.spec import ANY_SET, BOX_SETS, SMOOTH_LOSSES, SolverSpec

_SMOOTH_ON_ANY_MARGIN = tuple(loss for loss in SMOOTH_LOSSES if loss != "portfolio")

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
        losses=_SMOOTH_ON_ANY_MARGIN,
        constraints=BOX_SETS,
        options={"step": ()},
    ),
    SolverSpec(
        name="lbfgs",
        where="lbfgs:Lbfgs",
        method="limited-memory BFGS, orthant-wise for L1 and projected for bounds",
        cost="a pass, and 40 × features",
        losses=_SMOOTH_ON_ANY_MARGIN,
        constraints=BOX_SETS,
    ),
    SolverSpec(
        name="newton",
        where="newton:Newton",
        method="proximal Newton with a dense Hessian, up to 4,096 weights",
        cost="each row's non-zeros squared, and features³",
        losses=tuple(loss for loss in _SMOOTH_ON_ANY_MARGIN if loss != "custom"),
        constraints=BOX_SETS,
    ),
    SolverSpec(
        name="working-set",
        where="working_set:WorkingSet",
        method="`lbfgs` or `newton` on the features that an L1 penalty may keep",
        cost="a pass over those features",
        losses=_SMOOTH_ON_ANY_MARGIN,
        constraints=(None, "nonnegative"),
    ),
    SolverSpec(
        name="multipliers",
        where="multipliers:Multipliers",
        method="the method of multipliers, around `newton`, `lbfgs` or `fista`",
        cost="that solver's",
        losses=("hinge",),
        constraints=ANY_SET,
        max_epochs=100_000.0,
    ),
]
