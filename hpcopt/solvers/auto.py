"""Choose a solver from the problem and the machine. docs/solvers.md states the rules."""

import math
from functools import cached_property
from typing import NamedTuple

from hpcopt.options.objective import LOG_LINK_LOSSES
from hpcopt.problems.base import Problem
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.origin import linear_reach
from hpcopt.solvers.catalog import find_solver, solver_names
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.footprint import fitting_solvers
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.dual_tuning import CROWDED_HARDNESS, hardness_of, has_dense_block, is_crowded, is_tall
from hpcopt.solvers.parts.subproblem import newton_passes, row_space_passes

# Work that takes about a millisecond, below which the surest method is also fast enough.
_TRIFLING_OPERATIONS = 1e6
# What `dual-cd` or `lbfgs` typically costs, in passes: on many rows of few features, and on few rows.
_CROWDED_PASSES, _FEW_ROWS_PASSES = 40, 30
_WORKING_SET_PASSES = 100  # for several classes on ranks, with the copies of dense columns
_FILLED_PASSES = 40  # that it needs on top once all features are in use
_DENSE_EPOCH = 1.7  # passes that an epoch of steps on dense rows costs
_HESSIANS = 4  # that `newton` forms in all, since it takes in only the rows that have changed
_TOO_HARD_BY_ROWS = 1e6
# Beyond this hardness, `dual-cd` suits a smooth loss on some data only, and no column may be so many times the others.
_HARD, _EVEN_COLUMNS = 1000, 30
_SEPARATING = ("logistic", "squared-hinge", "multinomial")
_MOSTLY_LINEAR = 300.0  # thresholds of Huber's loss, beyond which it acts as one with a corner
# An L1 penalty is weak up to a hardness of the first, plus the second times `_filled`, of which the third counts.
_ALWAYS_WEAK, _WEAK_BY_SHARE, _FULLEST = 0.5, 10.0, 3.0
_HARD_IF_MOST = 300  # and up to this one if most features are pulled past it
# So many features are beyond `working-set`'s Newton steps. Unless the data is crowded, that counts up to this hardness.
_MANY_PULLED, _HARD_IF_MANY = 1500, 20
_WEAK_IF_CROWDED = 0.02  # of `_filled`, whatever the hardness, since `dual-cd` is accelerated there
_CACHED_ENTRIES = 5e5  # up to here, `working-set`'s many passes under L1 alone take less time than `dual-cd`'s few


class Stage(NamedTuple):
    solver: str
    why: str = ""
    patience: float = math.inf  # epochs after which slow progress hands over to the next stage


_LBFGS = Stage("lbfgs", "its passes grow with neither the ranks nor the rows' conditioning")


def plan_stages(problem: Problem, engine: Engine, options: Options) -> list[Stage]:
    """Return the solver to start with, then those to fall back on."""
    if not isinstance(problem, LinearProblem):
        method = Stage(solver_names(options.problem)[0], f"the method for --problem {options.problem}")
        return [method if options.solver == "auto" else Stage(options.solver)]
    if options.solver != "auto":
        return [Stage(name) for name in fitting_solvers([options.solver], problem, options)]
    stages = _Choice(problem, engine).stages(not options.unevenness)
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

    def stages(self, even: bool) -> list[Stage]:
        design = self.problem.design
        # It needs whole models, which real ranks hold anyway where the rows are dense.
        whole = self.ranks == 1 or (self.ranks == design.team.size and design.dense is not None)
        rivals = min(6 * (1 + self.hardness), _FEW_ROWS_PASSES)
        if not (whole and even and not self.problem.loss.own_address and row_space_passes(self.problem) < rivals):
            return self._in_all_features()
        # It seldom fails, so a pass to choose what follows it would be wasted.
        sure = self.problem.loss.smooth and self.problem.loss.name != "huber" and self.hardness > _HARD
        rest = [_LBFGS] if sure else self._in_all_features()
        return [Stage("row-space", "few rows, so their products are cheap"), *rest]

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
        quick = is_tall(self.problem) and self.problem.loss.name == "hinge"
        penalty, accelerated = self.problem.penalty, 2 * math.sqrt(self.hardness) if quick else math.inf
        if (
            self.hardness > _TOO_HARD_BY_ROWS
            or not penalty.separable
            or self.trifling
            or self.newton_passes < min(self.hardness / 2.5, accelerated)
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
        crowded = is_crowded(problem) or (self.hardness > CROWDED_HARDNESS and problem.design.layout.spread.tabular)
        newton = Stage("newton", "few features, so the Hessian is cheap")
        iterations = 1 if problem.loss.name == "squared" else 7
        by_newton = iterations + min(iterations, _HESSIANS * problem.classes) * (self.newton_passes - 1)
        # Under a log link a dual step also takes several exponentials.
        dear = is_tall(problem) and problem.loss.name in LOG_LINK_LOSSES
        sparse = penalty.l1 > 0 and penalty.low in (0, -math.inf) and penalty.high == math.inf
        accelerated = max(_CROWDED_PASSES, 3 * math.sqrt(self.hardness))
        rivals = 200 if dear else min(accelerated if crowded else 9 * (1 + self.hardness), 200)
        if self.trifling or self._newton_wins(by_newton, rivals, sparse):
            return [newton, _LBFGS]
        narrow = sparse and problem.classes == 1 and by_newton < rivals  # so that any set's Hessian is cheap
        weak = penalty.l1 > 0 and not narrow and self._has_weak_l1(crowded)
        last_resort = [_LBFGS._replace(patience=by_newton), newton] if by_newton < math.inf else [_LBFGS]
        outdone = not weak and (penalty.l2 == 0 or narrow or (self.ranks == 1 and sparse))
        dual = [] if problem.loss.own_address or outdone else self._dual_ascent(crowded)
        by_columns = Stage("working-set", "an L1 penalty leaves few features in use", 3000)
        return dual + [by_columns] * (sparse and not (dual and weak and crowded and penalty.l2)) + last_resort

    def _dual_ascent(self, crowded: bool) -> list[Stage]:
        problem, penalty = self.problem, "an L2 penalty" if self.problem.penalty.l2 else "a weak L1 penalty"
        why = f"{penalty}, on {'ranks' if self.ranks > 1 else 'one rank'}"
        if not self._within_reach(crowded):
            return []
        one_hot = crowded and has_dense_block(problem, self.engine)  # where `lbfgs` needs many times its passes
        if self.hardness > _HARD:
            # Wide rows can be told apart, and then few of them bend a classifier's loss.
            suited = one_hot or (not crowded and problem.loss.name in _SEPARATING)
            if not (suited and (column := problem.spectrum.largest_column) and column.ratio < _EVEN_COLUMNS):
                return []
        # Under a log link, the first passes of ranks can overshoot so far that their caution slows all the rest.
        patient = one_hot and not (self.ranks > 1 and problem.loss.name in LOG_LINK_LOSSES)
        return [Stage("dual-cd", why, 400 if patient else 100 if self.ranks == 1 else min(20 + 5 * self.hardness, 100))]

    def _within_reach(self, crowded: bool) -> bool:
        """Say whether `dual-cd` may suit. A faint L2 penalty makes its certificate harder to reach than none."""
        penalty, large = self.problem.penalty, self.problem.design.entries > _CACHED_ENTRIES
        return self.hardness <= _TOO_HARD_BY_ROWS or (crowded and large and penalty.l2 == 0 and penalty.l1 > 0)

    def _newton_wins(self, passes: float, rivals: float, sparse: bool) -> bool:
        dense = self.problem.design.dense is not None
        if dense and not sparse and self.problem.classes == 1:
            return passes < rivals * _DENSE_EPOCH
        if not (sparse and self.problem.classes == 1):
            return passes < (max(rivals, _WORKING_SET_PASSES) if sparse and self.ranks > 1 and dense else rivals)
        # `working-set` needs few passes, whatever the hardness. Its sampled Hessians save most where there are several.
        needed = (passes - (30 if dense else 15)) / _FILLED_PASSES * (1 if self.problem.loss.name == "squared" else 2)
        return (dense or passes < rivals) and (needed < 0 or (needed < 1 and needed < self._filled))

    def _has_weak_l1(self, crowded: bool) -> bool:
        """Say whether it leaves so many features in use that the L2 penalty should decide the solver."""
        if crowded:
            return self._within_reach(crowded) and (self._filled >= _WEAK_IF_CROWDED or self._pulled > _MANY_PULLED)
        if self.hardness <= _HARD_IF_MANY and self._pulled > _MANY_PULLED:
            return True
        needed = (self.hardness - _ALWAYS_WEAK) / _WEAK_BY_SHARE
        if needed <= 0 or (needed <= _FULLEST and needed <= self._filled):
            return True
        return self.hardness <= _HARD_IF_MOST and 2 * self._pulled >= self.problem.design.layout.features

    @property
    def _filled(self) -> float:
        return self._pulled / min(self.problem.design.n, self.problem.design.layout.features)

    @cached_property
    def _pulled(self) -> int:
        """The features that noise alone would pull past the L1 penalty."""
        problem, design = self.problem, self.problem.design
        # At zero, the gradient of a feature that c rows hold scatters by about √(c·noise)/n.
        squared_slope = 2 * problem.loss.curvature * abs(problem.objective(problem.start()))
        noise = design.team.agreed(squared_slope * design.mean_squared_norm * design.n / design.entries)
        pull = problem.penalty.l1 * design.n
        return design.layout.census.at_least(pull * pull / noise) if noise > 0 else 0
