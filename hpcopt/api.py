"""Solve from Python."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from hpcopt.datasets.memory import held_out_shard, shard_of
from hpcopt.driver.fit import fit
from hpcopt.driver.held_out import HeldOutReader
from hpcopt.driver.outcome import outcome_warning
from hpcopt.driver.reporter import Reporter
from hpcopt.driver.spreading import zeros_may_stay
from hpcopt.errors import InputError, RunError
from hpcopt.options.declare import build
from hpcopt.results.result import Result
from hpcopt.runtime.mpi.launch import team_of
from hpcopt.solvers.options import Options
from hpcopt.team import Team

T = TypeVar("T", bound=Options)


def solve(
    X: Any,
    y: Any = None,
    *,
    sample_weight: Any = None,
    offset: Any = None,
    validation: Any = None,
    comm: Any = None,
    whole_model: bool = True,
    **options: Any,
) -> Result:
    """Minimise the weighted mean loss of a linear model, plus its penalty, and certify the answer.

    X is a SciPy sparse matrix, an array or a pandas or Polars frame, (rows, features), and is left unchanged. y holds
    one label a row; the portfolio loss has none. `offset` is added to each row's margin. The options are the flags of
    `hpcopt run`, with underscores; `penalty_factors`, `lower_bounds` and `upper_bounds` may also be sequences, or dicts
    by the features' names.

    With an mpi4py `comm`, each rank passes its own rows, and each gets the result. With `whole_model=False` a rank's
    `coef` has only its share of the features, which `datasets["model/ids"]` lists; one in no rank's share has the
    coefficient 0.

    `validation` is a file, or (X, y), which a sample_weight and an offset may follow. Each record of the trace then has
    their score by `metric`.

    Bad input raises `InputError`. A run that ends short of `tol` warns, and its result's `status` says why.
    """
    reporter = Reporter()
    with ending_together(comm) as team:
        checked, read_held_out = checked_arguments(Options, options, y, validation, team)
        read = partial(shard_of, X, y, sample_weight, team, offset, options=checked, keep_zeros=zeros_may_stay(checked))
        result = fit(read, checked, team, reporter, whole_model=whole_model, read_held_out=read_held_out)
    if team.rank == 0 and (checked.tol > 0 or result.status != "budget") and (warning := outcome_warning(result)):
        reporter.warning(warning)
    return result


@contextmanager
def ending_together(comm: Any) -> Iterator[Team]:
    team = team_of(comm)
    try:
        yield team
    except BaseException as error:
        # The other ranks would wait for ever for this one, unless they are raising too.
        if team.size > 1 and not (isinstance(error, InputError | RunError) and team.all_arrive(10.0)):
            team.abort(f"rank {team.rank} failed:\n{traceback.format_exc()}", 1)
        raise
    finally:
        team.close()


def checked_arguments(
    cls: type[T], options: dict[str, Any], y: Any, validation: Any, team: Team
) -> tuple[T, HeldOutReader | None]:
    """Return the options, and the reader of any held-out rows that are in memory."""
    files = validation if isinstance(validation, tuple | list) else [validation]
    in_memory = validation is not None and not all(isinstance(one, str | os.PathLike) for one in files)
    with team.together():
        checked = build(cls, options | {"validation": None if in_memory else validation})
        if y is None and checked.data_kind != "prices":
            raise InputError("y is missing; only the portfolio loss has no labels")
        if in_memory and not (2 <= len(files) <= 4 and files[1] is not None):
            raise InputError("validation must be a file, or (X, y), which a sample_weight and an offset may follow")
    return checked, partial(held_out_shard, (*files, None, None)[:4], team) if in_memory else None
