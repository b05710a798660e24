"""pandas and Polars frames. Their columns are coded as a table's are."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.datasets.capacity import memory_per_rank
from hpcopt.datasets.coding.agreement import Agreement
from hpcopt.datasets.coding.encode import Encoder, Rules, Tally
from hpcopt.datasets.coding.fields import IGNORED, Fields
from hpcopt.datasets.coding.keys import look_up
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.formats.typed import Typed, batch_of, cells_of, layout_of, sample_of, sliced
from hpcopt.datasets.rows import Rows
from hpcopt.datasets.shard import Coding
from hpcopt.datasets.source import Cells, Request, Source
from hpcopt.datasets.text.columns import column_number
from hpcopt.datasets.text.kinds import choose_fields
from hpcopt.errors import InputError
from hpcopt.options.reading import ReadOptions
from hpcopt.team import Team

_BATCH_CELLS, _FEWEST_ROWS = 1 << 20, 1 << 10


def names_of(frame: Any) -> list[str]:
    """Return the columns' names, or none where pandas has only numbered them."""
    return list(frame.columns) if all(isinstance(name, str) for name in frame.columns) else []


def holds_only_numbers(frame: Any) -> bool:
    """Say whether the frame is just a matrix, with nothing missing."""
    if hasattr(frame, "iloc"):
        return all(kind.kind in "biuf" for kind in frame.dtypes) and not frame.isna().to_numpy().any()
    return all(
        _is_polars_number(column.dtype)
        and not column.null_count()
        and not (column.dtype.is_float() and column.is_nan().any())
        for column in frame.get_columns()
    )


def coded(
    frame: Any, options: ReadOptions, model: Coding | None, team: Team
) -> tuple[tuple[Array, Array, Array], Coding]:
    """Return the CSR arrays of this rank's rows, and their coding. What a `model` lacks lies beyond its features."""
    source, rows = Source(path="", name="X", size=0, unit="row", label_type=None, positional=True), len(frame)
    with team.together(), _naming_rows():
        columns, declared = _columns(frame)
    samples = team.gather([sample_of(column) if model is None else Counter() for column in columns])
    with team.together(), _naming_rows():
        fields = _examine(source, names_of(frame), columns, declared, samples, Request(options, model=model), rows)
    hash_bits = model.settings.get("hash_bits") if model else options.hash_bits
    single = {column.dtype for column in columns if not isinstance(column, Cells)} == {np.dtype(np.float32)}
    dtype = "float32" if all(team.gather(single)) else "float64"
    rules = Rules("labelled", dtype, None, False, hash_bits, False, False, fields, options.missing == "refuse")
    encoder, read, memory = Encoder(rules), Rows(dtype, False), memory_per_rank(team)
    assert encoder.levels
    by_role = {role: one for role, one in zip(source.tables["roles"].tolist(), columns, strict=True) if role >= 0}
    step = max(_BATCH_CELLS // len(columns), _FEWEST_ROWS)
    with team.together(), _naming_rows():
        for first in range(0, rows, step):
            count = min(step, rows - first)
            parts = {role: sliced(column, slice(first, first + count)) for role, column in by_role.items()}
            part = encoder.encode(batch_of(source, parts, first, count, False), source, Tally(0, 0))
            read.append(part, 1.1 * rows / (first + count))
            encoder.check_memory(memory)
    agreed = Agreement([encoder.levels], source, source.tables if model else None, team, memory)
    for numbers in agreed.numbers or ():
        look_up(numbers, read.indices.filled)
    for note in agreed.notes if team.rank == 0 else ():
        warnings.warn(f"X: {note}", stacklevel=3)
    settings = (
        {"features": 1 << hash_bits, "hash_bits": hash_bits}
        if hash_bits
        else {"features": agreed.features or fields.count}
    )
    indptr = np.append(0, np.cumsum(read.lengths.filled))
    return (indptr, read.indices.filled, read.values.filled), model or Coding(settings, agreed.tables)


def _examine(
    source: Source,
    names: list[str],
    columns: list[Typed],
    declared: set[int],
    samples: list[list[Counter[str]]],
    request: Request,
    rows: int,
) -> Fields:
    if request.model:
        known = request.model.tables
        source.adopt_columns(
            {"roles": np.arange(request.model.settings["features"])} if "roles" not in known else known
        )
        if len(columns) != source.tables["roles"].size or (names and list(known.get("header", names)) != names):
            raise Fault("its columns differ from those that the model was fitted on")
        return Fields.of(source.tables)
    ignored = [
        column_number(name, names, len(columns), "--ignore-columns") for name in request.options.ignore_columns or ()
    ]
    kept = ~np.isin(np.arange(len(columns)), ignored)
    roles = np.where(kept, np.cumsum(kept) - 1, IGNORED)
    source.adopt_columns({"roles": roles, **({"header": np.array(names)} if names else {})})
    layout = layout_of(names, columns, rows)
    layout.categories = declared
    fields = choose_fields(
        source, layout, request, lambda chosen: {k: sum((own[k] for own in samples), Counter()) for k in chosen}
    )
    source.tables |= fields.tables()
    return fields


@contextmanager
def _naming_rows() -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise InputError(f"X{f'[{fault.line - 1}]' if fault.line else ''}: {fault.cause}") from None


def _columns(frame: Any) -> tuple[list[Typed], set[int]]:
    """Return the columns, and the positions of those whose type is categorical."""
    if hasattr(frame, "iloc"):
        series = [column for _, column in frame.items()]
        return list(map(_from_pandas, series)), {k for k, one in enumerate(series) if one.dtype.name == "category"}
    import polars as pl

    declared = {k for k, kind in enumerate(frame.dtypes) if kind in (pl.Categorical, pl.Enum)}
    return list(map(_from_polars, frame.get_columns())), declared


def _from_pandas(series: Any) -> Typed:
    kind = series.dtype
    if isinstance(kind, np.dtype) and kind.kind in "biuf":
        return np.ma.MaskedArray(series.to_numpy().astype(kind.newbyteorder("="), copy=False))
    if kind.kind in "biuf":
        return np.ma.MaskedArray(
            series.to_numpy(getattr(kind, "numpy_dtype", float), na_value=0), series.isna().to_numpy()
        )
    try:
        rows, words = series.factorize()
    except (TypeError, NotImplementedError):
        rows = None
    if rows is None or kind.kind in "cm":
        raise Fault(f"the column {series.name!r} holds {kind}, with values that are neither numbers nor words")
    return cells_of(words.tolist(), rows)


def _is_polars_number(kind: Any) -> bool:
    import polars as pl

    return kind.is_integer() or kind.is_float() or kind == pl.Boolean


def _from_polars(series: Any) -> Typed:
    import polars as pl

    kind = series.dtype
    if _is_polars_number(kind):
        return np.ma.MaskedArray(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if kind.is_nested() or kind in (pl.Object, pl.Duration, pl.Binary):
        raise Fault(f"the column {series.name!r} holds {kind}, with values that are neither numbers nor words")
    text = series.cast(pl.String)
    words = text.drop_nulls().unique()
    return cells_of(words.to_list(), text.cast(pl.Enum(words)).to_physical().cast(pl.Int64).fill_null(-1).to_numpy())
