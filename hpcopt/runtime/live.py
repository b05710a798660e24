"""Run sweeps on real threads and ranks."""

import math
import resource
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.clock import working_time
from hpcopt.options.run import ParallelOptions
from hpcopt.problems.design import Design
from hpcopt.runtime.exchange.sweep import Sweep
from hpcopt.runtime.threads import Crew, sweep_alone
from hpcopt.solvers.engine import Engine, Level, Rule, Sharing

if TYPE_CHECKING:
    from hpcopt.runtime.exchange.node import Node

# Entries that the main thread works through between two visits to MPI: at most about a millisecond.
_POLL_ENTRIES = (1 << 16, 1 << 18)
_POLLS_PER_EXCHANGE = 3


def poll_rows(design: Design, exchange_rows: float) -> int:
    """Return the rows that a thread takes between two looks for news."""
    least, most = (entries * design.n // max(design.entries, 1) for entries in _POLL_ENTRIES)
    return max(min(most, math.ceil(exchange_rows / _POLLS_PER_EXCHANGE)), least, 1)


def peak_memory() -> int:
    """Return this process's peak resident bytes. Linux's own count for `getrusage` can begin at its parent's."""
    with suppress(OSError, IndexError), open("/proc/self/status", "rb", buffering=0) as status:
        return 1024 * int(status.read().split(b"VmHWM:")[1].split(maxsplit=1)[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class LiveEngine(Engine):
    """Close it on every rank, unless an error is about to end the job."""

    def __init__(self, design: Design, options: ParallelOptions, ring_bytes: int | None = None) -> None:
        self._design, self._team, self._options, self._ring_bytes = design, design.team, options, ring_bytes
        team = self._team
        self._max_delay = options.delay_limit
        self.thread_level = Level(team.threads, design.buffering.block, design.buffering.hot)
        self.plan_ranks(design, options, team.size, options.exchanges_per_epoch * design.layout.spread.haste)
        self._node: Node | None = None
        self._delay_counts = np.zeros(self._max_delay + 1, np.int64)
        self._earlier_traffic = np.zeros(2, np.int64)
        self._since = working_time(), team.waited_seconds

    def sweep(self, rule: Rule, table: Array, sharing: Sharing, order: Array, epochs: float, classes: int) -> Array:
        if self._team.size == 1:
            return sweep_alone(self._design, rule, table, sharing, order, epochs, classes, self)
        crew = Crew(self._design, rule, table, sharing.threads, order, classes, self.tallies)
        node = self._node_for(table.shape[1])
        exchanges = self.exchanges_in(epochs)
        node.begin(table, crew.shared, Sweep(sharing.ranks, exchanges, epochs, self._max_delay))
        with crew.running(0, order.size):
            self._work_and_exchange(crew, node, order.size, exchanges)
        self._team.wait_until(node.poll)
        return self._team.reduce(crew.finish())

    def traffic(self) -> Array:
        """Return the bytes and the messages that this rank has sent."""
        return self._earlier_traffic + (self._node.mailboxes.traffic() if self._node else 0)

    def report(self) -> tuple[dict[str, Any], dict[str, Array]]:
        team = self._team
        waited = team.waited_seconds - self._since[1]
        computed = max(working_time() - self._since[0] - waited, 0.0)
        sent, messages = self.traffic()
        own = {
            "compute_seconds": computed,
            "wait_seconds": waited,
            "bytes_sent": sent,
            "messages_sent": messages,
            "collective_bytes": round(team.collective_bytes),
            "peak_memory_bytes": peak_memory(),
            "rows": self._design.rows.targets.size,
            "delay_counts": self._delay_counts,
        }
        columns = zip(*team.gather([np.asarray(value).tolist() for value in own.values()]), strict=True)
        attributes = {
            "ranks": team.size,
            "threads": team.threads,
            "topology": self._options.topology,
            "max_delay": self._max_delay,
            "exchanges_per_epoch": self.exchanges,
            "simulated": False,
        }
        return attributes, {f"ranks/{name}": np.array(column) for name, column in zip(own, columns, strict=True)}

    def close(self) -> None:
        if self._node is not None:
            self._earlier_traffic = self.traffic()
            self._node.close()
            self._node = None

    def _work_and_exchange(self, crew: Crew, node: "Node", rows: int, exchanges: int) -> None:
        between_polls = poll_rows(self._design, rows / exchanges / self._team.threads) * self._team.threads

        def may_go_on() -> bool:
            node.poll()
            return node.delay <= self._max_delay

        for exchange in range(1, exchanges + 1):
            if node.delay > self._max_delay:
                self._team.wait_until(may_go_on)
            self._delay_counts[node.delay] += 1
            due = rows * exchange // exchanges
            while True:
                # The other threads run on into the next exchanges, as far as the bound on the delay lets them.
                crew.allow(min(rows * (node.floor + self._max_delay + 1) // exchanges, rows))
                crew.work(min(crew.claimed + between_polls, due))
                if crew.claimed >= due:
                    break
                node.poll()
            if exchange == exchanges:
                crew.finish()
            node.publish()

    def _node_for(self, columns: int) -> "Node":
        from hpcopt.runtime.exchange.node import Node

        if self._node is None or self._node.columns != columns:
            self.close()
            self._node = Node(self._design.layout, columns, self._options.topology, self._ring_bytes)
        return self._node
