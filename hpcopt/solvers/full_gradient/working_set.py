"""Working sets for an L1 penalty (Johnson and Guestrin; Massias, Gramfort and Salmon).

A set holds the features in use and those whose gradient comes nearest to breaking the L1 bound. While its Hessian is
cheap, each pass takes one of Newton's steps on a new set, with all threads and ranks.

Otherwise a round copies the set's columns and solves the small problem. One full gradient then certifies the answer or
shows what is missing. A lone rank solves it by coordinate descent, and so does each of several where the columns are
short. Other sets on ranks, several classes, a user's loss and an elastic net's large sets take a full-gradient solver.
"""

import math
from functools import cached_property

import numpy as np

from hpcopt.arrays import Array
from hpcopt.problems.base import Certificate
from hpcopt.problems.column_store import ColumnStore
from hpcopt.problems.duality import penalty_gap
from hpcopt.problems.features.slots import merged
from hpcopt.problems.gathering import gathered
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.restriction import restricted
from hpcopt.problems.terms import Evaluation
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.coordinate_descent import CoordinateDescent, suits_coordinates
from hpcopt.solvers.parts.dual_tuning import hardness_of
from hpcopt.solvers.parts.feature_sets import choose_features, pulls_of, strongest
from hpcopt.solvers.parts.newton_solver import NewtonSolver
from hpcopt.solvers.parts.set_model import SetModel
from hpcopt.solvers.parts.set_plan import SetPlan
from hpcopt.solvers.parts.subproblem import most_passes, solve_subproblem

_FIRST_SIZE = 1000
# A feature this close to the bound often crosses it once the others have moved. Coordinate descent can afford more,
# since its sweeps pass over those that rest at zero.
_NEAR, _NEAR_BY_COLUMNS = 0.7, 0.3
_SHORT_COLUMN = 256  # entries; it costs less to send than its slopes would at each of some hundred passes
_TINY_PENALTY, _EASING = 1e4, 5.0  # the strongest pull over the penalty; the penalty's fall from round to round
_SLOWER = 5.0  # a step that gains so much more than expected shows that the last one's sample was too small
_CURVED = 1000  # up to this hardness, the L2 penalty curves the problem whichever features are in use
_MANY_USED, _MANY_ENTRIES = 2000, 10**6  # with more of both, coordinate descent on such a problem is the slower


class WorkingSet(NewtonSolver):
    other_state = ("care", "to_gain")
    later_state = ("care", "to_gain", "damping")

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        self._following = False
        self._estimate = math.inf
        self.care, self.to_gain = 1.0, math.inf
        self._eased = math.inf  # the penalty of the last round, while it is above the problem's

    @cached_property
    def _descent(self) -> CoordinateDescent:
        return CoordinateDescent(self.problem)

    @property
    def _by_columns(self) -> bool:
        curved = self.design.entries > _MANY_ENTRIES and hardness_of(self.problem) <= _CURVED
        suited = suits_coordinates(self.problem, self.engine.rank_level.workers)
        return suited and not (curved and np.count_nonzero(self.x) > _MANY_USED)

    def follow(self, problem: LinearProblem) -> None:
        """Go on from here under another penalty. The gradient, the columns and any Gram matrix still hold."""
        self.problem, self.epochs, self.finished, self._following = problem, 0.0, False, True

    def start(self, weights: Array | None) -> None:
        if not self._following:
            super().start(weights)

    def advance(self, until: float) -> None:
        problem, self.last_step, self._estimate = self.problem, None, math.inf
        if (eased := self._eased_l1()) == problem.penalty.l1:
            if not ((plan := self._plan()) and self._step(plan)):
                self._round(until)
            return
        self.problem = problem.variant(penalty=problem.penalty._replace(l1=eased))
        self._round(until)
        self._eased /= _EASING if self.finished else 1.0
        self.problem, self.finished, self._estimate = problem, False, math.inf

    def _plan(self) -> SetPlan | None:
        problem = self.problem
        if self._following or problem.classes > 1 or problem.loss.own_address or not problem.penalty.l1:
            return None
        plan = SetPlan(problem, self.x, self.here.gradient, self.care, self.to_gain)
        return plan if plan.pays(self._by_columns) else None

    def _step(self, plan: SetPlan) -> bool:
        """Say whether it moved, or a larger sample may."""
        problem, tol, expected = self.problem, max(self.options.tol, 1e-13), self.to_gain
        model = SetModel(problem, plan, self.here, (self.options.seed << 20) + round(self.epochs))
        left = plan.left if plan.may_finish and plan.left else math.inf
        length, gain = self.step_toward(model.minimum(self.x, self.damping, tol), model.foretold_slopes, left)
        gain = self.design.team.agreed(gain / (abs(self.here.value) + 1e-300))
        self.to_gain = 2 * gain * (plan.rate + gain) / tol
        if plan.share < 1 and (length < 0.5 or (plan.settled and 2 * gain > _SLOWER * expected * tol)):
            self.care, self.finished = self.care * (2 if length else 8), False
        gaps = [penalty_gap(problem, self.x, self.here.gradient)] if plan.may_finish else []
        self._estimate = min([*gaps, self.last_step[0] if self.last_step else math.inf])
        return length > 0 or plan.share < 1

    def _eased_l1(self) -> float:
        """With more features than rows, a tiny penalty alone picks among exact fits. It is approached from above."""
        penalty, design = self.problem.penalty, self.design
        settled = penalty.freed or design.layout.features <= design.n or hardness_of(self.problem) <= _CURVED
        if self._eased <= penalty.l1 or self._following or settled:
            return penalty.l1
        pulls = pulls_of(self.problem, self.smooth_gradient(self.x, self.here))
        pull = design.team.combined(pulls[design.first_penalised :].max(initial=0.0), "max")
        if self._eased == math.inf:
            self._eased = pull / _EASING if pull > _TINY_PENALTY * penalty.l1 > 0 else 0.0
        elif pull < 1.5 * self._eased:
            self._eased /= _EASING
        return max(self._eased, penalty.l1)

    def _round(self, until: float) -> None:
        coordinates = self._descent if self._by_columns else None
        layout, near = self.design.layout, _NEAR_BY_COLUMNS if coordinates else _NEAR
        owned, size, complete, wanting = choose_features(self.problem, self.x, self.here.gradient, near, _FIRST_SIZE)
        features, newcomers = layout.held_among(owned), wanting / size
        wanted = 0.7 * max(self.options.tol, 1e-12) * abs(self.problem.objective(self.x, self.here))
        weights, stalled = self.x, True
        if coordinates:
            coordinates.following = self._following
            penalised = features[self.design.first_penalised :]
            self._fetch(penalised, coordinates.models.store)
            most = min(most_passes(self, self.problem), until - self.epochs)
            weights, epochs, end = coordinates.descend(self.problem.penalty, penalised, self.x, self.here, wanted, most)
            self.epochs, stalled = self.epochs + epochs, end == "stalled"
            evaluation = self.evaluate(weights)
            settled = stalled or (end == "solved" and not self._any_wants_in(features, evaluation))
            self._estimate = 0.0 if settled else math.inf
        else:
            objective, bound = self.problem.certify(self.x, self.here)
            # Accuracy is wasted on a set that will still change much.
            wanted = max(wanted, (objective - bound) * (0.1 if not complete else 0.01 if newcomers > 0.2 else 0.0))
            self._estimate = 0.0  # beside such a round, a certificate costs little
        if stalled:
            weights, evaluation = self._by_rows(features, size, weights, wanted)
        self.finished = not self.design.team.combined(not np.array_equal(weights, self.x))
        self.move_to(weights, evaluation)

    def certify(self, weights: Array) -> Certificate:
        if self._following and self.epochs == 0:  # the last penalty's optimum is not worth a bound
            return Certificate(self.problem.objective(weights, self.here))
        return super().certify(weights)

    def estimated_gap(self) -> float:
        return self._estimate

    def _fetch(self, features: Array, store: ColumnStore) -> None:
        """The pass that copies these columns also takes those that later rounds may want."""
        if not store.holds(features):
            # At zero the pulls foretell little, and dense rows need no search.
            dense = self.design.entries > 0.9 * self.design.n * self.design.d
            if self._following or (self.x[features].any() and not dense):
                pulls = pulls_of(self.problem, self.here.gradient)
                pulls[: self.design.first_penalised] = 0
                likely = np.flatnonzero(pulls > _NEAR_BY_COLUMNS / 2 * self.problem.penalty.l1)
                features = merged(features, strongest(likely, pulls, 3 * features.size))
            store.fetch(features)

    def _by_rows(self, features: Array, size: int, weights: Array, gap: float) -> tuple[Array, Evaluation]:
        if size == self.design.layout.features:
            inner = solve_subproblem(self, self.problem, weights, gap, newton_up_to=4)
            return inner.x, inner.here
        small = restricted(self.problem, features)
        weights, solved = self._by_gathered_columns(small.problem, small.narrowed(weights), gap)
        if not solved:
            weights = solve_subproblem(self, small.problem, weights, gap, newton_up_to=4).x
        weights = small.widened(weights, self.design.d)
        return weights, self.evaluate(weights)

    def _by_gathered_columns(self, small: LinearProblem, weights: Array, gap: float) -> tuple[Array, bool]:
        """Return the weights, and whether coordinate descent has taken them far enough."""
        design, team = small.design, small.design.team
        short = design.layout.whole and 0 < design.entries <= _SHORT_COLUMN * design.layout.features
        if not (team.size > 1 and short and suits_coordinates(small, 1)):
            return weights, False
        lone = gathered(small)
        coordinates, penalised = CoordinateDescent(lone), np.arange(design.first_penalised, design.d)
        coordinates.models.store.fetch(penalised)
        found = coordinates.descend(
            lone.penalty, penalised, weights, lone.evaluate(weights), gap, most_passes(self, lone)
        )
        # Ranks on different CPUs may round differently, and must not drift apart.
        weights, epochs, end = team.broadcast(found)
        self.epochs += epochs * design.entries / self.design.entries
        return weights, end != "stalled"

    def _any_wants_in(self, features: Array, evaluation: Evaluation) -> bool:
        pulls = pulls_of(self.problem, evaluation.gradient)
        pulls[features] = 0
        return bool(pulls.max() > (1 + self.options.tol) * self.problem.penalty.l1)
