"""What each simulated worker sends at an exchange, from the features that its rows hold."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import exact_kernel
from hpcopt.kernels.rows import Rows
from hpcopt.problems.design import Design
from hpcopt.problems.features.directory import takes_over
from hpcopt.runtime.simulation.network import Network

_HEADER_BYTES = 8


class Traffic:
    def __init__(self, design: Design, network: Network, owners: Array) -> None:
        """`owners` gives each row's worker."""
        layout, workers = design.layout, network.parents.size
        self._head, tiers = layout.head, np.array(layout.tiers)
        self._head_messages = np.bincount(network.parents[1:], minlength=workers) + (network.parents >= 0)
        # For each tier: the features and the messages that it adds.
        added = np.zeros((2, tiers.size, workers), np.int64)
        if layout.spread.whole:
            added[0] = 2 * np.diff([layout.head, *tiers])[:, None] * (workers - 1) // workers
            added[1] = 2 * np.diff([0, *np.minimum(tiers - layout.head, workers - 1)])[:, None]
        else:
            by_worker = np.argsort(owners, kind="stable")
            firsts = np.searchsorted(owners[by_worker], np.arange(workers + 1))
            tier_of = np.searchsorted(tiers, np.arange(design.d), side="right")
            book = np.zeros((3, design.d), np.int64)
            _choose_owners(design.rows, by_worker, firsts, *book)
            book[0] = 0
            first_tiers = np.full(workers, tiers.size)
            _count_tail(design.rows, by_worker, firsts, layout.head, tier_of, book[0], book[2], first_tiers, *added)
        self._features, self._messages = np.cumsum(added, axis=1)

    def head_bytes(self, columns: float) -> int:
        """Shortened numbers count as part of a column."""
        return round(8 * columns) * self._head + _HEADER_BYTES

    def of_head(self, columns: float) -> Array:
        """Return (2, workers): the bytes and the messages of one exchange."""
        return np.outer([self.head_bytes(columns), 1], self._head_messages)

    def of_tail(self, columns: float) -> Array:
        """Return (tiers, 2, workers): the same for an exchange that reaches each tier."""
        sent = round(8 * columns) * self._features + _HEADER_BYTES * self._messages
        return np.stack([sent, self._messages], axis=1)


@exact_kernel
def _choose_owners(rows: Rows, by_worker: Array, firsts: Array, met: Array, holders: Array, owners: Array) -> None:
    """`met` is one more than the last worker that was seen to hold each feature."""
    for w in range(firsts.size - 1):
        for i in by_worker[firsts[w] : firsts[w + 1]]:
            for j in rows.indices[rows.bounds[2 * i] : rows.bounds[2 * i + 2]]:
                if met[j] <= w:
                    met[j], holders[j] = w + 1, holders[j] + 1
                    owners[j] = w if takes_over(j, w, holders[j]) else owners[j]


@exact_kernel
def _count_tail(
    rows: Rows,
    by_worker: Array,
    firsts: Array,
    head: int,
    tier_of: Array,
    met: Array,
    owners: Array,
    first_tiers: Array,
    features: Array,
    messages: Array,
) -> None:
    """A holder and an owner send each other one message, from the first tier that they share."""
    for w in range(firsts.size - 1):
        for i in by_worker[firsts[w] : firsts[w + 1]]:
            for j in rows.indices[rows.bounds[2 * i] : rows.bounds[2 * i + 2]]:
                if j >= head and met[j] <= w and owners[j] != w:
                    met[j], first_tiers[owners[j]] = w + 1, min(first_tiers[owners[j]], tier_of[j])
                    features[tier_of[j], w] += 1
                    features[tier_of[j], owners[j]] += 1
        for owner, tier in enumerate(first_tiers):
            if tier < len(messages):
                messages[tier, w] += 1
                messages[tier, owner] += 1
                first_tiers[owner] = len(messages)
