"""Solvers that pass over all rows for each step."""

from dataclasses import dataclass

from hpcopt.options.declare import Choice, boolean, integer, option
from hpcopt.solvers.spec import (
    ANY_SET,
    BOX_SETS,
    DUAL_LOSSES,
    SEARCHED_LOSSES,
    SMOOTH_LOSSES,
    SolverSpec,
)

_STEPS = {"step": (), "step_rule": ("backtracking", "constant")}


@dataclass(frozen=True, kw_only=True)
class FullGradientOptions:
    adaptive_restart: bool | None = option(
        None, boolean, "drop the momentum when the gradient opposes it (default: yes)"
    )
    conjugacy: str | None = option(
        None, Choice("polak-ribiere", "fletcher-reeves", "hestenes-stiefel"), "how cg weighs its last direction"
    )
    local_passes: int | None = option(None, integer(1, 10_000), "passes over a block in a round of admm", "N")


SOLVERS = [
    SolverSpec(
        name="lbfgs",
        where="full_gradient.lbfgs:Lbfgs",
        vectors=18,
        owned_vectors=20,
        uneven=True,
        method="limited-memory BFGS, orthant-wise for L1 and projected for bounds",
        cost="a pass, and 40 × features",
        losses=SEARCHED_LOSSES,
        constraints=BOX_SETS,
    ),
    SolverSpec(
        name="newton",
        where="full_gradient.newton:Newton",
        uneven=True,
        method="proximal Newton with a dense Hessian, up to 4,096 weights",
        cost="each row's non-zeros squared, and features³",
        losses=tuple(loss for loss in SEARCHED_LOSSES if loss != "custom"),
        constraints=BOX_SETS,
    ),
    SolverSpec(
        name="working-set",
        where="full_gradient.working_set:WorkingSet",
        uneven=True,
        method="Newton steps or coordinate descent on the features that an L1 penalty may keep",
        cost="a pass over the rows, or over those features",
        losses=SEARCHED_LOSSES,
        constraints=(None, "nonnegative"),
    ),
    SolverSpec(
        name="multipliers",
        where="full_gradient.multipliers:Multipliers",
        vectors=18,
        owned_vectors=20,
        uneven=True,
        method="the method of multipliers, around `newton`, `lbfgs` or `fista`",
        cost="that solver's",
        losses=("hinge", "huber", "quantile"),
        constraints=ANY_SET,
        max_epochs=100_000.0,
    ),
    SolverSpec(
        name="row-space",
        where="full_gradient.row_space:RowSpace",
        method="`newton`, `lbfgs` or `multipliers` in the span of the rows, up to 4,096 of them",
        cost="rows³, after one product of the matrix with itself",
        losses=DUAL_LOSSES,
        l1=False,
        l2="needed",
    ),
    SolverSpec(
        name="gd",
        where="full_gradient.gd:GradientDescent",
        method="proximal gradient descent",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        max_epochs=100_000.0,
        options={"step": (), "step_rule": ("backtracking", "wolfe", "constant")},
    ),
    SolverSpec(
        name="heavy-ball",
        where="full_gradient.heavy_ball:HeavyBall",
        method="Polyak's heavy ball, proximal, with restarts",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options={**_STEPS, "momentum": ()},
    ),
    SolverSpec(
        name="cg",
        where="full_gradient.cg:ConjugateGradient",
        method="nonlinear conjugate gradients",
        cost="two passes",
        losses=SEARCHED_LOSSES,
        l1=False,
        options={"conjugacy": ()},
    ),
    SolverSpec(
        name="nesterov",
        where="full_gradient.nesterov:Nesterov",
        method="Nesterov's accelerated proximal gradient, with the L2 weight as modulus",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options={**_STEPS, "adaptive_restart": ()},
    ),
    SolverSpec(
        name="fista",
        where="full_gradient.fista:Fista",
        vectors=12,
        uneven=True,
        method="FISTA with backtracking and adaptive restart",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options={**_STEPS, "adaptive_restart": ()},
    ),
    SolverSpec(
        name="bb",
        where="full_gradient.bb:BarzilaiBorwein",
        method="proximal gradient with Barzilai-Borwein steps and a non-monotone search",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options={"step": (), "step_rule": ("short", "long", "alternating")},
    ),
    SolverSpec(
        name="primal-dual-averaging",
        where="full_gradient.primal_dual_averaging:PrimalDualAveraging",
        method="Nesterov's primal-dual averaging of full subgradients",
        cost="a pass and a prox",
        constraints=ANY_SET,
        options={"step": (), "step_rule": ("adaptive", "sqrt"), "average": ()},
    ),
    SolverSpec(
        name="admm",
        where="full_gradient.admm:Admm",
        thread_vectors=2,
        uneven=True,
        method="consensus ADMM, with a block of rows for each thread of each rank",
        cost="two passes, one sum over the ranks and a prox",
        losses=DUAL_LOSSES,
        constraints=ANY_SET,
        options={"step": (), "local_passes": ()},
    ),
]
