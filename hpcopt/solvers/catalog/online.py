"""The online learners."""

from hpcopt.options.online import STEP_RULES
from hpcopt.solvers.catalog.spec import ANY_SET, SolverSpec

_FREE = ("step", "average", "optimistic", "implicit", "svrg", "delay", "delay_file", "delay_bound", "gradient_bound")

SOLVERS = [
    SolverSpec(
        name=name,
        where="online.solver:StreamLearner",
        method=method,
        cost="the row's non-zeros; the features on an L1 ball or simplex",
        constraints=ANY_SET,
        threads=False,
        ranks=False,
        regret="default",
        max_epochs=1.0,
        options={**dict.fromkeys(_FREE, ()), "step_rule": STEP_RULES, "regulariser": regularisers},
    )
    for name, method, regularisers in (
        ("ada-ftrl", "adaptive follow-the-regularised-leader", ("proximal", "centred", "entropic")),
        ("ada-md", "adaptive mirror descent", ("proximal", "entropic")),
    )
]
