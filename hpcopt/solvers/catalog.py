"""Every solver by name, and the check that it fits a problem."""

from functools import cache

from hpcopt.errors import InputError, suggestion
from hpcopt.options.declare import flag_of
from hpcopt.options.objective import CORNERED_LOSSES
from hpcopt.solvers import dual_averaging, full_gradient, online, pairs, stochastic
from hpcopt.solvers.options import Options
from hpcopt.solvers.publication import objection_as_published
from hpcopt.solvers.spec import BOX_SETS, Needs, SolverSpec

SOLVERS = [spec for family in (stochastic, dual_averaging, full_gradient, online, pairs) for spec in family.SOLVERS]


def solver_names(problem: str | None = None) -> list[str]:
    return list(dict.fromkeys(spec.name for spec in SOLVERS if problem in (None, spec.problem)))


@cache
def find_solver(name: str, problem: str = "linear") -> SolverSpec:
    """A name may stand for one method on several kinds of problem."""
    named = [spec for spec in SOLVERS if spec.name == name]
    if not named:
        names = ["auto", *solver_names()]
        raise InputError(f"unknown solver '{name}'.{suggestion(name, names)} The solvers are {', '.join(names)}")
    return next((spec for spec in named if spec.problem == problem), named[0])


def needs_of(options: Options) -> Needs:
    """Say how the solver needs the data spread over ranks. It imports the solver."""
    if options.problem != "linear":
        return Needs(dealt=True, whole=True)
    if options.as_published:
        return Needs(dealt=True, whole=True, prompt=True)
    needs = Needs() if options.solver == "auto" else find_solver(options.solver).load().needs(options)
    coupled = options.constraint_kind not in BOX_SETS
    return needs._replace(
        whole=needs.whole or coupled or bool(options.regret), prompt=needs.prompt or bool(options.regret)
    )


def check_solver(options: Options, ranks: int) -> None:
    """Refuse a solver that does not fit, and name those that do."""
    if options.solver != "auto":
        found = objection(find_solver(options.solver, options.problem), options, ranks)
    elif given := [*options.tuning(), *(["regret"] if options.regret else [])]:
        found = f"does not take {flag_of(given[0])}"
    else:
        return
    if found:
        fitting = [spec.name for spec in SOLVERS if objection(spec, options, ranks) is None]
        if not options.tuning() and not options.regret:
            fitting.insert(0, "auto")
        advice = f"These fit: {', '.join(fitting)}" if fitting else "No solver takes all these options together"
        raise InputError(f"solver {options.solver} {found}. {advice}")


def objection(spec: SolverSpec, options: Options, ranks: int) -> str | None:
    """Say what keeps this solver from the problem and the machine, if anything does."""
    if options.problem != spec.problem:
        return f"does not solve --problem {options.problem}"
    if spec.problem == "linear" and (found := _objection_to_objective(spec, options)):
        return found
    if ranks > 1 and not spec.ranks:
        return "runs on one rank only"
    if (options.threads or 1) > 1 and not spec.threads:
        return "runs on one thread only"
    if (options.threads or 1) > 1 and options.schedule == "gossip":
        return "gossips between ranks of one thread each"
    if options.regret and spec.regret == "no":
        return "has no regret to record"
    for name, value in options.tuning().items():
        if name not in spec.options:
            return f"does not take {flag_of(name)}"
        if spec.options[name] and (options.rule if name == "step_rule" else value) not in spec.options[name]:
            return f"has no {flag_of(name)} {value} (it has {', '.join(spec.options[name])})"
    return objection_as_published(spec.name, options, ranks) if options.as_published else None


def _objection_to_objective(spec: SolverSpec, options: Options) -> str | None:
    has_l2 = options.l2_for(1) > 0
    if options.loss_name not in spec.losses:
        return f"does not take the {options.loss_name} loss"
    if options.constraint_kind not in spec.constraints:
        kind = options.constraint_kind
        return f"does not take the {kind} constraint" if kind else f"needs --constraint {spec.constraints[0]}"
    if options.l1 > 0 and not spec.l1:
        return "does not take an L1 penalty"
    if spec.l2 == ("no" if has_l2 else "needed"):
        return "does not take an L2 penalty" if has_l2 else "needs an L2 penalty"
    if spec.l2 == "or L1" and not has_l2 and (options.l1 == 0 or options.loss_name in CORNERED_LOSSES):
        return "needs an L2 penalty, or L1 with a smooth loss"
    if options.unevenness and not spec.uneven:
        return f"does not take {options.unevenness}"
    if options.intercept and not spec.intercept:
        return "does not fit an intercept"
    return None
