"""The exchange loses and repeats nothing, on every MPI and transport."""

import ctypes
import gc
import time
from pathlib import Path

import numpy as np
import pytest

from hpcopt.datasets.generate import generate_text
from hpcopt.kernels.combine import Combiner
from hpcopt.problems.design import Design
from hpcopt.problems.features.census import Spread
from hpcopt.runtime.exchange.sweep import Sweep
from tests.support.launch import TRANSPORTS, on_ranks

FEATURES, COLUMNS, EXCHANGES, SWEEPS = 12_000, 3, 9, 2


def change_of(rank, exchange, ids):
    """Whole numbers, so that any order of summing gives the same bits, and too long for four bytes. Some are empty."""
    rng = np.random.default_rng([rank, exchange])
    change, touched = np.zeros((FEATURES, COLUMNS)), ids[rng.random(ids.size) < [0.0, 0.02, 0.9][rng.integers(3)]]
    change[touched] = rng.integers(-(2**40), 2**40, (touched.size, COLUMNS))
    return change


class ShortSum(Combiner):
    early_bytes = 4, 2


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
    node.close()
    return node.mailboxes.traffic()[0]


def all_cases(team):
    for topology in ("tree", "cyclic"):
        whole = exchange_and_check(team, topology, max_delay=1, ring_bytes=None, slow_rank=None)
        assert exchange_and_check(team, topology, 1, ring_bytes=1000, slow_rank=None, merge=ShortSum()) < 0.8 * whole
        exchange_and_check(team, topology, max_delay=0, ring_bytes=None, slow_rank=0)
        # A ring of 1,000 bytes is always full.
        exchange_and_check(team, topology, max_delay=3, ring_bytes=1000, slow_rank=team.size - 1)


@pytest.mark.parametrize(
    "transport",
    [name if name in ("mpich", "openmpi-tcp") else pytest.param(name, marks=pytest.mark.slow) for name in TRANSPORTS],
)
def test_drained_ranks_hold_the_sum_of_all_changes(transport):
    on_ranks(all_cases, ranks=6, transport=transport)


class HeapCounts(ctypes.Structure):
    _fields_ = [(f"field{k}", ctypes.c_size_t) for k in range(10)]


def heap_in_use():
    gc.collect()
    (report := ctypes.CDLL(None).mallinfo2).restype = HeapCounts
    return report().field4 + report().field7  # mapped blocks, and the rest


def exchange_again_and_again(team):
    in_use = []
    for _ in range(5):
        for topology in ("tree", "cyclic"):
            exchange_and_check(team, topology, 1, None, None, ShortSum())
        in_use.append(heap_in_use())
    assert min(np.diff(in_use)) < 10_000, in_use


def test_every_message_is_freed():
    on_ranks(exchange_again_and_again, ranks=6)


def next_message(team, boxes, peer, room):
    team.wait_until(lambda: boxes.progress() and boxes.has(peer))
    return boxes.receive(peer, np.full(room, np.nan))


def stream_messages(team):
    stream(team, ring_bytes=256, longest=200, messages=100)
    stream(team, ring_bytes=3_000_000, longest=600_000, messages=6)


def stream(team, ring_bytes, longest, messages):
    from hpcopt.runtime.exchange.mailbox import Mailboxes

    peer = 1 - team.rank
    boxes = Mailboxes(team, {peer: ring_bytes})
    sizes = np.random.default_rng(0).integers(0, longest, messages)
    for number, size in enumerate(sizes):
        boxes.send(peer, np.append(float(number), np.arange(size) + team.rank))
    for number, size in enumerate(sizes):
        message = next_message(team, boxes, peer, size + 2)
        np.testing.assert_array_equal(message, [number, *np.arange(size) + peer, np.nan])
    assert not boxes.has(peer)
    boxes.close()


def test_messages_of_any_size_arrive_whole_and_in_order():
    on_ranks(stream_messages, ranks=2)


def send_to_a_deaf_peer(team, folder):
    """Rank 1 stays outside MPI until rank 0 has sent and polled, so a call that waited for it would never end."""
    from hpcopt.runtime.exchange.mailbox import Mailboxes

    peer, polled = 1 - team.rank, Path(folder) / "polled"
    boxes = Mailboxes(team, {peer: 1 << 16})
    for number in range(2):  # the first message makes the connection
        time.sleep(0.3 * (number and not team.rank))
        boxes.send(peer, np.full(100, number + 0.5))
        for _ in range(20):
            boxes.progress()
        if number and not team.rank:
            polled.touch()
        while number and not polled.exists():
            time.sleep(0.01)
        assert next_message(team, boxes, peer, 100).tolist() == [number + 0.5] * 100
        team.combined(0)
    boxes.close()


@pytest.mark.parametrize("transport", ["mpich-tcp", "openmpi-tcp"])
def test_no_poll_waits_for_the_peer(transport, tmp_path):
    on_ranks(send_to_a_deaf_peer, str(tmp_path), ranks=2, transport=transport, timeout=40)


class LateWindow:
    """A real window whose puts land in two parts, the start only when `land` is called."""

    def __init__(self, window):
        self.window, self.held = window, []

    def __getattr__(self, name):
        return getattr(self.window, name)

    def Rput(self, origin, peer, target):
        (piece, kind), (at, size, _) = origin, target
        self.held.append(((bytes(piece[:13]), kind), peer, (at, 13, kind)))
        return self.window.Rput((memoryview(piece)[13:], kind), peer, (at + 13, size - 13, kind))

    def land(self):
        for put in self.held:
            self.window.Put(*put)
        self.window.Flush_all()
        self.held.clear()


def overtake(team):
    from hpcopt.runtime.exchange.mailbox import Mailboxes

    peer = 1 - team.rank
    boxes = Mailboxes(team, {peer: 4 * 8 * 101})
    boxes._window = window = LateWindow(boxes._window)
    for number in range(10):  # later ones meet the bytes of earlier ones, under the same header
        boxes.send(peer, message := np.random.default_rng(number).random(100))
        boxes.dispatch()
        window.Flush_all()
        team.combined(0)
        assert not boxes.progress() and not boxes.has(peer), number
        team.combined(0)
        window.land()
        np.testing.assert_array_equal(next_message(team, boxes, peer, 100), message)
        team.combined(0)
    boxes.close()


def test_a_message_waits_for_bytes_that_its_notice_has_overtaken():
    on_ranks(overtake, ranks=2, timeout=60)
