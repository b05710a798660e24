"""Proximal Newton on some of a lone rank's columns, with coordinate descent for each step (Yuan, Ho and Lin)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import Rows
from hpcopt.kernels.vectors import inner
from hpcopt.problems.column_store import pass_cost
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.loss import LossCall
from hpcopt.problems.penalty import Penalty
from hpcopt.problems.terms import Evaluation
from hpcopt.solvers.parts.column_model import ModelSolver, Slopes, Step
from hpcopt.solvers.parts.column_sweeps import Goal
from hpcopt.solvers.parts.feature_sets import strongest
from hpcopt.solvers.parts.quadratic import Kinks, slope_errors, terms_of

_MOST_STEPS = 40
_LEAST_DAMPING = 1e-10
LEAST_BEND = 1e-100  # so that rows without weight can be divided by
_FIRST_NEWCOMERS = 100
_ROWS_FOR_THREADS = 100_000
# Errors of about this share of the penalty show well enough which features the set lacks.
_ROUGH = 0.1


def suits_coordinates(problem: LinearProblem, ranks: int) -> bool:
    design = problem.design
    # Sweeps run on one thread, so many threads on much data are better spent on full gradients.
    alone = ranks == 1 and (design.team.threads <= 8 or design.entries < 10**7)
    return alone and problem.classes == 1 and not problem.loss.own_address and problem.penalty.l1 > 0


class _Point(NamedTuple):
    """The weights of the set, and the mean loss there."""

    x: Array
    value: float
    margins: Array
    pulls: Array  # its derivatives by the margins


class CoordinateDescent:
    def __init__(self, problem: LinearProblem) -> None:
        self._design = design = problem.design
        self._loss, self.models = problem.loss, ModelSolver(design)
        self.following = False  # more problems will come, which differ only in their penalty
        self._shares = design.rows.weights / design.n
        self._constant_bends = self._shares + LEAST_BEND if problem.loss.name == "squared" else None

    def descend(
        self, penalty: Penalty, features: Array, weights: Array, here: Evaluation, gap: float, epochs: float
    ) -> tuple[Array, float, str]:
        """Work on `features`, whose columns are in the store, until their gap is about `gap` or `epochs` are spent.

        If the start is far off, it ends early, so that the set can be chosen again. Return the weights, the epochs
        spent, and the end: "solved", "early" or "stalled".
        """
        design, models, epoch = self._design, self.models, 2 * self._design.entries
        if not self.following:
            models.forget()  # as a resumed run must
        columns, gradient = models.store.columns(features), here.gradient[features, 0]
        l2, kinks = terms_of(penalty, features)
        point = _Point(weights[features, 0], here.value, here.margins, here.slopes[:, 0] * self._shares)
        models.work, lifted, damping, end = 0.0, 0.0, _LEAST_DAMPING, "stalled"
        rough = features.size + design.first_penalised < design.d
        for steps in range(_MOST_STEPS):
            x, shift = point.x, float(point.pulls.sum()) if design.first_penalised else None
            gradient = gradient + l2 * x
            errors = slope_errors(x, gradient, kinks)
            error = max(errors.max(initial=0.0), abs(shift or 0.0) * design.bias)
            enough = error * _needed_share(penalty, point, errors, error, gap)
            active = _active(x, errors)
            unit = penalty.l1 + inner(l2, np.abs(x)) / max(int(np.count_nonzero(x)), 1)
            spread = math.sqrt(inner(errors, errors) / max(active.size, 1)) / unit
            rough &= steps > 0 or spread > 2 * _ROUGH
            early = models.work >= epochs * epoch or (rough and spread <= _ROUGH and models.work > epoch)
            if error == 0 or (steps and (error <= enough or early)):
                end = "solved" if error <= enough else "early"
                break
            bends, slack = self._bends(point.margins, damping), max(min(enough, error) / 2, 1e-14 * unit)
            # A model deserves more accuracy the nearer it is to the optimum. The last one is solved to the end.
            share = min(0.3, math.sqrt(spread) / 2)
            goal = Goal(slack, share if share * error > 50 * enough else 0.0)
            if bends is self._constant_bends and spread < 1:
                # One Gram matrix serves to the end if it has the features that may yet come in.
                near = np.flatnonzero((x != 0) | (np.abs(gradient) >= 0.7 * kinks.l1))
                if near.size and self.following:
                    models.look_ahead(features[near], features, bends, error / slack)
                if near.size and models.gram_pays(features[near], bends, error / slack):
                    active, goal = near, Goal(slack, 0.0, worth=0.0)
            own = Slopes(gradient[active], shift, l2[active], Kinks(*(limit[active] for limit in kinks)))
            step = models.minimise(features[active], bends, own, x[active], goal)
            length, point = self._search(point, active, step, own)
            if length == 0 and (damping >= 1 or bends is self._constant_bends):
                break
            lifted += length * step.lift
            raised = min(max(damping, 1e-6) / (length + 1e-3), 1.0)
            damping = max(damping / 10, _LEAST_DAMPING) if length > 0.2 else raised
            gradient = models.store.correlations(columns, point.pulls)
            models.work += pass_cost(columns, design.n)
        found = np.zeros_like(weights)
        found[features, 0] = point.x
        if design.first_penalised:
            found[0] = weights[0] + lifted / design.bias
        return found, models.work / epoch, end

    def _bends(self, margins: Array, damping: float) -> Array:
        if self._constant_bends is not None:
            return self._constant_bends
        bends = np.empty(self._shares.size)
        total = self._loss.total("bend", self._design.rows.targets, self._shares, margins, bends.reshape(-1, 1))
        _damp(bends, self._shares, damping * (total or 1.0))
        return bends

    def _search(self, point: _Point, active: Array, step: Step, own: Slopes) -> tuple[float, _Point]:
        """Shorten the step until the objective falls. Return its length, which may be 0, and where it leads."""
        x, kinks = point.x[active], own.kinks

        def penalty_change(trial: Array) -> float:
            return inner(kinks.l1, np.abs(trial) - np.abs(x)) + inner(own.l2 * (trial - x), trial + x) / 2

        slope, length = inner(point.pulls, step.margins), 1.0
        promised = slope + penalty_change(step.weights)
        while promised < 0 and length > 1e-12:
            trial = step.weights if length == 1 else np.clip(x + length * (step.weights - x), kinks.low, kinks.high)
            there = self._moved(point, step.margins, length)
            change = there.value - point.value
            if abs(change) <= 1e-11 * abs(point.value):  # lost in rounding, unlike the trapezoid rule
                change = length * (slope + inner(there.pulls, step.margins)) / 2
            change += penalty_change(trial)
            if change <= 1e-4 * length * promised:
                there.x[active] = trial
                return length, there
            shortening = length * promised / (2 * (length * promised - change)) if np.isfinite(change) else 0.0
            length *= min(max(shortening, 0.05), 0.5)
        return 0.0, point

    def _moved(self, point: _Point, move: Array, length: float) -> _Point:
        design, loss = self._design, self._loss.loop("evaluate")
        margins, pulls = np.empty((2, *point.margins.shape))
        line = point.margins, move, length
        value = self._over_rows(lambda *part: _evaluate(design.rows, loss, line, self._shares, *part, margins, pulls))
        return _Point(point.x.copy(), value, margins, pulls[:, 0])

    def _over_rows(self, task: Callable[[int, int], float]) -> float:
        return sum(self._design.map(task)) if self._design.n > _ROWS_FOR_THREADS else task(0, self._design.n)


def _needed_share(penalty: Penalty, point: _Point, errors: Array, error: float, gap: float) -> float:
    """Return the share of the slopes' errors at which the duality gap would be `gap`."""
    if penalty.l2:
        return math.sqrt(2 * penalty.l2 * gap / max(inner(errors, errors), error**2, 1e-300))
    # The certificate shrinks all slopes until the worst one is feasible.
    shrunk = error / (error + penalty.l1)
    return gap / (inner(np.abs(point.x), errors + shrunk * penalty.l1) + shrunk**2 * abs(point.value) + 1e-300)


def _active(x: Array, errors: Array) -> Array:
    """Return the weights in use, and those that most want in. Of many that want in at once, most would leave again."""
    used = x != 0
    room = max(2 * int(np.count_nonzero(used)), _FIRST_NEWCOMERS)
    used[strongest(np.flatnonzero(~used & (errors > 0)), errors, room)] = True
    return np.flatnonzero(used)


@kernel
def _evaluate(
    rows: Rows,
    loss: LossCall,
    line: tuple[Array, Array, float],
    shares: Array,
    first: int,
    last: int,
    margins: Array,
    pulls: Array,
) -> float:
    old, move, length = line
    for i in range(np.uint64(first), np.uint64(last)):
        margins[i, 0] = old[i, 0] + length * move[i]
    total = loss.over_rows(rows.targets, shares, margins, pulls, first, last)
    for i in range(np.uint64(first), np.uint64(last)):
        pulls[i, 0] *= shares[i]
    return total


@kernel
def _damp(bends: Array, shares: Array, damping: float) -> None:
    for i in range(bends.size):
        bends[i] = (bends[i] + damping) * shares[i] + LEAST_BEND
