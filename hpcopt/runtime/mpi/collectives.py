"""A team of MPI ranks. Every wait polls and soon sleeps, so idle ranks spare the CPU and a silent one is named."""

import os
import pickle
import socket
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal, NoReturn, TypeVar

import mpi4py
import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.clock import working_time
from hpcopt.runtime.mpi.watchdog import Watchdog, is_stopped
from hpcopt.team import Team, usable_cpus

mpi4py.rc.thread_level = "funneled"
from mpi4py import MPI  # noqa: E402

T = TypeVar("T")

_OPERATIONS = {"sum": MPI.SUM, "max": MPI.MAX, "min": MPI.MIN}
_PIECE_BYTES = 1 << 30  # MPI counts are 32-bit
_FRAGMENT_BYTES, _LONGEST_BURST = 1 << 12, 2000
_SHORT_BYTES, _ALL_SHORT_BYTES = 256, 1 << 12
_DATA, _PING, _PONG = range(3)
_ROLL_CALL_SECONDS = 5.0
# A long message moves only while both ends poll, so a rank with a core of its own waits this long before it naps.
_SPIN_SECONDS = 0.1


class MpiTeam(Team):
    def __init__(self, comm: Any = None) -> None:
        super().__init__()
        comm = MPI.COMM_WORLD if comm is None else comm
        self.rank, self.size = comm.rank, comm.size
        self.library = library_name()
        self._longest_nap = 2e-3
        self._spin_seconds = 0.0
        self._unfinished: list[Any] = []
        self.comm, self._side_comm = _duplicate(comm), _duplicate(comm)
        self.hosts = ["an unknown node"] * self.size
        self._neighbour_pids: dict[int, int] = {}
        # It leaves the first word to a roll call, and then to the lowest rank.
        delay = 2 * _ROLL_CALL_SECONDS + min(self.rank, 5)
        self._watchdog = Watchdog(lambda: self.timeout + delay, lambda: self._silence([]))
        self.hosts, pids, cpus = map(
            list, zip(*self.gather((socket.gethostname(), os.getpid(), usable_cpus())), strict=True)
        )
        self._neighbour_pids = {rank: pid for rank, pid in enumerate(pids) if self.hosts[rank] == self.hosts[self.rank]}
        self.neighbour_cpus = [cpus[rank] for rank in self._neighbour_pids]
        crowding = len(self.neighbour_cpus) / len(frozenset().union(*self.neighbour_cpus))
        self._longest_nap = 1e-4 * crowding if crowding > 1 else 2e-4
        self._spin_seconds = 0.0 if crowding > 1 else _SPIN_SECONDS

    # Bytes count what the best algorithm for a large message sends. MPI's own headers are not seen from here.

    def reduce(self, array: Array, how: Literal["sum", "max", "min"] = "sum") -> Array:
        flat = array.reshape(-1)
        step = _PIECE_BYTES // flat.itemsize
        for first in range(0, flat.size, step):
            piece = flat[first : first + step]
            self._collective(2 * piece.nbytes, self.comm.Iallreduce, MPI.IN_PLACE, piece, _OPERATIONS[how])
        return array

    def combined(self, value: float, how: Literal["sum", "max", "min"] = "sum") -> float:
        return float(self.reduce(np.array([value], np.float64), how)[0])

    def broadcast_into(self, array: Array) -> Array:
        for piece in _pieces(array):
            self._collective(piece.nbytes, self.comm.Ibcast, piece)
        return array

    def broadcast(self, value: T) -> T:
        packed = np.frombuffer(pickle.dumps(value if self.rank == 0 else None), np.uint8).copy()
        length = self.broadcast_into(np.array([packed.size]))[0]
        packed = self.broadcast_into(np.empty(length, np.uint8) if self.rank else packed)
        return value if self.rank == 0 else pickle.loads(packed.data)

    def gather(self, value: T) -> list[T]:
        packed, ends = self._joined(np.frombuffer(pickle.dumps(value), np.uint8))
        return [pickle.loads(piece.data) for piece in np.split(packed, ends[:-1])]

    def concatenate(self, own: Array) -> Array:
        packed = self._joined(np.ascontiguousarray(own).reshape(-1).view(np.uint8))[0]
        return packed.view(own.dtype).reshape(-1, *own.shape[1:])

    def transposed(self, numbers: Array) -> Array:
        told = np.empty(numbers.shape, numbers.dtype)
        self._collective(told.nbytes, self.comm.Ialltoall, np.ascontiguousarray(numbers), told)
        return told

    def swap(self, outgoing: Sequence[Array]) -> list[Array]:
        own, lengths = outgoing[self.rank], self.transposed(np.array([len(array) for array in outgoing]))
        incoming = [np.empty((length, *own.shape[1:]), own.dtype) for length in lengths]
        incoming[self.rank] = own
        self.transfer(outgoing, incoming)
        return incoming

    def transfer(self, outgoing: Sequence[Array], incoming: Sequence[Array]) -> None:
        others = [(self.rank + step) % self.size for step in range(1, self.size)]
        requests = [self.comm.Irecv(piece, other, _DATA) for other in others for piece in _pieces(incoming[other])]
        requests += [self.comm.Isend(piece, other, _DATA) for other in others for piece in _pieces(outgoing[other])]
        if incoming[self.rank] is not outgoing[self.rank]:
            incoming[self.rank][...] = outgoing[self.rank]
        self.collective_bytes += sum(outgoing[other].nbytes for other in others)
        self._finish(requests, sum(outgoing[other].nbytes + incoming[other].nbytes for other in others))

    def _joined(self, own: Array) -> tuple[Array, Array]:
        """Return all ranks' bytes end to end, and where each rank's end."""
        # Short ones go with their lengths, which spares a round.
        room = min(_SHORT_BYTES, _ALL_SHORT_BYTES // self.size) // 8 * 8
        told, heard = np.zeros(1 + room // 8, np.int64), np.empty((self.size, 1 + room // 8), np.int64)
        told[0], told[1:].view(np.uint8)[: own.size] = own.size, own[:room]
        self._collective(heard.nbytes, self.comm.Iallgather, told, heard)
        lengths, ends = heard[:, 0], np.cumsum(heard[:, 0])
        if lengths.max() <= room:
            return heard[:, 1:].view(np.uint8)[np.arange(room) < lengths[:, None]], ends
        packed = np.empty(ends[-1], np.uint8)
        if packed.size <= _PIECE_BYTES and self.size > 2:
            self._collective(packed.size, self.comm.Iallgatherv, own, [packed, lengths.tolist()])
        else:
            self.transfer([own] * self.size, np.split(packed, ends[:-1]))
        return packed, ends

    def _collective(self, size: int, start: Callable[..., Any], *arguments: Any) -> None:
        self.collective_bytes += size * (self.size - 1) / self.size
        self._finish([start(*arguments)], size)

    def _finish(self, requests: list[Any], size: int) -> None:
        """Some libraries move one fragment of a message at each poll, so a long one is polled in bursts."""
        polls = range(1 + min(size // _FRAGMENT_BYTES, _LONGEST_BURST))
        self.wait_until(lambda: any(MPI.Request.Testall(requests) for _ in polls))

    def wait_until(self, ready: Callable[[], bool]) -> None:
        """Poll until `ready()`. After `timeout` seconds, end the job if some rank does not answer."""
        began = now = working_time()
        silence = 0.0
        while not ready():
            self.attend()
            before, now = now, working_time()
            silence += min(now - before, 1.0)  # a longer step means that this rank was suspended too
            if now - began > self._spin_seconds:
                time.sleep(min(max((now - began) / 8, 2e-5), self._longest_nap if now - began < 1 else 1e-2))
            else:
                os.sched_yield()
            if silence > self.timeout:
                if silent := self._call_roll(ready):
                    self.abort(self._silence(silent), 1, silent)
                silence = 0.0
        self.waited_seconds += working_time() - began

    def attend(self) -> None:
        """Enter MPI, which moves one-sided transfers along on networks that need it, and answer a roll call."""
        self._watchdog.signs_of_life += 1
        if self.comm.Iprobe(MPI.ANY_SOURCE, _PING):
            status = MPI.Status()
            self.comm.Recv(bytearray(), MPI.ANY_SOURCE, _PING, status)
            self._unfinished.append(self.comm.Isend(b"", status.source, _PONG))

    def one_sided_fault(self) -> str | None:
        """Say why the ranks cannot share an RMA window, if they cannot. Every rank calls it."""
        self.gather(None)  # the calls below spin, so arrive together
        try:
            MPI.Win.Allocate(4096, comm=self.comm).Free()
        except MPI.Exception as error:
            return self.no_rma(error)
        return None

    def no_rma(self, error: Exception) -> str:
        return (
            f"{self.library} offers no one-sided communication between these ranks ({error}). "
            "With Open MPI 4 across nodes, add `--mca osc pt2pt` (or set OMPI_MCA_osc=pt2pt, or ucx)"
        )

    def all_arrive(self, seconds: float) -> bool:
        request = self._side_comm.Ibarrier()
        deadline = time.perf_counter() + seconds
        while not request.Test():
            if time.perf_counter() > deadline:
                return False
            self._watchdog.signs_of_life += 1
            time.sleep(1e-2)
        return True

    def abort(self, message: str, status: int, absent: Sequence[int] = ()) -> NoReturn:
        """End every rank. Where several may call this at once, the lowest rank that is present gets to speak."""
        if absent and self.rank != min(set(range(self.size)) - set(absent)):
            self._attend_for(self.timeout + 2 * _ROLL_CALL_SECONDS)
        print(f"hpcopt: error: {message}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # lets the launcher forward the message before it tears the job down
        MPI.COMM_WORLD.Abort(status)
        raise SystemExit(status)

    def close(self) -> None:
        self.comm.Free()
        self._side_comm.Free()
        self._watchdog.dismiss()

    def _silence(self, silent: list[int]) -> str:
        """Word the error. A stopped rank may be what keeps its neighbours silent, so it alone is named."""
        silent = [rank for rank, pid in self._neighbour_pids.items() if is_stopped(pid)] or silent
        names = ", ".join(f"rank {rank} on {self.hosts[rank]}" for rank in silent[:8])
        names = names or f"MPI on rank {self.rank} ({self.hosts[self.rank]})"
        return f"{names} stopped answering for {self.timeout:g} s (--rank-timeout)"

    def _call_roll(self, ready: Callable[[], bool]) -> list[int]:
        silent = set(range(self.size)) - {self.rank}
        self._unfinished += [self.comm.Isend(b"", other, _PING) for other in silent]
        deadline = time.perf_counter() + _ROLL_CALL_SECONDS
        status = MPI.Status()
        while silent and time.perf_counter() < deadline:
            if ready():
                return []
            self.attend()
            while self.comm.Iprobe(MPI.ANY_SOURCE, _PONG):
                self.comm.Recv(bytearray(), MPI.ANY_SOURCE, _PONG, status)
                silent.discard(status.source)
            time.sleep(1e-3)
        return sorted(silent)

    def _attend_for(self, seconds: float) -> None:
        deadline = time.perf_counter() + seconds
        while time.perf_counter() < deadline:
            self.attend()
            time.sleep(1e-2)


def library_name() -> str:
    return " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split(",")[0].replace("Version:", "").split())


def _duplicate(comm: Any) -> Any:
    """Return a private communicator, which keeps our messages apart from the calling program's."""
    private, request = comm.Idup()
    began = time.perf_counter()
    while not request.Test():
        time.sleep(min((time.perf_counter() - began) / 8, 1e-3))
    return private


def _pieces(array: Array) -> list[Array]:
    flat = array.reshape(-1).view(np.uint8)
    return [flat[first : first + _PIECE_BYTES] for first in range(0, flat.size, _PIECE_BYTES)]
