"""The dual-averaging solvers."""

from hpcopt.solvers.catalog.spec import ANY_SET, SolverSpec

SOLVERS = [
    SolverSpec(
        name="asyncada",
        where="asyncada:Asyncada",
        method="asynchronous composite adaptive dual averaging",
        cost="the row's non-zeros; all features on the L1 ball, the simplex or your own set",
        constraints=ANY_SET,
        regret="on request",
        max_epochs=100.0,
        options={
            "step": (),
            "step_rule": ("smooth", "sqrt", "fixed", "strong", "adagrad"),
            "average": (),
            "clock_every": (),
            "theorem_constants": (),
        },
    ),
    SolverSpec(
        name="delayed-da",
        where="delayed_da:DelayedDualAveraging",
        method="dual averaging on delayed mini-batch gradients",
        cost="the batch's non-zeros; all features on the L1 ball, the simplex or your own set",
        constraints=ANY_SET,
        regret="on request",
        max_epochs=100.0,
        options={"step": (), "step_rule": ("sqrt", "fixed"), "average": (), "batch_size": ()},
    ),
    SolverSpec(
        name="hedgehog",
        where="hedgehog:Hedgehog",
        method="asynchronous exponentiated gradient",
        cost="the row's non-zeros",
        l2="no",
        constraints=("simplex",),
        intercept=False,
        regret="on request",
        max_epochs=100.0,
        options={"step": (), "step_rule": ("sqrt", "constant"), "average": (), "theorem_constants": ()},
    ),
]
