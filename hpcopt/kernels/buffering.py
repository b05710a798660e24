"""How many frequent features each thread buffers, and for how many rows."""

from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array

_BLOCK_ENTRIES = 1 << 17
_MOST_HOT = 1 << 16
_BLOCKS_PER_EPOCH = 16
_MOST_JOURNALS = 4


class Buffering(NamedTuple):
    hot: int  # features 0..hot−1 are buffered
    block: int  # rows between merges


def keeps_journals(ranks: int, threads: int) -> bool:
    """Say whether threads merge through journals. Each merge reads all of them, and the ranks' exchange none."""
    return ranks == 1 and 1 < threads <= _MOST_JOURNALS


def plan_buffering(counts: Array, rows: int, entries: int, ranks: int, threads: int, stiff: int | None) -> Buffering:
    """Buffer the features that a block of rows meets often enough to repay their merge. `counts` is falling.

    Among ranks they are the `stiff` ones, which a solver may treat apart.
    """
    entries_per_row = max(entries / rows, 1.0)
    block = max(_BLOCK_ENTRIES, 4 * (stiff or 0)) / entries_per_row
    if threads == 1:
        return Buffering(min(counts.size, _MOST_HOT) if stiff is None else stiff, max(int(block), 1))
    # Merging moves the buffered features between cores, so it is made rarer where no other rank is waiting for news.
    # With journals it needs no atomics, and repays for rarer features.
    longer, least_meetings = (2, 0.25) if keeps_journals(ranks, threads) else (4 if ranks == 1 else 1, 1.0)
    block = max(min(block * longer, rows / (ranks * threads * _BLOCKS_PER_EPOCH * (1 if ranks == 1 else 4))), 1)
    if stiff is None:
        stiff = int(np.count_nonzero(counts[:_MOST_HOT] >= least_meetings * rows / block))
    return Buffering(stiff, int(block))
