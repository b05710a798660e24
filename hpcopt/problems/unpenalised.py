"""Weights that no penalty and no bound holds back.

A dual bound exists only for slopes that do not pull on them. Newton's step on those weights, taken in the slopes rather
than in the margins, removes the pull exactly and changes the bound only in second order.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.cholesky import solve_definite
from hpcopt.problems.columns import Sample
from hpcopt.problems.hessian import gram, hessian_passes
from hpcopt.problems.penalty import itemised
from hpcopt.problems.terms import Terms

_EPSILON = float(np.finfo(np.float64).eps)
_ROUNDS, ITERATIONS = 8, 300
_DENSE_WEIGHTS = 4096
# Beside a column this many times as large, a penalty holds nothing back. Each such column costs an iteration.
_FAINT, _MOST_FAINT = 1e7, 64


class Unpulled(NamedTuple):
    slopes: Array
    correlation: Array
    doubt: float  # what the pull that is left may add to the bound, on the way from here to the optimum


def without_faint_penalties(problem: Terms) -> Terms | None:
    """Return the problem with no penalty on its few huge columns, if it has any. Its optimum is hardly lower.

    No solver can bring the pull on such a column as near to the penalty's as the usual bound needs.
    """
    design, penalty = problem.design, problem.penalty
    least = _FAINT**2 * max(penalty.l1 * penalty.l1, penalty.l2)
    boxed = not (penalty.separable and math.isinf(penalty.high - penalty.low))
    if not 0 < least < design.mean_squared_norm or boxed or problem.loss.own_address:
        return None
    faint = 1.0 * (problem.spectrum.diagonal > least)[:, None]
    if not 0 < design.layout.inner(faint, faint, design.first_penalised) <= min(_MOST_FAINT, design.n / 2):
        return None
    factors = np.repeat(1 - faint, problem.classes) * (penalty.factors if penalty.factors.size else 1.0)
    freed = copy.copy(problem)
    freed.penalty = penalty._replace(factors=factors, freed=True)
    return freed


def open_sides(problem: Terms) -> tuple[Array, Array]:
    """Return which weights may rise, and which may fall, without limit or cost: (d, classes) each."""
    each = itemised(problem.penalty, (problem.design.d, problem.classes))
    free = (each.l1 == 0) & (each.l2 == 0)
    return free & (each.high == math.inf), free & (each.low == -math.inf)


def pull_left(problem: Terms, slope: float) -> Array:
    """Return the pull on each feature that counts as rounding, for slopes of this root mean square: (d, 1)."""
    return _EPSILON * (8 + math.sqrt(problem.design.n) / 4) * slope * np.sqrt(problem.spectrum.diagonal)[:, None]


def without_pull(problem: Terms, slopes: Array, iterations: int) -> Unpulled | None:
    """Return nearby slopes whose pull toward any open side is only rounding, and their correlation, if it finds any."""
    design, (up, down) = problem.design, open_sides(problem)
    if _hides_pull(problem, up | down):
        return None
    noise = pull_left(problem, math.sqrt(design.mean(np.einsum("ic,ic->i", slopes, slopes))))
    held, before, doubt = up & down, math.inf, 0.0
    for _ in range(_ROUNDS):
        correlation = design.correlate(slopes)
        pulled = (up & ~(correlation >= -noise)) | (down & ~(correlation <= noise))
        excess = np.nan_to_num(np.abs(correlation) / (noise + 1e-300), nan=math.inf, posinf=math.inf)
        pull = design.team.combined(np.max(excess, initial=0.0, where=pulled), "max")
        if pull == 0:
            return Unpulled(slopes, correlation, doubt)
        if not pull < 10 * before:
            break
        held, before = held | pulled, pull
        room = Room(problem, slopes)
        step = _newton_step(problem, room, held, correlation * held, noise, iterations)
        if step is None:
            break
        slopes = room.clipped(slopes - room.times(design.margins(step)))
        if problem.loss.smooth:
            doubt += design.layout.inner(np.abs(step), noise * held) * design.mean(room.bends) / problem.loss.curvature
    return None


def _hides_pull(problem: Terms, unpenalised: Array) -> bool:
    """Say whether a column varies so little that, with another to cancel its offset, its pull passes for rounding."""
    design, marks = problem.design, 1.0 * unpenalised[:, :1]
    if design.layout.inner(marks, marks) < 2:
        return False
    if not design.sample and Sample(design.rows, design.row_ids, design.n, design.team).loses_digits(
        design.rows, design.full_columns
    ):
        return True
    return problem.spectrum.barely_varies


def separates(problem: Terms, weights: Array) -> bool:
    """Say whether the unpenalised weights alone put every row in its own class, so that doubling them always gains."""
    design, (up, down) = problem.design, open_sides(problem)
    margins, targets = design.margins(weights * np.where(weights > 0, up, down)), design.rows.targets
    if problem.classes == 1:
        right = targets * margins[:, 0] > 0
    else:
        own = np.take_along_axis(margins, targets.astype(np.intp)[:, None], axis=1)
        right = np.count_nonzero(margins >= own, axis=1) == 1
    return not design.team.combined(bool(np.any(~right & (design.rows.weights > 0))))


class Room:
    """How freely each row's slopes may move. For most losses it is their second derivative."""

    def __init__(self, problem: Terms, slopes: Array) -> None:
        self.slopes, targets = slopes, problem.design.rows.targets
        self._own = targets[:, None] == np.arange(problem.classes) if problem.classes > 1 else None
        if self._own is not None:
            self._shares = slopes + self._own
            self.bends = (self._shares * (1 - self._shares)).max(axis=1)
            return
        self._low, self._high = problem.loss.slope_range(targets)
        below, above = np.maximum(slopes[:, 0] - self._low, 0.0), np.maximum(self._high - slopes[:, 0], 0.0)
        unlimited = np.isinf(below) & np.isinf(above)
        self.bends = np.where(unlimited, problem.loss.curvature, 1 / (1 / below + 1 / above))

    def times(self, moves: Array) -> Array:
        if self._own is None:
            return self.bends[:, None] * moves
        return self._shares * (moves - np.einsum("ic,ic->i", self._shares, moves)[:, None])

    def clipped(self, slopes: Array) -> Array:
        if self._own is None:
            return np.clip(slopes[:, 0], self._low, self._high)[:, None]
        # The own class's slope is taken from the others, in which a small one keeps its digits.
        others = np.maximum(slopes, 0.0) * ~self._own
        others /= np.maximum(others.sum(axis=1, keepdims=True), 1.0)
        return others - self._own * others.sum(axis=1, keepdims=True)


def _newton_step(problem: Terms, room: Room, held: Array, pull: Array, noise: Array, iterations: int) -> Array | None:
    design = problem.design
    few = design.layout.whole and design.layout.features * problem.classes <= _DENSE_WEIGHTS
    if few and hessian_passes(problem) <= min(4 * design.team.agreed(int(held.sum())), 2 * iterations):
        curvature, step = gram(design, room.bends if problem.classes == 1 else room.slopes), np.zeros(pull.size)
        used = np.flatnonzero(held.reshape(-1) & (curvature.diagonal() > 1e-290))
        step[used] = solve_definite(curvature[np.ix_(used, used)], pull.reshape(-1)[used])
        return design.team.broadcast(step.reshape(pull.shape))
    diagonal = design.mean_squares(room.bends)[:, None]
    return _conjugate_gradients(
        problem,
        lambda direction: design.correlate(room.times(design.margins(direction))) * held,
        pull,
        np.where(diagonal > 1e-290, 1 / diagonal, 0.0),
        noise / 2,
        iterations,
    )


def _conjugate_gradients(
    problem: Terms, times: Callable[[Array], Array], right: Array, metric: Array, enough: Array, iterations: int
) -> Array | None:
    inner, team = problem.design.layout.inner, problem.design.team
    found, direction, size = np.zeros_like(right), np.zeros_like(right), 1.0
    least, best = math.inf, found
    for _ in range(iterations):
        earlier, size = size, inner(right, metric * right)
        if not team.combined(bool(np.any(np.abs(right) > enough))):
            return found
        if size > 1e8 * least:  # rounding has left a part that no step removes
            return best
        least, best = (size, found) if size < least else (least, best)
        direction = metric * right + size / earlier * direction
        product = times(direction)
        if not (bend := inner(direction, product)) > 0:
            return best
        found, right = found + size / bend * direction, right - size / bend * product
    return None
