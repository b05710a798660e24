"""The `hpcopt` command: find the subcommand, run it on the launcher's ranks, and report errors once."""

import atexit
import errno
import gc
import importlib
import itertools
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from hpcopt.arrays import share_one_heap
from hpcopt.cli.usage import HELP_FLAGS, Parser
from hpcopt.driver.signals import EARLY_REQUEST
from hpcopt.errors import InputError, RunError, suggestion
from hpcopt.version import __version__

if TYPE_CHECKING:
    from hpcopt.team import Team

# Each is a module of this package with `add_arguments(parser)` and `execute(arguments, team) -> exit status`.
# One with many options also has a `BRIEF`, for its short help.
COMMANDS = {
    "demo": "train on generated data and write hpcopt-demo.h5 (the default)",
    "run": "train a model",
    "predict": "apply a model to data",
    "coef": "print a model's coefficients by name, as CSV",
    "export": "write a model for LIBLINEAR",
    "summary": "show results, finished or live",
    "analyze": "make a report on convergence, regret and speed-up",
    "cv": "cross-validate, and choose among penalties and steps",
    "path": "fit a path of L1 penalties, and choose a point on it",
    "sweep": "run a grid of options, here or as a Slurm array",
    "simulate": "run a solver on many workers under virtual time",
    "convert": "turn data files into HDF5, of which each rank reads only its rows",
    "doctor": "check MPI, threads and the cache",
}
# These refuse a launcher whose ranks they cannot join, since its processes would each train on all rows.
_TRAINING = ("demo", "run", "cv", "path", "doctor")
# These use ranks where they find them. All others are one process, and never load MPI.
_SHARING = ("predict", "convert")
_INSTEAD = {"simulate": ", and give --workers", "sweep": "; it starts the ranks of each case itself"}
_AGREEMENT_SECONDS = 10.0


def main(argv: Sequence[str] | None = None) -> int:
    # A scheduler's warning may come while the libraries are still loading, and would kill the process.
    signal.signal(signal.SIGUSR1, EARLY_REQUEST.handle)
    # A launcher that sees one rank exit with 75 may signal the others, whose deaths would then decide its status.
    for number in (signal.SIGUSR1, signal.SIGTERM):
        atexit.register(signal.signal, number, signal.SIG_IGN)
    # Imports make many objects and no garbage. Sweeping them, then and at exit, costs a short run dearly.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    share_one_heap()
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    from hpcopt.runtime.mpi.launch import announced_rank

    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if words[:1] == ["--version"] or set(HELP_FLAGS) & set(words):
            return _help(words) if announced_rank() == 0 else 0
        name = _command(words)
        team = _team_for(name)
    except InputError as error:
        if announced_rank() == 0:
            _print_error(str(error))
        else:
            time.sleep(3)  # the launcher ends the job at the first exit, which must not cut the message off
        return 2
    if team is None:
        return 0
    warnings.showwarning = _print_warning if team.rank == 0 else lambda *_, **__: None
    try:
        with _head_start(words, team) if name in _TRAINING and team.size == 1 else nullcontext():
            return int(importlib.import_module(f"hpcopt.cli.{name}").execute(parser_of(name).parse_args(words), team))
    except (InputError, RunError) as error:
        return _fail(team, str(error), 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        return _fail(team, "out of memory; use more nodes, fewer ranks a node, or --dtype float32", 1)
    except KeyboardInterrupt:
        return _fail(team, "interrupted", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1 if team.size == 1 else _fail(team, "the output was closed", 1)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return _fail(team, f"cannot write {error.filename or 'the output'}: {error.strerror}", 1)
        if team.size == 1:
            raise
        team.abort(f"rank {team.rank} failed:\n{traceback.format_exc()}", 1)


def parser_of(name: str) -> Parser:
    command = importlib.import_module(f"hpcopt.cli.{name}")
    parser = Parser(f"hpcopt {name}", command.__doc__, getattr(command, "BRIEF", None))
    command.add_arguments(parser)
    return parser


def _command(words: list[str]) -> str:
    """Take the command's name off the front of the words."""
    name = words.pop(0) if words and not words[0].startswith("-") else "demo"
    if name not in COMMANDS:
        raise InputError(f"unknown command '{name}'.{suggestion(name, COMMANDS)} See `hpcopt --help`")
    return name


def _team_for(name: str) -> "Team | None":
    """Return None on a process that has nothing to do."""
    from hpcopt.runtime.mpi.launch import announced_rank, one_of_mpiruns_ranks, speaks_mpi, world_team
    from hpcopt.team import Team

    if name in _TRAINING:
        return world_team()
    if name in _SHARING:
        try:
            return world_team() if speaks_mpi() else Team()
        except InputError as error:
            if announced_rank() == 0:
                _print_warning(f"each process works alone: {error}")
            return Team()
    if not one_of_mpiruns_ranks():
        return Team()
    if name != "summary":
        raise InputError(f"{name} is one process. Start it without mpirun{_INSTEAD.get(name, '')}")
    return Team() if announced_rank() == 0 else None


def _head_start(words: list[str], team: "Team") -> AbstractContextManager[None]:
    """Decompress what looks like the first data file while the libraries load. A wrong guess costs only that work."""
    from hpcopt.datasets.text.streams import decompressing_early
    from hpcopt.runtime.mpi.launch import choose_threads

    following = dict(itertools.pairwise(part for word in words for part in word.split("=", 1)))
    threads = following.get("--threads", "")
    choose_threads(team, int(threads) if threads.isdecimal() and len(threads) < 4 else None)
    return decompressing_early(following.get("--data", ""), team.threads)


def _help(words: list[str]) -> int:
    if words[0] in ("--version", *HELP_FLAGS):
        print(f"hpcopt {__version__}" if words[0] == "--version" else _overview())
    else:
        parser_of(_command(words)).parse_args([word for word in words if word in HELP_FLAGS])
    return 0


def _overview() -> str:
    commands = "\n".join(f"  {name:10}{purpose}" for name, purpose in COMMANDS.items())
    return f"usage: hpcopt [COMMAND] [options]\n\n{commands}\n\n`hpcopt COMMAND --help` lists a command's options."


def _fail(team: "Team", message: str, status: int) -> int:
    """Most errors are raised on all ranks alike. One that is not must end the job, or the others would wait."""
    if not team.all_arrive(_AGREEMENT_SECONDS):
        team.abort(f"{message} (on rank {team.rank})", status)
    if team.rank == 0:
        _print_error(message)
    return status


def _print_error(message: str) -> None:
    print(f"hpcopt: error: {message}", file=sys.stderr, flush=True)


def _print_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"hpcopt: warning: {message}", file=sys.stderr, flush=True)
