"""Share the reading among ranks and threads, by ranges of the bytes of all files laid end to end.

A compressed stream can only be read from its start. The rank that holds its first byte reads all of it, and sends
every other rank the rows that came from that rank's bytes.
"""

import bisect
import itertools
from collections.abc import Iterator

from hpcopt.datasets.capacity import memory_per_rank
from hpcopt.datasets.coding.encode import Encoder, Tally
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.inputs import Inputs
from hpcopt.datasets.rows import Rows
from hpcopt.datasets.sharding.parcels import exchange
from hpcopt.datasets.source import Batch
from hpcopt.team import Team, share

_SAMPLE_BYTES = 32 << 20  # of rows in memory, before a guess at the whole is trusted enough to refuse
_RESERVE = 1.25
_MORE_MEMORY = "Ask for more memory or more nodes, or give --dtype float32"


class Run:
    """The rows of one thread, or those on their way to another rank."""

    def __init__(self, inputs: Inputs, start: int, room: int, rank_bytes: int) -> None:
        """The run begins at stored byte `start`, and will hold the rows of about `room` stored bytes."""
        self.encoder, self.rows = Encoder(inputs.rules), Rows(inputs.rules.dtype, inputs.rules.offsets)
        self._start, self._room, self._rank_bytes = start, room, rank_bytes

    def growth(self, reached: int, memory: int) -> float:
        """Guess the final size over the present one, once the rows up to stored byte `reached` are in."""
        read = max(reached - self._start, 1)
        needed = self.rows.nbytes * self._rank_bytes / read
        if self.rows.nbytes > _SAMPLE_BYTES and needed > memory:
            raise Fault(
                f"each rank's rows would take about {needed / 2**30:.1f} GiB, and it has {memory / 2**30:.1f} GiB. "
                + _MORE_MEMORY,
                line=0,
            )
        return max(1.5, min(_RESERVE * self._room / read, memory / 4 / max(self.rows.nbytes, _SAMPLE_BYTES)))


class Splitter:
    """Reads one rank's range."""

    def __init__(self, inputs: Inputs, team: Team) -> None:
        self._inputs, self._team = inputs, team
        self._file_starts = [0, *itertools.accumulate(source.size for source in inputs.sources)]
        self._rank_starts = [share(self._file_starts[-1], rank, team.size)[0] for rank in range(team.size + 1)]
        self._start, self._stop = self._rank_starts[team.rank : team.rank + 2]
        self._memory = memory_per_rank(team)
        self._tallies: list[Tally] = []
        self._faulted: list[tuple[int, int]] = []
        self._for_others: Iterator[tuple[int, Run]] = iter(())

    def read(self) -> list[Run]:
        """Return this rank's runs in file order. It is collective, and raises the first fault of any rank."""
        runs = self._team.parallel(self._read_range)
        while (arrived := exchange(self._team, dict(itertools.islice(self._for_others, 1)))) is not None:
            runs = arrived + runs
        self._inputs.conclude(self._tallies, self._team)
        return runs

    def _read_range(self, thread: int) -> Run:
        size = self._stop - self._start
        start, stop = (self._start + bound for bound in share(size, thread, self._team.threads))
        run = Run(self._inputs, start, stop - start if thread else size, size)  # the others move in behind thread 0
        for file, source in enumerate(self._inputs.sources):
            origin = self._file_starts[file]
            first, last = max(start - origin, 0), min(stop - origin, source.size)
            if source.entry != "threads" and first < last:
                if first > (max(self._start - origin, 0) if source.entry == "ranks" else 0):
                    continue
                last = min(self._stop - origin, source.size)
            if first >= last:
                continue
            self._tallies.append(tally := Tally(file, first))
            batches = source.batches(first, last, overlap=self._team.threads * self._team.size > 1)
            if beyond := self._fill(run, batches, tally, self._stop):
                self._for_others = self._runs_for_others(beyond, batches, tally)
            if tally.fault:
                break
        return run

    def _fill(self, run: Run, batches: Iterator[Batch], tally: Tally, stop: int) -> Batch | None:
        """Add batches to a run. Return the first batch of a stream that lies beyond stored byte `stop`."""
        source, origin = self._inputs.sources[tally.file], self._file_starts[tally.file]
        try:
            for batch in batches:
                if any(met < (tally.file, tally.start) for met in self._faulted):
                    break  # an earlier thread's fault is the one to report
                if source.entry == "start" and origin + batch.offset > stop:
                    return batch
                part = run.encoder.encode(batch, source, tally)
                run.encoder.check_memory(self._memory // self._team.threads)
                run.rows.append(part, run.growth(origin + batch.offset, self._memory))
                tally.lines = batch.lines_read
        except Fault as fault:
            tally.fault = fault
        except MemoryError:
            tally.fault = Fault(f"the rows do not fit in memory. {_MORE_MEMORY}", line=0)
        if tally.fault:
            self._faulted.append((tally.file, tally.start))
        return None

    def _runs_for_others(self, batch: Batch | None, rest: Iterator[Batch], tally: Tally) -> Iterator[tuple[int, Run]]:
        while batch:
            rank = bisect.bisect_left(self._rank_starts, self._file_starts[tally.file] + batch.offset) - 1
            start, stop = self._rank_starts[rank : rank + 2]
            run = Run(self._inputs, start, stop - start, stop - start)
            batch = self._fill(run, itertools.chain([batch], rest), tally, stop)
            yield rank, run
