"""Working sets for an L1 penalty (Johnson and Guestrin; Massias, Gramfort and Salmon).

Each round takes the features in use and those whose gradient comes nearest to breaking the L1 bound, copies their
columns, and solves the small problem. One full gradient then certifies the answer or shows what is missing.
A lone rank solves it by coordinate descent, and so does each of several where the columns are short. Long columns
on ranks, several classes, a user's loss and the large sets of an elastic net take a full-gradient solver.
"""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.problems.base import Certificate
from hpcopt.problems.column_store import ColumnStore
from hpcopt.problems.gathering import gathered
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.penalty import itemised
from hpcopt.problems.restriction import restricted
from hpcopt.problems.terms import Evaluation
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.batch_solver import BatchSolver
from hpcopt.solvers.parts.coordinate_descent import CoordinateDescent, strongest, suits_coordinates
from hpcopt.solvers.parts.dual_tuning import hardness_of
from hpcopt.solvers.parts.pilot import may_start_on_a_sample, start_on_a_sample
from hpcopt.solvers.parts.subproblem import most_passes, solve_subproblem

_FIRST_SIZE = 1000
# A feature this close to the bound often crosses it once the others have moved. Coordinate descent can afford more,
# since its sweeps pass over those that rest at zero.
_NEAR, _NEAR_BY_COLUMNS = 0.7, 0.3
_SHORT_COLUMN = 256  # entries; it costs less to send than its slopes would at each of some hundred passes
_TINY_PENALTY, _EASING = 1e4, 5.0  # the strongest pull over the penalty; the penalty's fall from round to round
_CURVED = 1000  # up to this hardness, the L2 penalty curves the problem whichever features are in use
_MANY_USED, _MANY_ENTRIES = 2000, 10**6  # with more of both, coordinate descent on such a problem is the slower


class WorkingSet(BatchSolver):
    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        self._descent = CoordinateDescent(problem) if suits_coordinates(problem, engine.rank_level.workers) else None
        self._settled = self._following = False
        self._eased = math.inf  # the penalty of the last round, while it is above the problem's

    @property
    def _coordinates(self) -> CoordinateDescent | None:
        curved = self._descent and self.design.entries > _MANY_ENTRIES and hardness_of(self.problem) <= _CURVED
        return None if curved and np.count_nonzero(self.x) > _MANY_USED else self._descent

    def follow(self, problem: LinearProblem) -> None:
        """Go on from here under another penalty. The gradient, the columns and any Gram matrix still hold."""
        self.problem, self.epochs, self.finished, self._following = problem, 0.0, False, True

    def start(self, weights: Array | None) -> None:
        if not self._following:
            super().start(weights)

    def advance(self, until: float) -> None:
        problem = self.problem
        if self._coordinates and not self._following and may_start_on_a_sample(self):
            wanting = np.count_nonzero(self._pulls(self.here.gradient) > problem.penalty.l1)
            if start_on_a_sample(self, int(wanting), steps=1):
                return
        if (eased := self._eased_l1()) == problem.penalty.l1:
            self._round(until)
            return
        self.problem = problem.variant(penalty=problem.penalty._replace(l1=eased))
        self._round(until)
        self._eased /= _EASING if self.finished else 1.0
        self.problem, self.finished, self._settled = problem, False, False

    def _eased_l1(self) -> float:
        """With more features than rows, a tiny penalty alone picks among exact fits. It is approached from above."""
        penalty, design = self.problem.penalty, self.design
        settled = penalty.freed or design.layout.features <= design.n or hardness_of(self.problem) <= _CURVED
        if self._eased <= penalty.l1 or self._following or settled:
            return penalty.l1
        pulls = self._pulls(self.smooth_gradient(self.x, self.here))
        pull = design.team.combined(pulls[design.first_penalised :].max(initial=0.0), "max")
        if self._eased == math.inf:
            self._eased = pull / _EASING if pull > _TINY_PENALTY * penalty.l1 > 0 else 0.0
        elif pull < 1.5 * self._eased:
            self._eased /= _EASING
        return max(self._eased, penalty.l1)

    def _round(self, until: float) -> None:
        coordinates = self._coordinates
        features, size, complete, newcomers = self._choose(_NEAR_BY_COLUMNS if coordinates else _NEAR)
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
            self._settled = stalled or (end == "solved" and not self._any_wants_in(features, evaluation))
        else:
            objective, bound = self.problem.certify(self.x, self.here)
            # Accuracy is wasted on a set that will still change much.
            wanted = max(wanted, (objective - bound) * (0.1 if not complete else 0.01 if newcomers > 0.2 else 0.0))
        if stalled:
            weights, evaluation = self._by_rows(features, size, weights, wanted)
        self.finished = not self.design.team.combined(not np.array_equal(weights, self.x))
        self.move_to(weights, evaluation)

    def certify(self, weights: Array) -> Certificate:
        if self._following and self.epochs == 0:  # the last penalty's optimum is not worth a bound
            return Certificate(self.problem.objective(weights, self.here))
        return super().certify(weights)

    def estimated_gap(self) -> float | None:
        return None if self._coordinates is None else 0.0 if self._settled else math.inf

    def _fetch(self, features: Array, store: ColumnStore) -> None:
        """The pass that copies these columns also takes those that later rounds may want."""
        if not store.holds(features):
            pulls = self._pulls(self.here.gradient)
            pulls[: self.design.first_penalised] = 0
            likely = np.flatnonzero(pulls > _NEAR_BY_COLUMNS / 2 * self.problem.penalty.l1)
            # At zero the pulls foretell little, and dense rows need no search.
            dense = self.design.entries > 0.9 * self.design.n * self.design.d
            room = 3 * features.size if self._following or (self.x[features].any() and not dense) else 0
            store.fetch(np.union1d(features, strongest(likely, pulls, room)))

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
        pulls = self._pulls(evaluation.gradient)
        pulls[features] = 0
        return bool(pulls.max() > (1 + self.options.tol) * self.problem.penalty.l1)

    def _pulls(self, gradient: Array) -> Array:
        """Return how hard the loss pulls each feature away from zero, in a direction that it may take."""
        penalty = self.problem.penalty
        if penalty.uneven:
            l1, _, low, high = itemised(penalty, gradient.shape)
            pulls = np.maximum(-gradient * (high > 0), gradient * (low < 0))
            # As if every weight had the same penalty. One without any always wants in.
            pulls = np.where(l1 > 0, pulls * penalty.l1 / np.where(l1 > 0, l1, 1.0), np.finfo(float).max)
        else:
            pulls = -gradient if penalty.low == 0 else np.abs(gradient)
        return pulls[:, 0] if self.problem.classes == 1 else pulls.max(axis=1)

    def _choose(self, nearness: float) -> tuple[Array, int, bool, float]:
        """Return this rank's part of the set, its whole size, whether it holds every feature that wants in, and those
        features' share of it. Each rank chooses among the features that it owns."""
        layout, team, l1 = self.design.layout, self.design.team, self.problem.penalty.l1
        pulls = layout.owned(self._pulls(self.here.gradient))
        intercept = np.arange(0 if team.rank else self.design.first_penalised)
        used = np.union1d(np.flatnonzero(layout.owned(self.x) != 0) // self.problem.classes, intercept)
        pulls[used] = 0
        near = np.flatnonzero(pulls > nearness * l1)
        own = [used.size, near.size, int(np.count_nonzero(pulls[near] > l1))]
        all_used, all_near, wanting = team.reduce(np.array(own)).tolist()
        room = -(-max(_FIRST_SIZE, 2 * all_used) * near.size // max(all_near, 1))
        chosen = np.zeros(pulls.size, np.bool_)
        chosen[used] = chosen[strongest(near, pulls, room)] = True
        chosen[:1] |= all_used + all_near == 0
        size, left_out = team.reduce(np.array([np.count_nonzero(chosen), own[2] > room])).tolist()
        return np.flatnonzero(layout.from_owned(chosen)), size, not left_out, wanting / size
