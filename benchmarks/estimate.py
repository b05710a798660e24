"""A rank's memory and traffic under `dual-cd`, from the features' counts alone: python -m benchmarks.estimate

`benchmarks.many_ranks` sets these formulas beside measurements. Run alone, this applies them to a cluster.
"""

from typing import NamedTuple

import numpy as np

from hpcopt.driver.spreading import haste_for, share_if_alike
from hpcopt.problems.features.census import Census, Spread, tally

_ENTRY_BYTES, _ROW_BYTES, _FEATURE_BYTES = 12, 120, 140


class Estimate(NamedTuple):
    head: int
    held: float  # features on the mean rank
    memory: float  # bytes, without the interpreter's
    traffic: float  # bytes that the mean rank sends in an epoch


def estimate(counts: np.ndarray, rows: int, ranks: int, response: float = 0.2, each: np.ndarray | int = 1) -> Estimate:
    """`each` features have each of `counts`. Rows of norm 1 under the logistic loss have the default response."""
    response *= share_if_alike(ranks)
    each = np.broadcast_to(each, counts.shape)
    sizes = sum(number * tally(counts[each == number]) for number in np.unique(each))
    entries = float(each @ counts.astype(float))
    census, spread = Census(sizes, rows), Spread(ranks, round(16 * haste_for(entries / ranks)), response, whole=False)
    in_head = counts >= census.least_in_head(spread)[1]
    tiers = np.searchsorted(-np.array(census.least_counts(spread)), -counts)
    holders = np.where(in_head, ranks, -ranks * np.expm1(counts * np.log1p(-1 / ranks)))
    exchanges = np.where(in_head, spread.exchanges, np.ceil(spread.exchanges / 2.0**tiers))
    held = each @ holders / ranks
    memory = (_ENTRY_BYTES * entries + _ROW_BYTES * rows) / ranks + _FEATURE_BYTES * held
    return Estimate(int(each @ in_head), held, memory, each @ ((4 * exchanges + 12) * (holders - 1)) / ranks)


def main(rows: int = 10**9, features: int = 10**8, row_entries: int = 100, ranks: int = 1024) -> None:
    """The k-th feature's count falls as 1/k, by Zipf's law."""
    edges = np.unique(np.geomspace(1, features + 1, 2000).astype(np.int64))
    each, shares = np.diff(edges), 1 / np.sqrt(edges[:-1] * (edges[1:] - 1.0))
    counts = np.minimum(shares * rows * row_entries / (each @ shares), rows).astype(np.int64)
    found = estimate(counts, rows, ranks, each=each)
    print(f"head: {found.head:,} features; held by a rank: {found.held:,.0f}")
    print(f"its rows: {_ENTRY_BYTES * (each @ counts) / ranks / 1e9:.2f} GB; its memory: {found.memory / 1e9:.2f} GB")
    print(f"it sends {found.traffic / 1e9:.2f} GB an epoch")


if __name__ == "__main__":
    main()
