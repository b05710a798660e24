"""The options of a run: the objective, the solver, the budget, the machine and the output."""

from dataclasses import dataclass
from typing import Any, cast

from hpcopt.errors import InputError
from hpcopt.options.declare import Choice, boolean, fields_of, integer, number, option, path, paths, text, thread_count
from hpcopt.options.objective import ObjectiveOptions
from hpcopt.options.pairs import PairOptions
from hpcopt.options.reading import ReadOptions

METRICS = ("error", "log-loss", "squared-error", "auc", "deviance")


@dataclass(frozen=True, kw_only=True)
class SolvingOptions:
    solver: str = option("auto", text, "auto, or a name from docs/solvers.md", "NAME")
    tol: float = option(1e-4, number(), "stop at a certified gap of tol·|objective|; 0 spends the budget", "T")
    max_epochs: float | None = option(None, number(), "budget in passes over the data (default: by solver)", "E")
    max_seconds: float | None = option(None, number(), "budget in seconds", "S")
    seed: int = option(0, integer(), "seed of all random choices", "S")
    init: str | None = option(None, path, "start from the model of this result", "RUN.h5")
    record_every: float | None = option(
        None, number(above=True), "epochs between records of the trace (default: growing with the run)", "E"
    )
    regret: bool | None = option(None, boolean, "record the regret against the best fixed point in hindsight")


@dataclass(frozen=True, kw_only=True)
class ScoringOptions:
    validation: tuple[str, ...] | None = option(None, paths, "rows to score the model on, and not to train on", "FILE")
    metric: str | None = option(
        None, Choice(*METRICS), "the held-out score (default: error for a classifier, else squared-error or deviance)"
    )


@dataclass(frozen=True, kw_only=True)
class ParallelOptions:
    threads: int | None = option(None, thread_count, "threads a rank (default, or -1: its share of the CPUs)", "N")
    topology: str = option("tree", Choice("tree", "cyclic"), "how ranks exchange updates")
    max_delay: int | None = option(
        None, integer(0, 10_000), "exchanges that a rank may run ahead of what it has seen of the slowest", "N"
    )
    exchanges: int | None = option(None, integer(1, 10**6), "exchanges an epoch (default: from the delay)", "N")
    graph: str | None = option(
        None,
        Choice("cycle", "path", "grid", "tree"),
        "the network of --schedule gossip (default: cycle), or of a simulation (default: tree, as in a run)",
    )
    edges: str | None = option(None, path, "that network as a list of links: two workers a line, from 0", "FILE")
    rank_timeout: float = option(600.0, number(above=True), "end the job if a rank is silent this long", "SECONDS")

    def ranks_among(self, processes: int) -> int:
        """Return the ranks that train, which in a simulation are not the processes."""
        return processes

    @property
    def delay_limit(self) -> int:
        """On the cycle an answer lacks the later ranks' turns, so it takes one more to compute while it travels."""
        return (2 if self.topology == "cyclic" else 1) if self.max_delay is None else self.max_delay

    @property
    def exchanges_per_epoch(self) -> int:
        """By default, the work that a rank has not seen stays under an eighth of an epoch."""
        return self.exchanges or 8 * (self.delay_limit + 1)


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    out: str | None = option(None, path, "the result file", "RUN.h5")
    checkpoint_every: float = option(300.0, number(), "time between checkpoints", "SECONDS")
    resume: bool = option(False, boolean, "continue --out if it exists, else start afresh")
    overwrite: bool = option(False, boolean, "replace --out if it exists")


@dataclass(frozen=True, kw_only=True)
class RunOptions(
    ReadOptions, PairOptions, OutputOptions, ParallelOptions, ScoringOptions, SolvingOptions, ObjectiveOptions
):
    """All but those that only some solvers take, which `solvers.options` adds."""

    @property
    def may_centre(self) -> bool:
        """Whether an intercept may take up the offsets of columns and targets, which changes a solver's steps."""
        return True

    def as_json(self) -> dict[str, Any]:
        plain = (bool, int, float, str, tuple, list, type(None))
        values = {name: getattr(self, name) for name in fields_of(cast(type, type(self)))}
        values["loss"] = self.loss if isinstance(self.loss, str) else "custom"
        return {name: value if isinstance(value, plain) else str(value) for name, value in values.items()}

    def __post_init__(self) -> None:
        self.check_objective()
        self.check_pairs()
        if self.resume and self.overwrite:
            raise InputError("--resume and --overwrite contradict each other; give one")
        if self.resume and self.out is None:
            raise InputError("--resume needs --out, the result file to continue")
