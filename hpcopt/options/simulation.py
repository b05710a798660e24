"""The options of a simulated cluster, beside those of a run."""

from dataclasses import dataclass

from hpcopt.errors import InputError
from hpcopt.options.declare import Choice, boolean, flag_of, integer, number, option, path
from hpcopt.options.job import JobOptions

MOST_WORKERS = 4096
_EVERY_BATCH = 10**9  # more exchanges than an epoch has mini-batches, which tells a solver that each is exchanged


@dataclass(frozen=True, kw_only=True)
class SimulationOptions(JobOptions):
    workers: int = option(8, integer(1, MOST_WORKERS), "simulated ranks, of one thread each", "N")
    graph: str | None = option(
        None, Choice("cycle", "path", "grid", "tree"), "the network; see also --edges (default: tree, as in a run)"
    )
    edges: str | None = option(None, path, "the network as a list of links: two workers a line, from 0", "FILE")
    message_cost: float = option(1.0, number(0, 1e12), "the time of one message on one link, in row gradients", "C")
    slow_workers: int = option(0, integer(0, MOST_WORKERS), "workers, chosen by the seed, that compute slowly", "N")
    slowdown: float = option(4.0, number(1, 1e6), "how many times longer a slow worker takes for a row", "X")
    matched_batch: bool = option(
        False, boolean, "mini-batches of message-cost × workers rows, one an exchange, as Agarwal and Duchi choose"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.threads or 1) > 1:
            raise InputError("a simulated worker has one thread; give --workers in place of --threads")
        if self.graph and self.edges:
            raise InputError("--graph and --edges both name the network; give one")
        if self.topology == "cyclic" and (self.graph or self.edges):
            raise InputError("--topology cyclic links every worker to the master, so it takes no --graph or --edges")
        if self.slow_workers > self.workers:
            raise InputError(f"--slow-workers {self.slow_workers} is more than --workers {self.workers}")
        if self.matched_batch:
            matched = {"batch_size": max(round(self.message_cost * self.workers), 1), "exchanges": _EVERY_BATCH}
            for name, value in matched.items():
                if getattr(self, name) not in (None, value):
                    raise InputError(f"--matched-batch sets {flag_of(name)} itself; give only one of them")
                object.__setattr__(self, name, value)
