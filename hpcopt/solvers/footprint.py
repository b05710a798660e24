"""Whether a solver fits in memory, from the rows and the features that each rank really holds."""

from collections.abc import Sequence

import numpy as np

from hpcopt.datasets.capacity import memory_per_rank
from hpcopt.errors import InputError
from hpcopt.problems.linear import LinearProblem
from hpcopt.solvers.catalog import SOLVERS, find_solver, objection
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.catalyst import may_accelerate
from hpcopt.solvers.spec import SolverSpec

_ROW_VECTORS = 8
_EXCHANGE_VECTORS = 6  # a rank's copies of the state that it has sent and received
_UNEVEN_VECTORS, _MOMENTUM_VECTORS = 10, 2
_HESSIANS = 4
# What `auto` turns to, in this order, when none of its own choices fits.
_FRUGAL = ("dual-cd", "saga", "fista")


def bytes_needed(spec: SolverSpec, problem: LinearProblem) -> float:
    """Return about this rank's peak, with its rows."""
    design, team, penalty = problem.design, problem.design.team, problem.penalty
    vectors = spec.vectors + spec.thread_vectors * (team.threads - 1) + _EXCHANGE_VECTORS * (team.size > 1)
    vectors += _UNEVEN_VECTORS * (penalty.uneven or penalty.open)
    vectors += _MOMENTUM_VECTORS * (spec.name == "dual-cd" and may_accelerate(problem))
    owned = design.d if team.size == 1 else design.layout.owned_rows.size
    numbers = problem.classes * (
        vectors * design.d + spec.owned_vectors * owned + _ROW_VECTORS * design.rows.targets.size
    )
    if spec.name == "newton":  # which refuses more weights by itself
        numbers += (_HESSIANS + team.threads) * min(design.d * problem.classes, 4096) ** 2
    held = (*design.rows, design.norms, design.counts, design.feature_ids, design.scales)
    return 8.0 * numbers + sum(array.nbytes for array in held if array.strides[0])


def fitting_solvers(names: Sequence[str], problem: LinearProblem, options: Options) -> list[str]:
    """Return those of `names` that fit on every rank. If none does, `auto` gets others. It is collective."""
    team = problem.design.team

    def needs(specs: Sequence[SolverSpec]) -> dict[str, float]:
        most = team.reduce(np.array([bytes_needed(spec, problem) for spec in specs]), "max")
        return dict(zip((spec.name for spec in specs), most.tolist(), strict=True))

    wanted = needs([find_solver(name) for name in names])
    memory = memory_per_rank(team)
    if fitting := [name for name in names if wanted[name] <= memory]:
        return fitting
    able = needs([spec for spec in SOLVERS if spec.name in names or objection(spec, options, team.size) is None])
    fitting = [name for name, needed in able.items() if needed <= memory]
    if options.solver == "auto" and (frugal := [name for name in _FRUGAL if name in fitting]):
        return frugal
    name, advice = min(wanted, key=wanted.__getitem__), "Use more nodes, fewer ranks a node, or a small --hash-bits"
    raise InputError(
        f"solver {name} needs {wanted[name] / 2**30:.3g} GiB on a rank for {problem.design.layout.features:,} "
        f"features and its rows, and a rank has {memory / 2**30:.3g} GiB. "
        + (f"These fit: {', '.join(fitting)}" if fitting else advice)
    )
