"""Choose how many rows take their dual steps from the same weights, so that the steps can share vector instructions.

A row's step removes a share of the error in its margin, and the others of its batch remove some more. The dual rises,
in expectation, while the sum is below 2 (Takáč, Bijral, Richtárik and Srebro).
"""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.rows import COLD, HOT, Rows, row_of
from hpcopt.options.objective import LOG_LINK_LOSSES
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.thinning import evenly_spread
from hpcopt.solvers.parts.dual_step import LONGEST_BATCH

_LEAST_ROWS, _SAMPLED_ROWS, _BUCKETS = 2048, 512, 1 << 16
_MISSED_COPIES = 4  # of one row, that a sample may lack by chance
_MOST_REMOVED = 0.5  # by the others


def harmless_batch(problem: LinearProblem, stiffness: Array, hot_gain: float, ranks: int, seed: int) -> int:
    """Decide for this one of the real or simulated `ranks`. Steps move the hot features by `hot_gain`."""
    design, loss = problem.design, problem.loss
    if min(stiffness.size, design.n / ranks) < _LEAST_ROWS or problem.classes > 1:
        return 1
    sample = evenly_spread(design, _SAMPLED_ROWS / stiffness.size, seed)
    softness = 1 / loss.curvature if loss.smooth and loss.name not in LOG_LINK_LOSSES else 1e-300
    lengths = design.rows.weights[sample] / (problem.penalty.l2 * design.n) / (softness + stiffness[sample])
    own, others = _removed(design.rows, sample, np.sqrt(lengths), hot_gain, np.zeros(min(design.d, _BUCKETS)))
    allowed, by_one = min(1 - own / 2, _MOST_REMOVED), (others + _MISSED_COPIES * own) / sample.size
    return int(min(1 + allowed / (by_one + 1e-9), LONGEST_BATCH)) // 4 * 4 if allowed > 3 * by_one else 1


@kernel
def _removed(rows: Rows, sample: Array, scales: Array, hot_gain: float, sums: Array) -> tuple[float, float]:
    """Return the most that a row's own step removes, and a bound on what all other sampled ones would."""
    most_own = most_others = 0.0
    for summed in range(2):
        for k in range(sample.size):
            i, own, everyone = row_of(rows, sample, k), 0.0, 0.0
            for part in range(COLD if hot_gain == 0 else HOT, COLD + 1):
                gain = hot_gain if part == HOT else 1.0
                for p in range(rows.bounds[2 * i + part], rows.bounds[2 * i + part + 1]):
                    bucket, value = rows.indices[p] & (_BUCKETS - 1), abs(rows.values[p]) * scales[k]
                    if summed:
                        own, everyone = own + gain * value * value, everyone + gain * value * sums[bucket]
                    else:
                        sums[bucket] += value
            most_own, most_others = max(most_own, own), max(most_others, everyone - own)
    return most_own, most_others
