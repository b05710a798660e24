"""One rank's part of the model, and sums over the parts.

A rank holds the features of its own rows, by falling count. The first of them are the head, which every rank holds and
rank 0 owns. Each of the rest, the tail, is owned by one of the ranks that hold it. A vector has a row for each feature
that the rank holds, and the holders of a feature agree on its value.
"""

import bisect
import operator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.scatter import add_rows, put_rows, take_rows
from hpcopt.kernels.vectors import inner
from hpcopt.problems.features.census import Census, Spread
from hpcopt.team import Team

_LONG_RUN = 1 << 12


@dataclass(frozen=True, eq=False)
class Layout:
    """Methods that speak of all ranks are collective."""

    team: Team
    ids: Array  # the input's id of each row after the intercept's
    counts: Array  # rows of the data that hold each feature, over all ranks; falling, but in the last tier
    census: Census
    spread: Spread
    # Two lists of the same features in the same order: a holder's rows for each owner, and an owner's for each holder.
    by_owner: list[Array] = field(default_factory=list)
    by_holder: list[Array] = field(default_factory=list)

    @property
    def reserved(self) -> int:
        return self.counts.size - self.ids.size

    @cached_property
    def features(self) -> int:
        """Over all ranks, with the intercept."""
        return self.reserved + self.census.features

    @cached_property
    def stiff(self) -> int:
        """The leading features along which one exchange's rows move far. They are in the head."""
        return self.reserved + self.census.at_least(self.census.least_in_head(self.spread)[0])

    @cached_property
    def head(self) -> int:
        if self.spread.ranks == 1:
            return self.features
        return self.reserved + self.census.at_least(self.census.least_in_head(self.spread)[1])

    @property
    def whole(self) -> bool:
        """Whether every rank holds every feature, in one order."""
        return self.team.size == 1 or self.spread.whole or self.head == self.features

    @cached_property
    def tiers(self) -> list[int]:
        """How many leading features travel at every exchange, at every second, every fourth..., and once a sweep."""
        ends = (bisect.bisect(self.counts, -least, key=operator.neg) for least in self.census.least_counts(self.spread))
        return [*(max(end, self.head) for end in ends), self.counts.size]

    def periods(self) -> Array:
        """Return the exchanges between two journeys of each feature."""
        periods = np.minimum(2 ** np.arange(len(self.tiers)), self.spread.exchanges)
        return np.repeat(periods, np.diff([0, *self.tiers]))

    def tier_of(self, exchange: int, exchanges: int) -> int:
        """Return the last tier that travels at one of a sweep's `exchanges`, counted from 1."""
        last = len(self.tiers) - 1
        return last if exchange == exchanges else min((exchange & -exchange).bit_length() - 1, last)

    def tier_before_last(self, exchanges: int) -> int:
        """Return the last tier that travels at any of a sweep's other exchanges."""
        return min(max(exchanges - 1, 1).bit_length(), len(self.tiers)) - 1

    @cached_property
    def owned_rows(self) -> Array:
        """The rows that this rank answers for. Each feature is among those of exactly one rank."""
        if self.team.size == 1:
            return np.arange(self.counts.size, dtype=np.uint32)
        tail = self.by_owner[self.team.rank]
        return tail if self.team.rank else np.concatenate([np.arange(self.head, dtype=np.uint32), tail])

    @cached_property
    def owned_parts(self) -> list[Array | slice]:
        """The `owned_rows`, with a long run at their end as a slice, which needs no copy."""
        rows = self.owned_rows
        listed = bisect.bisect(range(rows.size), False, key=lambda k: rows[-1] - rows[k] == rows.size - 1 - k)
        if rows.size - listed < _LONG_RUN:
            return [rows]
        run = slice(int(rows[listed]), int(rows[-1]) + 1)
        return [rows[:listed], run] if listed else [run]

    @cached_property
    def travels(self) -> Array:
        """For each row that this rank owns in the tail, whether another rank holds it too."""
        marks = np.zeros(self.counts.size, np.bool_)
        for rows in self.by_holder:
            put_rows(marks, rows, np.ones(rows.size, np.bool_))
        return take_rows(marks, self.by_owner[self.team.rank])

    def owned(self, vector: Array) -> Array:
        """Return the `owned_rows` of a vector. On a lone rank it is the vector itself."""
        return vector if self.team.size == 1 else take_rows(np.ascontiguousarray(vector), self.owned_rows)

    def owned_ids(self) -> Array:
        """Return the input's ids of the `owned_rows`, of which the intercept has none."""
        if self.team.size == 1:
            return self.ids
        return take_rows(self.ids, self.owned_rows[0 if self.team.rank else self.reserved :] - np.uint32(self.reserved))

    def inner(self, left: Array, right: Array, first: int = 0) -> float:
        """Return the product of two vectors over all ranks, without their `first` rows, which are in the head."""
        if self.team.size == 1:
            return inner(left[first:], right[first:])
        total, first = 0.0, 0 if self.team.rank else first
        for rows in self.owned_parts:
            if isinstance(rows, slice):
                total += inner(left[rows][first:], right[rows][first:])
            else:
                total += _inner_of_rows(left, right, rows[first:])
            first = 0
        return self.team.combined(total)

    def from_owned(self, owned: Array) -> Array:
        """Return the vector of which each rank gives its `owned_rows`."""
        if self.team.size == 1:
            return owned
        vector = np.zeros((self.counts.size, *owned.shape[1:]), owned.dtype)
        put_rows(vector, self.owned_rows, owned)
        self.team.broadcast_into(vector[: self.head])
        self._tell_holders(vector)
        return vector

    def held_among(self, owned: Array) -> Array:
        """Return this rank's rows of the features that the ranks list, by their rising places in `owned_rows`."""
        if self.team.size == 1:
            return owned
        marks = np.zeros(self.owned_rows.size, np.bool_)
        marks[owned] = True
        return np.flatnonzero(self.from_owned(marks))

    def total(self, vector: Array, how: Literal["sum", "max"] = "sum") -> Array:
        """Combine what the holders of each feature have in a contiguous vector, in place, and return it."""
        self.team.reduce(vector if self.whole else vector[: self.head], how)
        if not self.whole:
            for rows, theirs in self._send(vector, self.by_owner, self.by_holder):
                if how == "sum":
                    add_rows(vector, rows, theirs)
                else:
                    put_rows(vector, rows, np.maximum(take_rows(vector, rows), theirs))
            self._tell_holders(vector)
        return vector

    def _tell_holders(self, vector: Array) -> None:
        if self.head < self.features:
            for rows, theirs in self._send(vector, self.by_holder, self.by_owner):
                put_rows(vector, rows, theirs)

    def _send(self, vector: Array, sent: list[Array], wanted: list[Array]) -> list[tuple[Array, Array]]:
        """Send each other rank its rows of `sent`. Return those of `wanted`, each with the values that came."""
        me = self.team.rank
        sent, wanted = ([rows[:0] if rank == me else rows for rank, rows in enumerate(by)] for by in (sent, wanted))
        incoming = [np.empty((rows.size, *vector.shape[1:]), vector.dtype) for rows in wanted]
        self.team.transfer([take_rows(vector, rows) for rows in sent], incoming)
        return list(zip(wanted, incoming, strict=True))


@kernel
def _inner_of_rows(left: Array, right: Array, rows: Array) -> float:
    total = 0.0
    for c in range(np.uint64(left.shape[1])):
        for k in range(np.uint64(rows.size)):
            total += left[rows[k], c] * right[rows[k], c]
    return total
