"""Every solver by name, and the check that it fits a problem."""

from hpcopt.errors import InputError, suggestion
from hpcopt.options.declare import flag_of
from hpcopt.options.run import Options
from hpcopt.solvers.catalog import averaging, batch, core, methods, online, pairs, single_pass
from hpcopt.solvers.catalog.spec import SolverSpec

SOLVERS = [spec for family in (core, averaging, methods, batch, online, single_pass, pairs) for spec in family.SOLVERS]


def solver_names(problem: str | None = None) -> list[str]:
    return list(dict.fromkeys(spec.name for spec in SOLVERS if problem in (None, spec.problem)))


def find_solver(name: str, problem: str = "linear") -> SolverSpec:
    """A name may stand for one method on several kinds of problem."""
    named = [spec for spec in SOLVERS if spec.name == name]
    if not named:
        names = ["auto", *solver_names()]
        raise InputError(f"unknown solver '{name}'.{suggestion(name, names)} The solvers are {', '.join(names)}")
    return next((spec for spec in named if spec.problem == problem), named[0])


def check_solver(options: Options, ranks: int) -> None:
    """Refuse a solver that does not fit, and name those that do."""
    if options.solver != "auto":
        objection = find_solver(options.solver, options.problem).objection(options, ranks)
    elif given := [*options.tuning(), *(["regret"] if options.regret else [])]:
        objection = f"does not take {flag_of(given[0])}"
    else:
        return
    if objection:
        fitting = [spec.name for spec in SOLVERS if spec.objection(options, ranks) is None]
        if not options.tuning() and not options.regret:
            fitting.insert(0, "auto")
        advice = f"These fit: {', '.join(fitting)}" if fitting else "No solver takes all these options together"
        raise InputError(f"solver {options.solver} {objection}. {advice}")
