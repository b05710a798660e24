"""Time the mailboxes that solvers exchange their updates through."""

import time
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import RunError
from hpcopt.runtime.exchange.mailbox import Mailboxes
from hpcopt.runtime.mpi.collectives import MpiTeam

_RING_BYTES = 1 << 23
_SMALL = (1, 100)  # words in a message, and round trips
_LARGE = (1 << 18, 8)


class LinkSpeed(NamedTuple):
    """Halves of the median round trip between rank 0 and `peer`."""

    peer: int
    latency: float  # seconds for 8 bytes
    bandwidth: float  # bytes a second, for 2 MiB


def time_exchange(team: MpiTeam) -> list[LinkSpeed]:
    """Time rank 0's link within its node and its link to another node, where each exists. Every rank calls it."""
    first_of_kind = {team.hosts[rank] == team.hosts[0]: rank for rank in range(team.size - 1, 0, -1)}
    peers = sorted(first_of_kind.values())
    mailboxes = Mailboxes(team, dict.fromkeys(peers if team.rank == 0 else [0] * (team.rank in peers), _RING_BYTES))
    speeds = []
    if team.rank == 0:
        for peer in peers:
            small, large = (_one_way_seconds(team, mailboxes, peer, *plan) for plan in (_SMALL, _LARGE))
            speeds.append(LinkSpeed(peer, small, 8 * _LARGE[0] / large))
    elif team.rank in peers:
        for words in [_SMALL[0]] * _SMALL[1] + [_LARGE[0]] * _LARGE[1]:
            mailboxes.send(0, _receive(team, mailboxes, 0, words))
    mailboxes.close()
    return team.broadcast(speeds)


def _one_way_seconds(team: MpiTeam, mailboxes: Mailboxes, peer: int, words: int, trips: int) -> float:
    seconds = []
    for trip in range(trips):
        message = np.arange(trip, trip + words, dtype=np.float64)
        began = time.perf_counter()
        mailboxes.send(peer, message)
        echo = _receive(team, mailboxes, peer, words)
        seconds.append(time.perf_counter() - began)
        if not np.array_equal(echo, message):
            raise RunError(f"{team.library} damaged a one-sided message between ranks 0 and {peer}")
    return float(np.median(seconds)) / 2


def _receive(team: MpiTeam, mailboxes: Mailboxes, peer: int, words: int) -> Array:
    def arrived() -> bool:
        mailboxes.progress()
        return mailboxes.has(peer)

    team.wait_until(arrived)
    return mailboxes.receive(peer, np.empty(words))
