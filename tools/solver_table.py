"""The manual's table of solvers."""

from collections.abc import Sequence

from hpcopt.options.objective import LOG_LINK_LOSSES
from hpcopt.solvers.catalog import SOLVERS
from hpcopt.solvers.spec import ANY_LOSS, ANY_SET, BOX_SETS, SEARCHED_LOSSES, SMOOTH_MARGIN_LOSSES, SolverSpec

# The page defines these words.
_LOSS_CLASSES = {frozenset(SEARCHED_LOSSES): "smooth", frozenset(SMOOTH_MARGIN_LOSSES): "smooth, no log link"}


def solver_table() -> str:
    header = ["solver", "method", "losses", "penalties", "constraints", "parallel", "a step costs", "epochs"]
    rows = [header, ["---"] * len(header), *map(_row, SOLVERS)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _row(spec: SolverSpec) -> list[str]:
    l2 = {"any": ["L2"], "needed": ["L2 (needed)"], "or L1": ["L2 (one is needed)"], "no": []}[spec.l2]
    penalties = ["L1"] * spec.l1 + l2
    takes = [
        _LOSS_CLASSES.get(frozenset(spec.losses)) or _some_of(spec.losses, ANY_LOSS),
        ", ".join(penalties + ["no intercept"] * (not spec.intercept) + ["by feature"] * spec.uneven) or "none",
        "box"
        if spec.constraints == BOX_SETS
        else _some_of([kind or "none" for kind in spec.constraints], [kind or "none" for kind in ANY_SET]),
    ]
    return [
        f"`{spec.name}`",
        spec.method,
        *(takes if spec.problem == "linear" else [f"`--problem {spec.problem}`", "", ""]),
        ", ".join(["threads"] * spec.threads + ["ranks"] * spec.ranks) or "serial",
        spec.cost,
        f"{spec.max_epochs:,.0f}",
    ]


def _some_of(taken: Sequence[str], every: Sequence[str]) -> str:
    missing = [name for name in every if name not in taken]
    if len(missing) < len(taken) - 1 or len(taken) > 5:
        if set(LOG_LINK_LOSSES) <= set(missing):
            missing = [*(name for name in missing if name not in LOG_LINK_LOSSES), "log links"]
        return f"all but {', '.join(missing)}" if missing else "all"
    return ", ".join(taken)
