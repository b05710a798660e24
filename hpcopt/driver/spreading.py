"""Decide how a run's rows and features are spread over its ranks."""

import math

import numpy as np

from hpcopt.datasets.shard import Shard
from hpcopt.datasets.sharding.deal import deal
from hpcopt.driver.categories import find_categories
from hpcopt.kernels.vectors import inner
from hpcopt.options.objective import CORNERED_LOSSES
from hpcopt.problems.base import Problem
from hpcopt.problems.build import build_problem
from hpcopt.problems.features.census import SMALL_MODEL, Spread
from hpcopt.solvers.catalog import needs_of
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.dual_tuning import BLOCKED_ENTRIES
from hpcopt.team import Team

# Dealing sends nearly the whole matrix, which pays once the fullest rank has this much more than its share.
_UNEVEN = 1.25
_THREAD_ENTRIES = 1 << 18  # with fewer, waking a thread costs about what it saves
_SHORT_PASS = 0.25  # most of the hinge's passes take fewer of the rows than this
# With more entries on a rank, the part of an epoch that more exchanges save outweighs their cost.
_HASTE, _HASTE_ENTRIES = 1.5, 1 << 23
_CATEGORICAL_HASTE, _CATEGORICAL_ENTRIES = (3, 16), 1 << 20
_SAMPLED_ENTRIES = 1 << 16
# Ranks with different labels, as in a sorted file, push the mean row's features apart. Others can exchange less.
_IF_ALIKE, _UNLIKE = 0.4, 0.01


def spread_problem(shard: Shard, options: Options, team: Team) -> Problem:
    """Build the problem from each rank's run of rows. It is collective."""
    needs, ranks = needs_of(options), options.ranks_among(team.size)
    entries = team.combined(shard.indptr[-1])
    if options.solver == "auto":
        # Three classes or more share a narrow model's passes well. A wide one's copies cost as much more to merge.
        classes = 3 if options.loss_name == "multinomial" and shard.features <= SMALL_MODEL else 1
        work = classes * entries / team.size * (_SHORT_PASS if options.loss_name == "hinge" else 1.0)
        team.threads = min(team.threads, int(work / _THREAD_ENTRIES) + 1)
    spread = Spread(
        ranks, options.exchanges_per_epoch, whole=needs.whole, prompt=needs.prompt, mixed=not needs.in_order
    )
    # A lone rank's weights may lag too, if it has much to do.
    if options.solver in ("auto", "dual-cd") and (ranks > 1 or entries + shard.total_rows > BLOCKED_ENTRIES):
        spread = _for_dual_ascent(spread, shard, options, team, entries)
    if needs.dealt or team.combined(shard.indptr[-1], "max") > _UNEVEN * entries / team.size:
        shard = deal(shard, team)
    return build_problem(shard, options, team, spread)


def zeros_may_stay(options: Options) -> bool:
    """Stored zeros change the features' counts, which set sparse steps and a checkpoint's order."""
    by_products = options.solver in ("auto", "dual-cd", "lbfgs", "newton", "row-space", "multipliers", "working-set")
    return by_products and options.problem == "linear" and options.out is None


def _for_dual_ascent(spread: Spread, shard: Shard, options: Options, team: Team, entries: float) -> Spread:
    # At a corner, each of many short passes would take all the exchanges.
    categorical, tabular = (False, False) if options.loss_name in CORNERED_LOSSES else find_categories(shard, team)
    haste = _categorical_haste(entries) if categorical else 1.0
    if spread.ranks > 1:
        response = _dual_response(shard, options, team, entries)
        response *= share_if_alike(spread.ranks) ** (1 if _labels_alike(shard, team) else -1)
        spread, haste = spread._replace(response=response), max(haste, haste_for(entries / spread.ranks))
    haste = 1.0 if options.exchanges else haste
    return spread._replace(
        exchanges=round(haste * spread.exchanges), haste=haste, categorical=categorical, tabular=tabular
    )


def _categorical_haste(entries: float) -> float:
    """Where features are sums of others, damping leaves a lag that no row sees. More exchanges need less damping."""
    least, most = _CATEGORICAL_HASTE
    return float(min(max(math.ceil(math.sqrt(entries / _CATEGORICAL_ENTRIES)), least), most))


def haste_for(rank_entries: float) -> float:
    """Return `dual-cd`'s exchanges over the usual number."""
    return _HASTE if rank_entries > _HASTE_ENTRIES else 1.0


def share_if_alike(ranks: int) -> float:
    """Return the share of a row's response that sets the tiers. Many ranks differ by chance, as each has few rows."""
    return min(_IF_ALIKE * (ranks / 2) ** 0.25, 1.0)


def _labels_alike(shard: Shard, team: Team) -> bool:
    """Say whether a row's rank explains hardly more of its label's variance than chance would."""
    with np.errstate(all="ignore"):
        centred = shard.labels - team.combined(shard.labels.sum()) / shard.total_rows
        between, total = centred.sum() ** 2 / max(shard.rows, 1), inner(centred, centred)
        return team.combined(between - total * (_UNLIKE + 2 * team.size / shard.total_rows)) <= 0


def _dual_response(shard: Shard, options: Options, team: Team, entries: float) -> float:
    """Return the share of an error in its own margin that a row's dual step removes."""
    sample = shard.values[:: max(shard.values.size // _SAMPLED_ENTRIES, 1)].astype(np.float64)
    with np.errstate(over="ignore"):
        squares, count = team.reduce(np.array([np.square(sample).sum(), sample.size]))
    penalty = options.l2_for(shard.total_rows) * shard.total_rows
    if options.loss_name in CORNERED_LOSSES or options.rescales or not (penalty and 0 < squares < 1e250):
        return 1.0
    curvature = 0.25 if options.loss_name in ("logistic", "multinomial") else 1.0
    hardness = curvature * squares / count * entries / shard.total_rows / penalty
    return float(hardness / (1 + hardness))
