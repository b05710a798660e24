"""Who works on a job: its ranks, and each rank's threads."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, NoReturn, TypeVar

from hpcopt.arrays import Array
from hpcopt.errors import InputError, RunError
from hpcopt.helpers import Job

P = TypeVar("P")
T = TypeVar("T")


class Team:
    """A team of one rank. `runtime.mpi.MpiTeam` overrides the collectives, which every rank calls in the same order."""

    rank = 0
    size = 1
    library = "none"

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self.waited_seconds = 0.0
        self.collective_bytes = 0.0  # sent by this rank outside the exchange
        self.timeout = 600.0  # seconds that a rank may stay silent
        self.neighbour_cpus: list[
            frozenset[int]
        ] = []  # the CPUs that each rank on this node may use, if there are several

    def reduce(self, array: Array, how: Literal["sum", "max", "min"] = "sum") -> Array:
        """Combine a contiguous array over the ranks, in place, and return it."""
        return array

    def combined(self, value: float, how: Literal["sum", "max", "min"] = "sum") -> float:
        """Combine one number over the ranks."""
        return float(value)

    def agreed(self, value: float) -> float:
        """Return rank 0's number. Processors round differently, and ranks that then branch apart would hang."""
        return self.combined(0.0 if self.rank else value)

    def broadcast_into(self, array: Array) -> Array:
        """Overwrite a contiguous array with rank 0's, and return it."""
        return array

    def broadcast(self, value: T) -> T:
        """Return rank 0's value on every rank."""
        return value

    def gather(self, value: T) -> list[T]:
        """Return every rank's small value, in rank order, on every rank."""
        return [value]

    def transfer(self, outgoing: Sequence[Array], incoming: Sequence[Array]) -> None:
        """Send `outgoing[k]` to rank k and fill `incoming[k]` from it. Both sides know the sizes."""
        incoming[0][...] = outgoing[0]

    def transposed(self, numbers: Array) -> Array:
        """Tell each rank its row of a small table, and return the rows that this one was told."""
        return numbers

    def swap(self, outgoing: Sequence[Array]) -> list[Array]:
        """Send `outgoing[k]` to rank k, and return what each sent. The arrays differ only in length."""
        return list(outgoing)

    def concatenate(self, own: Array) -> Array:
        """Return all ranks' arrays end to end, on every rank. They differ only in length."""
        return own

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the error of the lowest rank that met one. The body must hold no collective."""
        failure: Exception | None = None
        try:
            yield
        except (InputError, RunError) as error:
            failure = error
        for met in self.gather(failure):
            if met is not None:
                raise met from None

    def one_sided_fault(self) -> str | None:
        """Say why the ranks cannot share an RMA window, if they cannot."""
        return None

    def all_arrive(self, seconds: float) -> bool:
        """Say whether every rank calls this within `seconds`. It is safe while others sit in any collective."""
        return True

    def abort(self, message: str, status: int) -> NoReturn:
        """Print an error and end every rank."""
        print(f"hpcopt: error: {message}", file=sys.stderr, flush=True)
        raise SystemExit(status)

    def close(self) -> None:
        """Free the communicators."""

    def wait_until(self, ready: Callable[[], bool]) -> None:
        """Poll until `ready()`."""
        while not ready():
            time.sleep(1e-4)

    def start_helpers(self, task: Callable[[int], T]) -> list[Job[T]]:
        """Start `task(thread)` on threads 1 and up. The caller is thread 0."""
        return [Job(task, thread, self.threads - 1) for thread in range(1, self.threads)]

    def parallel(self, task: Callable[[int], T]) -> list[T]:
        """Run `task(thread)` on every thread of this rank and return the results in thread order."""
        return self.map(task, range(self.threads))

    def map(self, task: Callable[[P], T], parts: Sequence[P]) -> list[T]:
        """Run `task` on each part, the first on this thread and the rest on whichever are free first."""
        if self.threads == 1 or len(parts) < 2:
            return [task(part) for part in parts]
        helpers = [Job(task, part, self.threads - 1) for part in parts[1:]]
        try:
            own = task(parts[0])
        finally:
            for helper in reversed(helpers):
                helper.finish()
        return [own, *(helper.result() for helper in helpers)]


def usable_cpus() -> frozenset[int]:
    return frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def share(total: int, part: int, parts: int) -> tuple[int, int]:
    """Return the bounds of one of `parts` nearly equal pieces of range(total)."""
    return total * part // parts, total * (part + 1) // parts
