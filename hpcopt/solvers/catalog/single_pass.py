"""The single-pass learners."""

from hpcopt.solvers.catalog.spec import ANY_LOSS, BOX_SETS, SolverSpec

_LOSSES = tuple(loss for loss in ANY_LOSS if loss != "portfolio")

SOLVERS = [
    SolverSpec(
        name="pegasos",
        where="pegasos:Pegasos",
        method="projected SGD with steps of 1/(l2·t)",
        cost="the row's non-zeros",
        losses=_LOSSES,
        l1=False,
        l2="needed",
        constraints=(None, "l2-ball"),
        threads=False,
        ranks=False,
        max_epochs=1.0,
        options={"step": (), "average": ()},
    ),
    SolverSpec(
        name="robust-sa",
        where="robust_sa:RobustSa",
        method="robust stochastic approximation: projected, averaged SGD",
        cost="the row's non-zeros",
        losses=_LOSSES,
        l1=False,
        constraints=(*BOX_SETS, "l2-ball"),
        threads=False,
        ranks=False,
        max_epochs=1.0,
        options={"step": (), "average": ()},
    ),
]
