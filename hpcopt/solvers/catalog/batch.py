"""The full-gradient solvers."""

from hpcopt.solvers.catalog.spec import ANY_LOSS, ANY_SET, SMOOTH_LOSSES, SolverSpec

_STEPS = {"step": (), "step_rule": ("backtracking", "fixed")}

SOLVERS = [
    SolverSpec(
        name="gd",
        where="gd:GradientDescent",
        method="proximal gradient descent",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        max_epochs=100_000.0,
        options={"step": (), "step_rule": ("backtracking", "wolfe", "fixed")},
    ),
    SolverSpec(
        name="heavy-ball",
        where="heavy_ball:HeavyBall",
        method="Polyak's heavy ball, proximal, with restarts",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options={**_STEPS, "momentum": ()},
    ),
    SolverSpec(
        name="cg",
        where="cg:ConjugateGradient",
        method="nonlinear conjugate gradients",
        cost="two passes",
        losses=tuple(loss for loss in SMOOTH_LOSSES if loss != "portfolio"),
        l1=False,
        options={"conjugacy": ()},
    ),
    SolverSpec(
        name="nesterov",
        where="nesterov:Nesterov",
        method="Nesterov's accelerated proximal gradient, with the L2 weight as modulus",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options={**_STEPS, "adaptive_restart": ()},
    ),
    SolverSpec(
        name="fista",
        where="fista:Fista",
        method="FISTA with backtracking and adaptive restart",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options={**_STEPS, "adaptive_restart": ()},
    ),
    SolverSpec(
        name="bb",
        where="bb:BarzilaiBorwein",
        method="proximal gradient with Barzilai-Borwein steps and a non-monotone search",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options={"step": (), "step_rule": ("short", "long", "alternating")},
    ),
    SolverSpec(
        name="primal-dual-averaging",
        where="primal_dual_averaging:PrimalDualAveraging",
        method="Nesterov's primal-dual averaging of full subgradients",
        cost="a pass and a prox",
        constraints=ANY_SET,
        options={"step": (), "step_rule": ("adaptive", "sqrt"), "average": ()},
    ),
    SolverSpec(
        name="admm",
        where="admm:Admm",
        method="consensus ADMM, with a block of rows for each thread of each rank",
        cost="two passes, one sum over the ranks and a prox",
        losses=tuple(loss for loss in ANY_LOSS if loss not in ("portfolio", "custom")),
        constraints=ANY_SET,
        options={"step": (), "local_passes": ()},
    ),
]
