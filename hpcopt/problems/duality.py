"""Lower bounds on a linear problem's optimum, by Fenchel duality.

For any slopes u with Σ weight_i·u_i = 0 (needed only with an intercept, and likewise for any unpenalised feature),

    optimum ≥ −mean of (loss*(u_i) − u_i·offset_i) − g*(−mean of u_i·a_i).

On a compact set without a penalty, at the slopes of w, the gap to P(w) is the Frank-Wolfe gap.
"""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import Rows, View, new_view
from hpcopt.kernels.vectors import inner
from hpcopt.problems.loss import LossCall, over_rows
from hpcopt.problems.penalty import Penalty, feasible_scale, penalty_conjugate, penalty_value
from hpcopt.problems.terms import Evaluation, Terms, over_features
from hpcopt.problems.unpenalised import ITERATIONS, open_sides, without_faint_penalties, without_pull

# Allows for rounding in the sums, relative to their size.
_ROUNDING = 2e-14


def dual_bound(
    problem: Terms,
    slopes: Array,
    correlation: Array | None = None,
    evaluation: Evaluation | None = None,
    iterations: int = ITERATIONS,
) -> float:
    """Return a lower bound from any `slopes` (rows, classes) in the domain of the loss's conjugate.

    `correlation` is design.correlate(slopes), if it is at hand. A user's loss needs the `evaluation` that gave them.
    Unpenalised weights may take some rounds of `iterations`, each of two passes.
    """
    bound = _bound(problem, slopes, correlation, evaluation, iterations)
    return _or_freed(problem, bound, slopes, evaluation, iterations)


def ridge_bound(problem: Terms, slopes: Array, own_weights: Array) -> float:
    """The same under an L2 penalty on all weights and no other, from −correlation/l2, where g* equals g."""
    bound = _from_terms(
        problem, slopes, _mean_conjugate(problem, slopes), over_features(problem, penalty_value, own_weights)
    )
    return _or_freed(problem, bound, slopes, None, ITERATIONS)


def _or_freed(problem: Terms, bound: float, slopes: Array, evaluation: Evaluation | None, iterations: int) -> float:
    freed = without_faint_penalties(problem)
    return bound if freed is None else max(bound, _bound(freed, slopes, None, evaluation, iterations))


def _bound(
    problem: Terms, slopes: Array, correlation: Array | None, evaluation: Evaluation | None, iterations: int
) -> float:
    factors, doubt = np.ones((1, 1)), 0.0
    if problem.penalty.free and problem.classes > 1:
        slopes = _without_weightless_classes(problem, slopes)
    if problem.penalty.open:
        with np.errstate(all="ignore"):
            found = without_pull(problem, slopes, iterations)
        if found is None:
            return -math.inf
        slopes, correlation, doubt = found
    elif problem.penalty.free:
        factors, correlation = _balancing_factors(problem, slopes), None
        slopes = slopes * factors
    if correlation is None or correlation.ndim == 1:
        correlation = problem.design.correlate(slopes)
    if not problem.penalty.smooth:
        scale = over_features(problem, feasible_scale, -correlation, how="min")
        factors, slopes, correlation = factors * scale, slopes if scale == 1 else scale * slopes, -scale * correlation
    if problem.loss.own_address:
        assert evaluation is not None
        loss_term = _mean_custom_conjugate(problem, evaluation, factors)
    else:
        loss_term = _mean_conjugate(problem, slopes)
    return _from_terms(problem, slopes, loss_term, over_features(problem, penalty_conjugate, correlation)) - doubt


def _from_terms(problem: Terms, slopes: Array, loss_term: float, penalty_term: float) -> float:
    if problem.design.has_offsets:
        loss_term -= problem.design.mean(slopes[:, 0] * problem.design.rows.offsets)
    return -loss_term - penalty_term - _ROUNDING * (abs(loss_term) + abs(penalty_term))


def penalty_gap(problem: Terms, weights: Array, gradient: Array) -> float:
    """Return the penalty's part of the gap at the slopes of `weights`. It needs no pass over the rows.

    For unpenalised weights it is only a guess.
    """
    guess, problem = 0.0, without_faint_penalties(problem) or problem
    if problem.penalty.open:
        pulled = gradient * np.where(gradient < 0, *open_sides(problem))
        bends = problem.loss.curvature * problem.spectrum.diagonal[:, None] + 1e-300
        guess, gradient = problem.design.layout.inner(pulled, pulled / bends) / 2, gradient - pulled
    scale = 1.0 if problem.penalty.l2 > 0 else over_features(problem, feasible_scale, -gradient, how="min")
    return guess + over_features(problem, _fenchel_gap, weights, -scale * gradient)


def _fenchel_gap(penalty: Penalty, weights: Array, pull: Array) -> float:
    agreement = inner(pull.reshape(-1)[penalty.free :], weights.reshape(-1)[penalty.free :])
    return penalty_value(penalty, weights) + penalty_conjugate(penalty, pull) - agreement


def _balancing_factors(problem: Terms, slopes: Array) -> Array:
    """Return factors in [0, 1], one a row, that make the weighted slopes sum to zero. Shrinking keeps them feasible."""
    design = problem.design
    if problem.classes == 1:
        up, down = design.team.reduce(np.array(_sums_by_sign(np.ascontiguousarray(slopes), design.rows.weights)))
        return np.where(slopes > 0, down / up if up > down else 1.0, up / down if down > up else 1.0)
    weighted = slopes * design.rows.weights[:, None]
    # Row c of `flows` sums the slopes of class c. It generates a Markov chain, whose stationary law balances them.
    labels = design.rows.targets.astype(np.intp)
    flows = np.stack([np.bincount(labels, column, problem.classes) for column in weighted.T], axis=1)
    present, law = np.flatnonzero(~weightless_classes(problem)), np.zeros(problem.classes)
    law[present] = _stationary_law(design.team.reduce(flows.astype(np.float64))[np.ix_(present, present)])
    return law[labels, None]


def weightless_classes(problem: Terms) -> Array:
    """Return which classes have no row with weight. Their intercepts are best at minus infinity."""
    rows = problem.design.rows
    masses = np.bincount(rows.targets.astype(np.intp), rows.weights, problem.classes).astype(np.float64)
    return problem.design.team.reduce(masses) == 0


def _without_weightless_classes(problem: Terms, slopes: Array) -> Array:
    """Give each row's own class the probability that it gave to those."""
    if not (weightless := weightless_classes(problem)).any():
        return slopes
    kept = slopes * ~weightless
    kept[np.arange(len(kept)), problem.design.rows.targets.astype(np.intp)] += slopes[:, weightless].sum(axis=1)
    return kept


def _stationary_law(flows: Array) -> Array:
    """Return t ≥ 0 with t·flows = 0 and largest entry 1, by the elimination of Grassmann, Taksar and Heyman."""
    flows = np.maximum(flows, 1e-150)
    for k in range(len(flows) - 1, 0, -1):
        flows[:k, k] /= flows[k, :k].sum()
        flows[:k, :k] += np.outer(flows[:k, k], flows[k, :k])
    law = np.ones(len(flows))
    for k in range(1, len(flows)):
        law[k] = law[:k] @ flows[:k, k]
        law[: k + 1] /= law[: k + 1].max()
    return law


def _mean_conjugate(problem: Terms, slopes: Array) -> float:
    design, rows, conjugate = problem.design, problem.design.rows, problem.loss.loop("conjugate")
    slopes = np.ascontiguousarray(slopes)
    sums = design.map(lambda *part: over_rows(conjugate, rows.targets, rows.weights, slopes, slopes, *part))
    return design.team.combined(sum(sums)) / design.n


def _mean_custom_conjugate(problem: Terms, evaluation: Evaluation, factors: Array) -> float:
    """Bound loss*(t·u) by convexity between loss*(u) = u·m − loss(m) and loss*(0) ≤ −(the loss's lower bound)."""
    design, margins = problem.design, evaluation.margins
    values = np.empty(len(margins))
    _row_losses(design.rows, problem.loss.evaluate, new_view(margins, margins, 1), margins, values)
    exact = evaluation.slopes * margins - values[:, None]
    return design.mean(factors * exact - (1 - factors) * (problem.loss.lower_bound or 0.0))


@kernel
def _sums_by_sign(slopes: Array, weights: Array) -> tuple[float, float]:
    """Sums of short runs lose fewer digits than one running sum."""
    up = down = 0.0
    for first in range(0, weights.size, 1024):
        rising = falling = 0.0
        for i in range(np.uint64(first), np.uint64(min(first + 1024, weights.size))):
            term = slopes[i, 0] * weights[i]
            rising, falling = rising + (term if term > 0 else 0.0), falling - (0.0 if term > 0 else term)
        up, down = up + rising, down + falling
    return up, down


@kernel
def _row_losses(rows: Rows, loss: LossCall, view: View, margins: Array, values: Array) -> None:
    for i in range(values.size):
        view.margins[0] = margins[i, 0]
        values[i] = loss.evaluate(rows.targets[i], view)
