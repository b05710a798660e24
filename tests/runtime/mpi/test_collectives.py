"""Long messages: they go in pieces that MPI can count, and are polled in bursts."""

import types

import numpy as np

from tests.support import launch


def send_in_pieces(team):
    from hpcopt.runtime.mpi import collectives

    counts, comm = [], team.comm

    class Counting:
        def __getattr__(self, name):
            def call(*arguments):
                buffers = [one[0] if isinstance(one, list) else one for one in arguments]
                counts.extend(one.nbytes for one in buffers if isinstance(one, np.ndarray))
                return getattr(comm, name)(*arguments)

            return call

    collectives._PIECE_BYTES, team.comm = 1000, Counting()
    parts = [np.arange(300.0 * rank + 100) for rank in range(team.size)]
    assert np.array_equal(team.concatenate(parts[team.rank]), np.concatenate(parts))
    assert team.gather(parts[team.rank].tolist()) == [part.tolist() for part in parts]
    assert np.array_equal(team.reduce(np.arange(700.0)), team.size * np.arange(700.0))
    assert np.array_equal(team.broadcast(parts[-1] + team.rank), parts[-1])
    assert max(counts) == 1000


def poll_in_bursts(team):
    from hpcopt.runtime.mpi import collectives

    # As in a library that moves 8 KiB at each poll.
    polls, pauses = iter(range(1024, -1, -1)), []
    request = types.SimpleNamespace(Testall=lambda _: next(polls) == 0)
    real, collectives.MPI = collectives.MPI, types.SimpleNamespace(Request=request)
    team.attend = lambda: pauses.append(1)
    team._finish([], 8 << 20)
    collectives.MPI = real
    assert next(polls, None) is None and len(pauses) <= 1


def join_short_and_long(team):
    for longest in (0, 1, 255, 256, 257):
        parts = [np.arange(longest * rank // 2).astype(np.uint8) + rank for rank in range(team.size)]
        assert np.array_equal(team.concatenate(parts[team.rank]), np.concatenate(parts))


def long_messages(team):
    join_short_and_long(team)
    send_in_pieces(team)
    poll_in_bursts(team)


def test_long_messages_go_in_pieces_and_without_naps():
    launch.on_ranks(long_messages, ranks=3, timeout=60)
