"""What a result records about how much the steps can meet: the data's sparsity, and their measured staleness."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.staleness import DELAY, EDGES
from hpcopt.problems.design import Design

_SAMPLED_ENTRIES, _SAMPLED_ROWS = 1 << 14, (32, 1024)


def sparsity_datasets(design: Design, of_rows: bool = True) -> dict[str, Array]:
    """Return the share of rows that hold the k-th most frequent feature, and Niu and others' Ω and ρ `of_rows`."""
    layout, team = design.layout, design.team
    places = np.array(sorted({round(layout.features ** (k / 63)) for k in range(64)}))
    known = layout.counts[: layout.counts.size if layout.whole else layout.head]
    if design.nonzeros is not None:
        known = np.concatenate([known[: layout.reserved], -np.sort(-design.nonzeros)])
    rarer = layout.census.counts_at(places[places > known.size] - layout.reserved)
    shares = np.concatenate([known[places[places <= known.size] - 1], rarer]) / design.n
    by_feature = {"sparsity/place": places, "sparsity/frequency": shares}
    if not of_rows:
        return by_feature
    bounds = design.rows.bounds[::2].astype(np.int64)
    lengths = np.diff(bounds)
    wanted = int(np.clip(_SAMPLED_ENTRIES * design.n // max(design.entries, 1), *_SAMPLED_ROWS))
    # Dense rows are long, and need no sample.
    own = [*_meeting_pairs(design.rows.indices, bounds, wanted if shares[0] < 1 else 0), np.count_nonzero(lengths)]
    meeting, pairs, filled = team.reduce(np.array(own, np.float64))
    # A row meets itself, and one feature alone makes a share Δ² of all pairs meet.
    rho = max((filled / design.n + (design.n - 1) * meeting / max(pairs, 1)) / design.n, shares[0] ** 2)
    return {
        **by_feature,
        "sparsity/longest_row": np.array(int(team.combined(lengths.max(initial=0), "max"))),
        "sparsity/rho": np.array(rho),
    }


def delay_datasets(tally: Array) -> dict[str, Array]:
    met = np.flatnonzero(tally[:DELAY])
    return {"updates/delay": EDGES[met], "updates/count": tally[met]}


def _meeting_pairs(indices: Array, bounds: Array, most: int) -> tuple[int, int]:
    """Return how many ordered pairs of a sample's distinct rows share a feature, and how many pairs there are."""
    count = min(most, bounds.size - 1)
    sample = np.arange(count) * (bounds.size - 1) // max(count, 1)
    sample = sample[bounds[sample + 1] > bounds[sample]]
    if sample.size == 0:
        return 0, count * (count - 1)
    lengths = bounds[sample + 1] - bounds[sample]
    starts, rows = np.cumsum(lengths) - lengths, np.repeat(np.arange(sample.size), lengths)
    names, features = np.unique(indices[np.arange(rows.size) + (bounds[sample] - starts)[rows]], return_inverse=True)
    holders = np.zeros((names.size, sample.size // 64 + 1), np.uint64)  # a bit for each row
    np.bitwise_or.at(holders, (features, rows // 64), np.uint64(1) << (rows % 64).astype(np.uint64))
    met = np.bitwise_or.reduceat(holders[features], starts)
    return int(np.bitwise_count(met).sum()) - sample.size, count * (count - 1)
