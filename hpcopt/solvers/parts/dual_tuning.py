"""Choose the length of dual ascent's steps, and how its weights lag its sum. docs/parallel.md gives the reasoning."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import COLD, HOT, Rows, View, add_offset, load_margins, new_view, next_row
from hpcopt.options.objective import LOG_LINK_LOSSES
from hpcopt.problems.dense_passes import dense_margins
from hpcopt.problems.design import Design
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.penalty import Penalty
from hpcopt.problems.thinning import evenly_spread
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.parts.head_metric import BLOCK, HeadMetric, block_load, split_norms
from hpcopt.solvers.parts.lagging import Lagging

_LEAST_ROWS, _LEAST_ENTRIES, _SAMPLED_SHARE = (1024, 8192), 1 << 18, 1 / 128
# A dense block is worth its cost where it holds this share of the rows' squares, and takes about a pass to form. It
# needs a larger sample, since a direction that the sample misses is left undamped.
_BLOCK_SHARE, _BLOCK_SAMPLED_SHARE, _FREE_PAIRS = 0.6, 1 / 4, 1e7
_BLOCK_SHARE_OF_CATEGORIES = 0.3  # frequent levels add up to one another, which no diagonal can show
CROWDED_HARDNESS = 1.5
BLOCKED_ENTRIES = 10**6  # with fewer, the exchanges of a dense block take longer than the steps
_STALE, _CHECKED_ROWS = 0.25, 4096  # the change in so many rows' responses that calls for a new tuning
# An exchange removes this share of the most that its delay would let it remove without oscillating for ever.
# Beyond two ranks the delay is often at its bound, and a sampled diagonal then needs more margin and rows. So do
# categories, which can have it at little cost, since they exchange more often.
_BOLDNESS, _WARY_BOLDNESS = 0.5, 0.4
_MARGIN, _HARD_FOR_THREADS = 1.35, 0.5  # threads stay this far from that limit, from this hardness on
# The lag's fall in an epoch. Under momentum a faster one would ring in step with the moves.
_PULL, _MOST_PULL = 2.0, 4.0
# A row whose loss is flat now may bend again, so it counts for this share of the most. Huber's does so at once.
_LEAST_BEND, _LEAST_OF_HUBER = 0.08, 0.4
_NEAR_CORNER = 0.3
# A row's step allows for this many times its effect on the frozen weights, up to all that it would have on one rank.
# Under delay it is twice as many.
_FELT, _LEAST_FELT = 4.0, 0.15
_OVERSTEP = 0.2  # by which a hard problem's steps are longer under a dense block; many ranks would oscillate


def hardness_of(problem: LinearProblem) -> float:
    """Return the condition number over n."""
    design, l2 = problem.design, problem.penalty.l2
    return problem.loss.curvature * design.mean_squared_norm / (l2 * design.n) if l2 else math.inf


def relaxation(problem: LinearProblem) -> float:
    """Return a factor on the rows' stiffness. Stiff rows gain from longer steps, and the dual rises for any above ½."""
    hardness = hardness_of(problem)
    return 1 - 0.35 * hardness / (1 + hardness)


def gain_of_threads(problem: LinearProblem, threads: int) -> float:
    """Return the factor by which a thread overstates its own changes to the features that others change unseen.

    One as large as the threads keeps the dual rising, but shortens steps more than a hard problem can afford.
    """
    least = _MARGIN / _most_removed(threads - 1) if threads > 1 else 1.0
    return threads - (threads - least) * min(hardness_of(problem) / _HARD_FOR_THREADS, 1.0)


def threads_need_lag(problem: LinearProblem, threads: int) -> bool:
    """Say whether their gain would so shorten the steps that a lone rank does better to let its weights lag."""
    design, excess = problem.design, (gain_of_threads(problem, threads) - 1) * min(hardness_of(problem), 1.0)
    large = design.entries > BLOCKED_ENTRIES
    return large and excess > 1 and excess * design.norms[:, HOT].sum() > design.mean_squared_norm * design.n


def is_crowded(problem: LinearProblem) -> bool:
    """With far more rows than features the data itself adds curvature, which plain dual steps do not gain from."""
    return is_tall(problem) and hardness_of(problem) > CROWDED_HARDNESS


def is_tall(problem: LinearProblem) -> bool:
    return problem.design.n > 3 * problem.design.layout.features


def rows_are_alike(problem: LinearProblem) -> bool:
    """Say whether the data is tall, or so but for rare features that add little, as in click logs. It is collective."""
    design = problem.design
    if is_tall(problem) or design.n < max(3 * BLOCK, design.layout.features):
        return is_tall(problem)
    return block_load(design, evenly_spread(design, _LEAST_ROWS[0] / design.n, 0))[0] > _BLOCK_SHARE


def _most_removed(delay: float) -> float:
    """Return the share of an error whose removal, so many rounds late, oscillates for ever (Levin and May)."""
    return 2 * math.sin(math.pi / (4 * delay + 2))


class DualTuning:
    """Its methods are collective."""

    def __init__(self, problem: LinearProblem, engine: Engine, shrinkage: Penalty, further: Array, seed: int) -> None:
        """`further` has each row's visits in a pass beyond its first, and may change."""
        design = problem.design
        self._problem, self._design, self._shrinkage = problem, design, shrinkage
        self._further = further
        self._many = many = engine.rank_level.workers > 2
        share, self.dense = _plan_sample(design, engine)
        self._sample = evenly_spread(design, share, seed)
        limit = min(_most_removed(engine.mean_delay_bound), 1.2)
        taken = _WARY_BOLDNESS if design.layout.spread.categorical or (many and not self.dense) else _BOLDNESS
        self._rate = taken * limit * engine.exchanges  # at which errors fall, an epoch
        self._felt = _FELT * (1 + min(engine.mean_delay_bound, 1.0))
        self._scale = 1 / (problem.penalty.l2 * design.n)
        self._metric: HeadMetric | None = None
        self._responses = np.empty(0)  # at the weights of the last tuning

    @cached_property
    def _norms(self) -> Array:
        return split_norms(self._design, _LEAST_FELT)

    def has_drifted(self, weights: Array) -> bool:
        """Say whether the rows' curvature has changed enough for a new tuning. It is asked after one."""
        step = 1 + self._sample.size // _CHECKED_ROWS
        now = self._responses_at(weights, self._sample[::step].copy())(1.0)
        return self._design.team.combined(step * (np.abs(now - self._responses[::step]).sum() - _STALE * now.sum())) > 0

    def tuned(
        self, weights: Array, lag: Array, centred: int, caution: int, accelerated: bool
    ) -> tuple[Lagging, Array, Array]:
        """Return the merge for the rows' curvature at `weights`, the rows' squared norms, and a step's factors on them.

        Each degree of `caution` halves the moves of the weights, and shortens the rows' steps.
        """
        design, rate, responses = self._design, self._rate / 2**caution, self._responses_at(weights, self._sample)
        self._responses = responses(1.0)
        if self._metric is None or self.dense:
            self._metric = HeadMetric(
                design, self._sample, self._norms, self._responses / rate, self.dense, self._metric
            )
        self._metric.rescale(self._responses / rate)
        for _ in range(3):  # longer steps make the features stiffer, so that a row feels less of them
            felt = design.team.agreed(min(max(self._felt * self._metric.share_felt(), _LEAST_FELT), 1.0))
            self._metric.rescale(responses(felt) / rate)
            if felt == 1:
                break
        hardness = hardness_of(self._problem)
        wariness = (hardness / (1 + hardness) if self._problem.loss.smooth else 1.0) * 2**caution
        pull = _PULL if accelerated else min(max(rate / 4, _PULL), _MOST_PULL)
        merge = Lagging(
            design.layout,
            design.buffering.hot,
            lag,
            centred,
            self._shrinkage,
            self._metric,
            min(pull, rate / 3),
            wariness,
        )
        overstep = _OVERSTEP * min(hardness, 1.0) if self.dense and not self._many else 0.0
        return merge, self._norms, np.array([felt, 1.0]) * (1 - overstep) * 1.5**caution

    def _responses_at(self, weights: Array, sample: Array) -> Callable[[float], Array]:
        """Return how far each sampled row's step answers its margin, given the share of its frozen entries felt."""
        design = self._design
        norms, shares = self._norms.take(sample, 0), design.rows.weights[sample] * self._scale
        moved = design.has_offsets or weights[:64].any() or weights.any()
        margins = sample_margins(design, weights, sample) if moved else np.zeros((sample.size, weights.shape[1]))
        softness = 1 / self._bends(sample, margins, shares * (norms[:, COLD] + norms[:, HOT])) + 1e-300
        visited = shares * (1.0 + self._further[sample])
        return lambda felt: visited / (softness + shares * (norms[:, COLD] + felt * norms[:, HOT]))

    def _bends(self, sample: Array, found: Array, squares: Array) -> Array:
        """Return the second derivative of each sampled row's loss at its margins."""
        problem, rows, loss = self._problem, self._design.rows, self._problem.loss
        if not loss.smooth:
            # The hinge bends without limit near its corner. Other rows may cross it, and count for two thirds.
            near = np.abs(rows.targets[sample] - found[:, 0]) < _NEAR_CORNER
            return np.where(near | ~found.any(), np.inf, 2 / (squares + 1e-300))
        if problem.classes > 1:
            shares = np.exp(found - np.logaddexp.reduce(found, axis=1, keepdims=True))
            variances = shares * (1 - shares)
            bends = 2 * variances.mean(axis=1)
            return np.maximum(bends, _LEAST_BEND / problem.classes)
        loss.total("bend", rows.targets[sample], squares, found, found)
        if loss.name in LOG_LINK_LOSSES:  # a row's mean is drawn to its target, where it may bend far more
            found[:, 0] = np.maximum(found[:, 0], rows.targets[sample] ** (2 - loss.parameter))
        return np.maximum(found[:, 0], _LEAST_OF_HUBER if loss.name == "huber" else _LEAST_BEND * loss.curvature)


def has_dense_block(problem: LinearProblem, engine: Engine) -> bool:
    """Say whether a few frequent features hold most of the rows' squares, as in one-hot data. It is collective."""
    return _plan_sample(problem.design, engine)[1]


def _plan_sample(design: Design, engine: Engine) -> tuple[float, bool]:
    """Return the share of the rows that the metric is formed from, and whether it has a dense block."""
    categorical = design.layout.spread.categorical
    more = 4 if engine.rank_level.workers > 2 or categorical else 1
    least = np.clip(_LEAST_ENTRIES * design.n / max(design.entries, 1), more * _LEAST_ROWS[0], _LEAST_ROWS[1])
    share = max(float(least) / design.n, more * _SAMPLED_SHARE)
    squares, pairs = block_load(design, evenly_spread(design, share, 0))
    affordable = (2 * design.entries + 30 * design.n + _FREE_PAIRS) / max(pairs * design.n, 1.0)
    dense = squares > (_BLOCK_SHARE_OF_CATEGORIES if categorical else _BLOCK_SHARE) and affordable >= min(share, 1.0)
    return max(share, min(affordable, _BLOCK_SAMPLED_SHARE)) if dense else share, dense


def sample_margins(design: Design, weights: Array, sample: Array) -> Array:
    """Return those of some of this rank's rows, with their offsets."""
    margins = np.empty((sample.size, weights.shape[1]))
    if design.dense is not None and weights.shape[1] == 1:
        dense_margins(design.dense, weights.reshape(-1), sample, 0, sample.size, margins)
        margins[:, 0] += design.rows.offsets[sample] if design.has_offsets else 0.0
    else:
        _sample_margins(design.rows, new_view(weights, weights, weights.shape[1]), sample, margins)
    return margins


@kernel
def fill_stiffness(norms: Array, factors: Array, weights: Array, stiffness: Array) -> None:
    for i in range(np.uint64(stiffness.size)):
        stiffness[i] = (factors[HOT] * norms[i, HOT] + factors[COLD] * norms[i, COLD]) * weights[i]


@kernel
def _sample_margins(rows: Rows, view: View, sample: Array, margins: Array) -> None:
    for k in range(sample.size):
        load_margins(rows, view, next_row(rows, view, sample, k), 0)
        add_offset(rows, view, sample[k])
        for c in range(view.margins.size):
            margins[k, c] = view.margins[c]
