"""The full-gradient solvers."""

from hpcopt.solvers.catalog.spec import ANY_SET, SMOOTH_LOSSES, SolverSpec

_ACCELERATED = {"step": (), "step_rule": ("backtracking", "constant"), "adaptive_restart": ()}

SOLVERS = [
    SolverSpec(
        name="nesterov",
        where="nesterov:Nesterov",
        method="Nesterov's accelerated proximal gradient, with the L2 weight as modulus",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options=_ACCELERATED,
    ),
    SolverSpec(
        name="fista",
        where="fista:Fista",
        method="FISTA with backtracking and adaptive restart",
        cost="a pass and a prox",
        losses=SMOOTH_LOSSES,
        constraints=ANY_SET,
        options=_ACCELERATED,
    ),
]
