"""Choose a solver from the problem and the machine. docs/solvers.md states the rules."""

import math
from typing import NamedTuple

from hpcopt.options.objective import LOG_LINK_LOSSES
from hpcopt.problems.base import Problem
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.origin import linear_reach
from hpcopt.solvers.catalog import find_solver, solver_names
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.footprint import fitting_solvers
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.dual_tuning import BLOCKED_ENTRIES, DualTuning, hardness_of, is_crowded, is_tall
from hpcopt.solvers.parts.subproblem import newton_passes, row_space_passes

# Work that takes about a millisecond, below which the surest method is also fast enough.
_TRIFLING_OPERATIONS = 1e6
# What `dual-cd` or `lbfgs` typically costs, in passes: on many rows of few features, and on few rows.
_CROWDED_PASSES, _FEW_ROWS_PASSES = 40, 30
_WORKING_SET_PASSES = 100  # on ranks, with the copies of dense columns
_HESSIANS = 4  # that `newton` forms in all, since it takes in only the rows that have changed
_TOO_HARD_BY_ROWS = 1e6
_MOSTLY_LINEAR = 300.0  # thresholds of Huber's loss, beyond which it acts as one with a corner


class Stage(NamedTuple):
    solver: str
    why: str = ""
    patience: float = math.inf  # epochs after which slow progress hands over to the next stage


def plan_stages(problem: Problem, engine: Engine, options: Options) -> list[Stage]:
    """Return the solver to start with, then those to fall back on."""
    if not isinstance(problem, LinearProblem):
        method = Stage(solver_names(options.problem)[0], f"the method for --problem {options.problem}")
        return [method if options.solver == "auto" else Stage(options.solver)]
    if options.solver != "auto":
        return [Stage(name) for name in fitting_solvers([options.solver], problem, options)]
    stages = _Choice(problem, engine).stages()
    able = {stage.solver: stage for stage in stages if find_solver(stage.solver).uneven or not options.unevenness}
    first, *rest = (
        able.get(name, Stage(name, "faster solvers need too much memory"))
        for name in fitting_solvers(list(able), problem, options)
    )
    if first.solver in ("dual-cd", "saga") and rest and (fault := problem.design.team.one_sided_fault()):
        return [rest[0]._replace(why=f"it needs no exchange, and {fault}"), *rest[1:]]
    return [first, *rest]


class _Choice:
    def __init__(self, problem: LinearProblem, engine: Engine) -> None:
        design = problem.design
        self.problem, self.engine, self.ranks = problem, engine, engine.rank_level.workers
        # Row-by-row methods need about 6·(1 + hardness) epochs, or fewer on wide data.
        self.hardness = hardness_of(problem)
        self.newton_passes = newton_passes(problem)
        self.trifling = self.newton_passes * design.entries * problem.classes < _TRIFLING_OPERATIONS

    def stages(self) -> list[Stage]:
        design = self.problem.design
        # It needs whole models, which real ranks hold anyway where the rows are dense.
        whole = self.ranks == 1 or (self.ranks == design.team.size and design.dense is not None)
        rivals = min(6 * (1 + self.hardness), _FEW_ROWS_PASSES)
        few_rows = whole and not self.problem.loss.own_address and row_space_passes(self.problem) < rivals
        return [Stage("row-space", "few rows, so their products are cheap")] * few_rows + self._in_all_features()

    def _in_all_features(self) -> list[Stage]:
        if not self.problem.loss.smooth:
            return self._for_hinge()
        if not self.problem.penalty.separable:
            return [Stage("fista", "the constraint couples the features")]
        return self._for_huber() if self.problem.loss.name == "huber" else self._for_smooth_loss()

    def _for_huber(self) -> list[Stage]:
        multipliers, design = Stage("multipliers", "most residuals are beyond Huber's threshold"), self.problem.design
        # A sparse fit of wide data needs more rows that bend the loss than it has at first.
        wide_and_sparse = self.problem.penalty.l1 > 0 and design.layout.features > design.n
        if linear_reach(design, self.problem.loss) > (2 if wide_and_sparse else _MOSTLY_LINEAR):
            return [multipliers]
        *first, last = self._for_smooth_loss()[: 1 if wide_and_sparse else None]
        return [*first, last._replace(patience=min(last.patience, 1000)), multipliers]

    def _for_hinge(self) -> list[Stage]:
        multipliers = Stage("multipliers", "it rounds the corner, with any penalty or constraint")
        penalty = self.problem.penalty
        if (
            self.hardness > _TOO_HARD_BY_ROWS
            or not penalty.separable
            or self.trifling
            or self.newton_passes < self.hardness / 2.5
        ):
            return [multipliers]
        return [
            Stage(
                "dual-cd",
                f"{self.problem.loss.name} loss and L2 penalty",
                300 if self.newton_passes < math.inf else 2000,
            ),
            multipliers,
        ]

    def _for_smooth_loss(self) -> list[Stage]:
        problem, penalty = self.problem, self.problem.penalty
        newton = Stage("newton", "few features, so the Hessian is cheap")
        lbfgs = Stage("lbfgs", "its passes grow with neither the ranks nor the rows' conditioning")
        iterations = 1 if problem.loss.name == "squared" else 7
        # Under a log link a dual step also takes several exponentials.
        by_passes = is_tall(problem) and problem.loss.name in LOG_LINK_LOSSES
        by_rows = not (problem.loss.own_address or by_passes) and self.hardness <= 1000
        crowded = is_crowded(problem)
        large = problem.design.entries > BLOCKED_ENTRIES
        blocked = by_rows and crowded and large and DualTuning(problem, self.engine, penalty, 0).dense
        rivals = 200 if by_passes else _CROWDED_PASSES if crowded else min(9 * (1 + self.hardness), 200)
        by_newton = iterations + min(iterations, _HESSIANS * problem.classes) * (self.newton_passes - 1)
        sparse = penalty.l1 > 0 and penalty.low in (0, -math.inf) and penalty.high == math.inf
        if sparse and self.ranks == problem.classes == 1:
            # Coordinate descent needs few passes, whatever the hardness. On dense rows they lack the BLAS's speed.
            rivals = min(rivals, 15) if problem.design.dense is None else 30
        elif sparse and self.ranks > 1 and problem.design.dense is not None:
            rivals = max(rivals, _WORKING_SET_PASSES)
        if self.trifling or by_newton < rivals:
            return [newton, lbfgs]
        last_resort = [lbfgs._replace(patience=by_newton), newton] if by_newton < math.inf else [lbfgs]
        if self.ranks > 1 and by_rows:
            last_resort[:0] = [Stage("dual-cd", "an L2 penalty, on ranks", min(20 + 5 * self.hardness, 100))]
        if sparse:
            working_set = Stage("working-set", "an L1 penalty leaves few features in use", 3000)
            last_resort.insert(self.ranks > 1 and by_rows, working_set)
            return last_resort
        if self.ranks > 1 or not by_rows or (crowded and not blocked):
            return last_resort
        return [Stage("dual-cd", "an L2 penalty, on one rank", 100), *last_resort]
