"""How many features are held by how many rows, and what follows: how often each must travel between ranks."""

import itertools
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel

# Counts are exact up to here, and in classes 6% wide beyond.
_EXACT = 256
_EDGES = np.array([*range(_EXACT), *itertools.accumulate(range(560), lambda edge, _: edge * 17 // 16, initial=_EXACT)])
# Between two of a feature's exchanges, the other ranks' rows may together remove this share of an error along it.
_MOST_REMOVED = 0.3
# A model this small travels whole, which costs less than the messages that would carry its parts.
SMALL_MODEL = 4096


class Spread(NamedTuple):
    """What decides how the features are laid out."""

    ranks: int  # real or simulated
    exchanges: int = 16  # an epoch
    response: float = 0.35  # the share of an error in its own margin that a row's step removes
    whole: bool = True  # every rank holds every feature
    prompt: bool = False  # and all of them travel at every exchange
    haste: float = 1.0  # `exchanges` over those that the options give
    categorical: bool = False  # some features may be the sums of others
    tabular: bool = False  # and rows are about equally long, so they are much alike however many rare levels there are
    mixed: bool = False  # a rank's rows stand in the order of `problems.mixing`, not in the input's


class Census(NamedTuple):
    """It is alike on all ranks, and leaves out the intercept."""

    sizes: Array  # features in each class of counts
    rows: int

    @property
    def features(self) -> int:
        return int(self.sizes.sum())

    def at_least(self, count: float) -> int:
        """Return how many features have this count or more. That is exact for one that `least_counts` gave."""
        return int(self.sizes[count <= _EDGES].sum())

    def counts_at(self, places: Array) -> Array:
        """Return about the count of the k-th most frequent feature, from k = 1."""
        return _EDGES[::-1][np.searchsorted(np.cumsum(self.sizes[::-1]), places)]

    def least_counts(self, spread: Spread) -> list[int]:
        """Return the least count of the features that travel at every exchange, at every second, every fourth...

        A feature travels so often that neither it nor the mean row over all rarer ones is stiff in between.
        """
        counts = _EDGES.astype(np.float64)
        row_length = max(float(np.cumsum(self.sizes * counts)[-1]) / self.rows, 1.0)
        stiffness = np.maximum(counts, np.cumsum(self.sizes * counts * counts) / self.rows)
        unseen = 1 - 1 / spread.ranks if spread.ranks > 1 else 1.0
        wanted = stiffness * (unseen * spread.response / row_length / _MOST_REMOVED)
        periods = 2 ** np.arange(max(spread.exchanges - 1, 1).bit_length())
        return _EDGES[np.minimum(np.searchsorted(wanted, spread.exchanges / (2 * periods)), _EDGES.size - 1)].tolist()

    def least_in_head(self, spread: Spread) -> tuple[int, int]:
        """Return the least count of the stiff features that most ranks hold, and that of the head, which has them."""
        stiff = self.least_counts(spread)[0]
        if spread.prompt or self.features <= SMALL_MODEL:
            return stiff, 0
        stiff = max(stiff, int(_EDGES[np.searchsorted(_EDGES, spread.ranks)]))
        return stiff, stiff


def tally(counts: Array) -> Array:
    """Return the `sizes` of a census of these counts."""
    sizes = np.zeros(_EDGES.size, np.int64)
    _tally(counts, _EDGES, sizes)
    return sizes


@kernel
def _tally(counts: Array, edges: Array, sizes: Array) -> None:
    for j in range(np.uint64(counts.size)):
        count = np.uint64(counts[j])
        if count < np.uint64(_EXACT):
            sizes[count] += 1
            continue
        low, high = _EXACT, edges.size
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if edges[middle] <= np.int64(count) else (low, middle)
        sizes[low] += 1
