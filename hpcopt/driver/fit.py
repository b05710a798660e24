"""One run from a shard to a result, streamed to its file and checkpointed on the way."""

import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import numpy as np

from hpcopt.arrays import Array, trim_heap
from hpcopt.datasets.shard import Coding, Shard
from hpcopt.driver.descent import Descent, Stopwatch, trace_datasets
from hpcopt.driver.held_out import HeldOut, HeldOutReader, held_out_reader
from hpcopt.driver.provenance import coding_of, identify_data, versions
from hpcopt.driver.regret import Hindsight
from hpcopt.driver.reporter import Reporter, Silence
from hpcopt.driver.resume import MODEL_ROWS, AlreadyConverged, resume, stored_weights, write_checkpoint
from hpcopt.driver.signals import StopRequest, catching_stop_signals
from hpcopt.driver.sparsity import delay_datasets, sparsity_datasets
from hpcopt.driver.spreading import spread_problem
from hpcopt.errors import InputError, RunError
from hpcopt.kernels.staleness import DELAY, OVERLAP
from hpcopt.problems.design import Design
from hpcopt.problems.features.pieces import Pieces
from hpcopt.results.files import FORMAT_VERSION, load_on_all
from hpcopt.results.output import Output
from hpcopt.results.result import Result
from hpcopt.results.shared_file import SharedFile
from hpcopt.runtime.engines import live_engine
from hpcopt.runtime.mpi.launch import cache_advice, choose_threads
from hpcopt.solvers.catalog import check_solver, find_solver
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.row_solver import StochasticSolver
from hpcopt.team import Team

_FIRST_WRITE_SECONDS = 0.5
_WRITE_SECONDS = 1.0
# Writing the live result may take this share of the run's time.
_WRITE_SHARE = 0.03
_SECONDS_A_WEIGHT = 3e-8  # of a write, until one has been timed


def fit(
    read: Callable[[], Shard],
    options: Options,
    team: Team,
    reporter: Reporter,
    *,
    stop: StopRequest | None = None,
    make_engine: Callable[[Design, Options], Engine] = live_engine,
    whole_model: bool = True,
    read_held_out: HeldOutReader | None = None,
) -> Result:
    """Run on every rank. `read` returns the rank's run of rows, and is called once all quick checks have passed.

    Without `whole_model`, a rank's result has the coefficients that it owns, and their features in model/ids.
    """
    reporter = reporter if team.rank == 0 else Silence()
    check_solver(options, team.size)
    read_held_out = held_out_reader(options, team, read_held_out)
    prepare_team(team, options, reporter)
    _check_exchange(options, team)
    stop = stop or StopRequest()
    with training_output(options, team, stop) as output:
        initial = _initial_result(options, team)
        shard = read()
        if initial:
            _check_same_coding(initial, shard.coding, str(options.init))
        held = read_held_out(shard.coding) if read_held_out else None
        watch = Stopwatch()
        data = identify_data(shard, team, options.dtype, hashed=output is not None)
        problem, coding = spread_problem(shard, options, team), shard.coding
        del shard
        engine = make_engine(problem.design, options)
        reporter.notice(
            f"{data['rows']:,} rows, {data['features']:,} features, {data['entries']:,} non-zeros; "
            f"{engine.rank_level.workers} {'' if engine.virtual_seconds is None else 'simulated '}rank(s) "
            f"of {team.threads} thread(s)"
        )
        descent = Descent(problem, engine, options, reporter, watch)
        with watch.paused():
            held_out = HeldOut(held, problem, options, coding) if held else None
        run = _Run(descent, output, data, coding, held_out)
        if output:
            trim_heap()
        try:
            if not (output and resume(descent, output, data)):
                file = SharedFile(team, str(options.init), "result")
                descent.begin(stored_weights(problem, file) if initial else None)
        except AlreadyConverged:
            reporter.notice(f"{options.out} has converged already")
            return run.stored_result(whole_model)
        result = run.finish(stop, whole_model)
        engine.close()
    return result


def prepare_team(team: Team, options: Options, reporter: Reporter) -> None:
    """Set the team's threads and timeout, and pass on advice about the machine."""
    team.timeout = options.rank_timeout
    serial = options.solver != "auto" and not find_solver(options.solver, options.problem).threads
    serial |= options.schedule == "gossip" or (bool(options.as_published) and team.size > 1)
    for advice in choose_threads(team, 1 if serial else options.threads) + cache_advice():
        reporter.warning(advice)


@contextmanager
def training_output(options: Options, team: Team, stop: StopRequest) -> Iterator[Output | None]:
    """Hold the BLAS to one thread and, if there is to be a file, lock it and let signals ask for a checkpoint."""
    with _one_blas_thread():
        if options.out is None:
            yield None
            return
        output = Output(options.out, team, resume=options.resume, overwrite=options.overwrite)
        with catching_stop_signals(stop), output:
            yield output


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Keep the BLAS's idle threads from spinning on the workers' cores."""
    return nullcontext() if os.environ.get("OPENBLAS_NUM_THREADS") == "1" else _blas().limit(limits=1, user_api="blas")


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _check_exchange(options: Options, team: Team) -> None:
    """Find a lack of one-sided MPI before the data is read. `auto` can do without it."""
    exchanges = options.solver != "auto" and issubclass(
        find_solver(options.solver, options.problem).load(), StochasticSolver
    )
    if exchanges and (fault := team.one_sided_fault()):
        raise RunError(fault)


def _initial_result(options: Options, team: Team) -> Result | None:
    if options.init is None:
        return None
    result = load_on_all(options.init, team, MODEL_ROWS)
    if "model/coef" not in result.datasets or result.status == "diverged":
        raise InputError(f"{options.init} holds no model to start from")
    return result


def _check_same_coding(initial: Result, coding: Coding, path: str) -> None:
    """A model's coefficients mean nothing for data whose features were numbered another way."""
    stored = coding_of(initial)
    pairs = [(name, stored.settings, coding.settings) for name in ("index_base", "hash_bits")]
    pairs += [(name, stored.tables, coding.tables) for name in ("feature_ids", "users", "items", "nodes")]
    for name, then, now in pairs:
        if name in then and name in now and not np.array_equal(then[name], now[name]):
            raise InputError(f"cannot start from {path}: the two data sets differ in their {name.replace('_', ' ')}")


class _Run:
    def __init__(
        self, descent: Descent, output: Output | None, data: dict[str, Any], coding: Coding, held_out: HeldOut | None
    ) -> None:
        self._descent, self._output, self._data, self._coding = descent, output, data, coding
        self._team, self._options = descent.problem.design.team, descent.options
        self._hindsight = Hindsight(descent.problem, self._options) if descent.regret else None
        self._held_out, descent.observers = held_out, [one for one in (self._hindsight, held_out) if one]
        now, problem = time.monotonic(), descent.problem
        self._write_seconds = _SECONDS_A_WEIGHT * problem.design.input_features * problem.classes
        self._write_at = now + max(_FIRST_WRITE_SECONDS, self._write_seconds / _WRITE_SHARE)
        self._checkpoint_at = now + self._options.checkpoint_every
        self._records_written = 0
        with descent.watch.paused():
            self._sparsity = sparsity_datasets(descent.problem.design, bool(output) or self._options.solver != "auto")

    def finish(self, stop: StopRequest, whole_model: bool) -> Result:
        descent, output = self._descent, self._output
        while descent.status == "running":
            if output or self._options.max_seconds is not None:
                self._attend(stop)
            if descent.status == "running":
                descent.step()
        if output and descent.status in ("interrupted", "budget"):
            write_checkpoint(descent, output, self._data)
        result = self._result()
        if output:
            self._write(output, result)
            if descent.status == "converged":
                output.remove_checkpoint()
        return self._with_model(result, descent.weights, whole_model)

    def stored_result(self, whole_model: bool) -> Result:
        assert self._output is not None
        path = self._output.path
        if whole_model:
            return load_on_all(path, self._team)
        weights = stored_weights(self._descent.problem, SharedFile(self._team, path, "result"))
        return self._with_model(load_on_all(path, self._team, MODEL_ROWS), weights, False)

    def _with_model(self, result: Result, weights: Array, whole: bool) -> Result:
        problem = self._descent.problem
        for name, array in (problem.model(weights) if whole else problem.model_in_pieces(weights)).items():
            if isinstance(array, Pieces):
                result.datasets["model/ids"], array = array.places, array.values
            result.datasets[f"model/{name}"] = array
        if whole and (names := self._coding.feature_names()) is not None:
            result.datasets["model/feature_names"] = names
        return result

    def _write(self, output: Output, result: Result) -> None:
        trim_heap()  # HDF5's libraries need fresh memory
        model = dict(self._descent.problem.model_in_pieces(self._descent.weights))
        if self._team.rank == 0 and (names := self._coding.feature_names()) is not None:
            model["feature_names"] = names
        output.write(result, {f"model/{name}": array for name, array in model.items()})

    def _attend(self, stop: StopRequest) -> None:
        """Act on signals and clocks, which the ranks must first agree on."""
        descent, limit, now = self._descent, self._options.max_seconds, time.monotonic()
        virtual = descent.engine.virtual_seconds
        # One rank with time left is enough: the others may have counted their wait for its compiler.
        early = limit is None or (descent.watch.seconds() if virtual is None else virtual) < limit
        mine = np.array([stop.signal_number, early, now >= self._checkpoint_at, now >= self._write_at], np.int64)
        signal_number, early, checkpoint_due, write_due = self._team.reduce(mine, "max")
        if signal_number:
            descent.stop("interrupted", f"{signal.Signals(signal_number).name} arrived")
        elif not early:
            descent.stop("budget", f"--max-seconds {limit:g} was spent")
        elif self._output:
            if checkpoint_due:
                write_checkpoint(descent, self._output, self._data)
                self._checkpoint_at = time.monotonic() + self._options.checkpoint_every
            if (write_due or (checkpoint_due and not self._records_written)) and len(
                descent.trace
            ) > self._records_written:
                self._write_live(self._output)

    def _write_live(self, output: Output) -> None:
        began, watch = time.monotonic(), self._descent.watch
        worked = watch.seconds()
        self._write(output, self._result())
        watch.offset -= watch.seconds() - worked  # it only lets others observe the run
        if self._records_written:  # the first write also pays for importing h5py
            self._write_seconds = time.monotonic() - began
        self._write_at = time.monotonic() + max(_WRITE_SECONDS, self._write_seconds / _WRITE_SHARE)
        self._records_written = len(self._descent.trace)

    def _result(self) -> Result:
        """Return all but the model."""
        descent = self._descent
        machine, datasets = descent.engine.report()
        settings, departures = descent.solver.report(), descent.solver.departures()
        if departures is not None:
            settings["departures"] = departures + ["began with other options"] * (len(descent.solvers_run) > 1)
        tally = descent.engine.staleness()
        self._team.reduce(tally[:DELAY])
        if tally.any() or descent.engine.workers == 1:
            machine["overlap"] = int(tally[OVERLAP])
            datasets |= delay_datasets(tally)
        attributes = {
            "format_version": FORMAT_VERSION,
            "status": descent.status,
            "stop_reason": descent.reason,
            "solver": descent.solvers_run[-1],
            "solvers_run": descent.solvers_run,
            "solver_settings": settings,
            "as_published": settings.get("departures") == [],
            **machine,
            **({"validation": self._held_out.about} if self._held_out else {}),
            "objective": descent.problem.describe(),
            "options": self._options.as_json(),
            "data": self._data,
            "coding": self._coding.settings,
            "versions": versions(),
            "mpi_library": self._team.library,
        }
        groups: dict[str, dict[str, Array]] = {
            "comparator": self._hindsight.model() if self._hindsight else {},
            "coding": self._coding.tables,
        }
        datasets |= {f"{group}/{name}": array for group, arrays in groups.items() for name, array in arrays.items()}
        return Result(attributes, datasets | trace_datasets(descent.trace) | self._sparsity)
