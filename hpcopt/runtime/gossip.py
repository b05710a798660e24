"""Averaging between neighbours on a graph, with no master.

Each worker steps on its own copy of the table. At an exchange it replaces the copy by a weighted mean of its own and
its neighbours'. The table that a solver sees between sweeps is the mean of all copies, which no worker is told.
"""

import math

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.rows import new_view
from hpcopt.problems.design import Design
from hpcopt.runtime.graphs import gossip_weights
from hpcopt.runtime.live import LiveEngine
from hpcopt.runtime.published.rounds import step_at, timing_of
from hpcopt.solvers.engine import Rule, Sharing
from hpcopt.solvers.options import Options

_RING_BYTES = 1 << 22


class GossipEngine(LiveEngine):
    """For several ranks of one thread each."""

    gossips = True

    def __init__(self, design: Design, options: Options) -> None:
        from hpcopt.runtime.exchange.mailbox import Mailboxes
        from hpcopt.runtime.mpi.collectives import MpiTeam

        super().__init__(design, options)
        team = design.team
        assert isinstance(team, MpiTeam)
        with team.together():
            self._weights = gossip_weights(team.size, options.graph, options.edges)[team.rank]
        self._neighbours = [rank for rank in self._weights if rank != team.rank]
        self._mailboxes = Mailboxes(team, dict.fromkeys(self._neighbours, min(64 * design.d + 4096, _RING_BYTES)))
        self._offset: Array | float = 0.0  # this rank's copy, less the mean

    def sweep(self, rule: Rule, table: Array, sharing: Sharing, order: Array, epochs: float, classes: int) -> Array:
        own, exchanges = table + self._offset, max(math.ceil(epochs * self.exchanges - 1e-9), 1)
        view = new_view(own, own, classes)
        for exchange in range(exchanges):
            first, last = order.size * exchange // exchanges, order.size * (exchange + 1) // exchanges
            step_at(rule, timing_of(rule), self._design.rows, view, order, first, last, first, first)
            self._mix(own)
        table[:] = self._team.reduce(own.copy()) / self._team.size
        self._offset = own - table
        return self._team.reduce(view.totals.copy())

    def traffic(self) -> Array:
        return self._mailboxes.traffic()

    def close(self) -> None:
        self._mailboxes.close()

    def _mix(self, own: Array) -> None:
        post = self._mailboxes
        for rank in self._neighbours:
            post.send(rank, own)

        def all_heard() -> bool:
            post.progress()
            return post.all_sent and all(map(post.has, self._neighbours))

        self._team.wait_until(all_heard)
        own *= self._weights[self._team.rank]
        for rank in self._neighbours:
            own += self._weights[rank] * post.receive(rank, np.empty_like(own))
