"""The exchange loses and repeats nothing, on every MPI and transport."""

import time

import numpy as np
import pytest

from hpcopt.datasets.generate import generate_text
from hpcopt.kernels.combine import Combiner
from hpcopt.problems.design import Design
from hpcopt.problems.features.census import Spread
from hpcopt.runtime.exchange.post import Sweep
from tests.support.launch import TRANSPORTS, on_ranks

FEATURES, COLUMNS, EXCHANGES, SWEEPS = 12_000, 3, 9, 2


def change_of(rank, exchange, ids):
    """Whole numbers, so that any order of summing gives the same bits, and too long for halves. Some are empty."""
    rng = np.random.default_rng([rank, exchange])
    change, touched = np.zeros((FEATURES, COLUMNS)), ids[rng.random(ids.size) < [0.0, 0.02, 0.9][rng.integers(3)]]
    change[touched] = rng.integers(-(2**40), 2**40, (touched.size, COLUMNS))
    return change


class SumInHalves(Combiner):
    takes_halves = True


def exchange_and_check(team, topology, max_delay, ring_bytes, slow_rank, merge=Combiner()):  # noqa: B008
    from hpcopt.runtime.exchange.node import Node

    shard = generate_text(3000, FEATURES, 12, team=team)
    layout = Design(shard, shard.labels, team, spread=Spread(team.size, EXCHANGES, whole=False)).layout
    held = team.gather(layout.ids)
    assert 0 < layout.head < layout.tiers[1] < layout.tiers[2] < layout.ids.size < 0.6 * layout.features
    node = Node(layout, COLUMNS, topology, ring_bytes)
    table, expected = np.zeros((layout.ids.size, COLUMNS)), np.zeros((FEATURES, COLUMNS))
    delays = []
    for sweep in range(SWEEPS):
        node.begin(table, sweep == 1, Sweep(merge, EXCHANGES, 1.0, max_delay))
        for exchange in range(sweep * EXCHANGES, (sweep + 1) * EXCHANGES):
            changes = [change_of(rank, exchange, ids) for rank, ids in enumerate(held)]
            team.wait_until(lambda: node.poll() is None or node.delay <= max_delay)
            delays.append(node.delay)
            wake = time.monotonic() + 0.05 * (team.rank == slow_rank)
            team.wait_until(lambda wake=wake: node.poll() is None or time.monotonic() >= wake)
            table += changes[team.rank][layout.ids]
            expected += sum(changes)
            node.publish()
        # Rank 0 lingers, so that others begin the next sweep while it is still in this one.
        team.wait_until(lambda: time.sleep(0.002 * (team.rank == 0)) or node.poll())
        np.testing.assert_array_equal(table, expected[layout.ids])
    assert max(delays) <= max_delay
    if slow_rank is not None:
        assert max(team.gather(max(delays))) == max_delay, "the others should run ahead of the slow rank"
    node.mailboxes.close()
    return node.mailboxes.bytes_sent


def all_cases(team):
    for topology in ("tree", "cyclic"):
        whole = exchange_and_check(team, topology, max_delay=1, ring_bytes=None, slow_rank=None)
        assert exchange_and_check(team, topology, 1, ring_bytes=1000, slow_rank=None, merge=SumInHalves()) < 0.8 * whole
        exchange_and_check(team, topology, max_delay=0, ring_bytes=None, slow_rank=0)
        # A ring of 1,000 bytes is always full.
        exchange_and_check(team, topology, max_delay=3, ring_bytes=1000, slow_rank=team.size - 1)


@pytest.mark.parametrize(
    "transport",
    [name if name in ("mpich", "openmpi-tcp") else pytest.param(name, marks=pytest.mark.slow) for name in TRANSPORTS],
)
def test_drained_ranks_hold_the_sum_of_all_changes(transport):
    on_ranks(all_cases, ranks=6, transport=transport)


def stream_messages(team):
    stream(team, ring_bytes=256, longest=200, messages=100)
    stream(team, ring_bytes=3_000_000, longest=600_000, messages=6)


def stream(team, ring_bytes, longest, messages):
    from hpcopt.runtime.exchange.mailbox import Mailboxes

    peer = 1 - team.rank
    boxes = Mailboxes(team, {peer: ring_bytes})
    sizes = np.random.default_rng(0).integers(0, longest, messages)
    for number, size in enumerate(sizes):
        boxes.send(peer, 2, np.append(float(number), np.arange(size) + team.rank))
    team.wait_until(lambda: boxes.progress() and len(boxes.inbox(peer, 2)) == len(sizes))
    for number, (size, message) in enumerate(zip(sizes, boxes.inbox(peer, 2), strict=True)):
        np.testing.assert_array_equal(message, np.append(number, np.arange(size) + peer))
    boxes.close()


def test_messages_of_any_size_arrive_whole_and_in_order():
    on_ranks(stream_messages, ranks=2)
