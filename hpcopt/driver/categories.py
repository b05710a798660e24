"""Tell from a sample whether rows hold the levels of categories, some of which are then the sums of others."""

import math

import numpy as np

from hpcopt.datasets.shard import Shard
from hpcopt.team import Team

_SAMPLED, _GOLDEN = 1024, (math.sqrt(5) - 1) / 2
# The lengths' spread over their mean: of rows with one level of each column, and of those with some cells empty.
_FIXED, _EVEN = 0.05, 0.25


def find_categories(shard: Shard, team: Team) -> tuple[bool, bool]:
    """Say whether they do, and whether they are also about equally long, unlike text. It is collective."""
    # Even steps could meet one column of equally long rows every time.
    places = np.arange(_SAMPLED if shard.values.size else 0) * _GOLDEN % 1
    values, rows = np.sort(shard.values[(places * shard.values.size).astype(int)]), (places * shard.rows).astype(int)
    lengths = (shard.indptr[rows + 1] - shard.indptr[rows]).astype(np.float64)
    alike = np.count_nonzero(values == values[values.size // 2]) if values.size else 0
    sums = team.reduce(np.array([places.size, alike, lengths.sum(), np.square(lengths).sum()]))
    count, alike, total, squares = sums.tolist()
    fixed, even = (count * squares < (1 + limit * limit) * total * total for limit in (_FIXED, _EVEN))
    categorical = 2 * alike > count or (fixed and 2 * total < count * shard.features)
    return categorical, categorical and even
