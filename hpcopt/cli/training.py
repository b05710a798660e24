"""What the commands that train share. It loads the solvers, so they import it only once their help is not wanted."""

import math
import os
from collections.abc import Callable
from contextlib import closing
from functools import partial

from hpcopt.cli.progress import ConsoleReporter
from hpcopt.datasets.shard import Shard
from hpcopt.driver.fit import fit
from hpcopt.driver.outcome import EXIT_STATUS, outcome_warning
from hpcopt.driver.signals import EARLY_REQUEST
from hpcopt.errors import InputError, RunError
from hpcopt.problems.design import Design
from hpcopt.results.result import Result
from hpcopt.runtime.engines import live_engine
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import JobOptions, Options
from hpcopt.team import Team


def run_job(options: JobOptions, team: Team, make_engine: Callable[[Design, Options], Engine] = live_engine) -> int:
    check_files(options)
    with closing(ConsoleReporter(options.quiet, "s" if make_engine is live_engine else "simulated")) as reporter:
        read = partial(read_job_data, options, team)
        result = fit(read, options, team, reporter, stop=EARLY_REQUEST, make_engine=make_engine, whole_model=False)
    warning = outcome_warning(result)
    if result.status == "diverged":
        raise RunError(warning)
    if team.rank == 0:
        if warning:
            reporter.warning(warning)
        if not options.quiet:
            print(f"{_headline(result)}; wrote {options.out}", flush=True)
    return EXIT_STATUS[result.status]


def check_files(options: JobOptions) -> None:
    if (options.data is None) == (options.generate is None):
        raise InputError("give the data with --data FILE, or else --generate")
    if options.out is None:
        raise InputError("give the result file with --out RUN.h5")
    if os.path.realpath(options.out) in map(os.path.realpath, (*(options.data or ()), *(options.validation or ()))):
        raise InputError(f"--out {options.out} is one of the data files")


def read_job_data(options: JobOptions, team: Team) -> Shard:
    if options.generate is None:
        from hpcopt.datasets.read import read_shard

        return read_shard(options.data or (), options, team, kind=options.data_kind)
    if options.data_kind != "labelled":
        raise InputError(f"--generate makes labelled rows, not {options.data_kind}")
    from hpcopt.datasets.generate import generate_text

    # The data stays the same when --seed changes, so that repeats solve one problem.
    return generate_text(*options.generate, team=team)


def _headline(result: Result) -> str:
    gap = "" if math.isnan(result.gap) else f", at most {result.gap:.2g} above the optimum"
    trace, unit = result.trace, "units of simulated time" if result.attributes["simulated"] else "s"
    return (
        f"{result.status}: objective {result.objective:.10g}{gap}, "
        f"by {result.solver} in {trace.epochs[-1]:.5g} epochs and {trace.seconds[-1]:.3g} {unit}"
    )
