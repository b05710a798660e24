"""Choose the features to work on under an L1 penalty: those in use, and those nearest to breaking its bound."""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.problems.features.slots import merged
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.penalty import itemised


class FeatureSet(NamedTuple):
    owned: Array  # rising places among the features that this rank owns
    size: int  # over all ranks
    complete: bool  # it holds every feature that wants in
    wanting: int


def choose_features(problem: LinearProblem, x: Array, gradient: Array, nearness: float, least_room: int) -> FeatureSet:
    """Newcomers are pulled by `nearness` times the penalty or more. It is collective."""
    layout, team, l1 = problem.design.layout, problem.design.team, problem.penalty.l1
    pulls = layout.owned(pulls_of(problem, gradient))
    intercept = np.arange(0 if team.rank else problem.design.first_penalised)
    used = merged(intercept, np.flatnonzero(layout.owned(x) != 0) // problem.classes)
    pulls[used] = 0
    near = np.flatnonzero(pulls > nearness * l1)
    own = [used.size, near.size, int(np.count_nonzero(pulls[near] > l1))]
    all_used, all_near, wanting = team.reduce(np.array(own)).tolist()
    room = -(-max(least_room, 2 * all_used) * near.size // max(all_near, 1))
    chosen = merged(used, strongest(near, pulls, room))
    chosen = chosen if all_used + all_near else np.arange(min(pulls.size, 1))
    size, left_out = team.reduce(np.array([chosen.size, own[2] > room])).tolist()
    return FeatureSet(chosen, size, not left_out, wanting)


def pulls_of(problem: LinearProblem, gradient: Array) -> Array:
    """Return how hard the loss pulls each feature away from zero, in a direction that it may take."""
    penalty = problem.penalty
    if penalty.uneven:
        l1, _, low, high = itemised(penalty, gradient.shape)
        pulls = np.maximum(-gradient * (high > 0), gradient * (low < 0))
        # As if every weight had the same penalty. One without any always wants in.
        pulls = np.where(l1 > 0, pulls * penalty.l1 / np.where(l1 > 0, l1, 1.0), np.finfo(float).max)
    else:
        pulls = -gradient if penalty.low == 0 else np.abs(gradient)
    return pulls[:, 0] if problem.classes == 1 else pulls.max(axis=1)


def strongest(candidates: Array, strengths: Array, room: int) -> Array:
    return candidates[np.argpartition(-strengths[candidates], room)[:room]] if candidates.size > room else candidates
