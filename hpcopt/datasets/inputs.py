"""Find the files, learn what each is, and settle the rules by which all are read."""

import dataclasses
import glob
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from hpcopt.datasets.coding.encode import ID_TABLES, Rules, Tally
from hpcopt.datasets.coding.fields import Fields
from hpcopt.datasets.fault import Fault
from hpcopt.datasets.source import Request, Source
from hpcopt.datasets.text.detect import open_text
from hpcopt.errors import InputError, suggestion
from hpcopt.team import Team, share

_FORMAT_NAMES = {
    "libsvm": "LIBSVM text",
    "csv": "a table",
    "parquet": "a Parquet file",
    "npz": "a NumPy archive",
    "hdf5": "a converted file",
}
_TABLES = ("csv", "parquet")
_OPTIONS_OF = {
    **dict.fromkeys(("weight_column", "ignore_columns", "offset_column", "exposure_column"), _TABLES),
    **dict.fromkeys(("categorical", "interactions", "drop_unlabelled"), _TABLES),
    "label_column": (*_TABLES, "libsvm", "npz"),
    "label_file": ("npz",),
}
_ONLY_WITH_LABELS = ("offset_column", "exposure_column", "categorical", "interactions", "drop_unlabelled")


class Inputs:
    """The files that hold rows, and what the team has met in them. The same on every rank."""

    def __init__(self, sources: list[Source], request: Request) -> None:
        self.sources, self.request = sources, request
        self.tallies: list[Tally] = []
        names = [source.name for source in sources]
        self.name = ", ".join(names) if len(names) < 4 else f"{names[0]} and {len(names) - 1} more files"
        self._check_alike()
        self.rules = self._rules()

    @property
    def weighted(self) -> bool:
        return any(tally.weighted for tally in self.tallies)

    def place(self, tally: Tally, line: int) -> str:
        """Name a line that was counted from the start of a tally's range."""
        before = sum(other.lines for other in self.tallies if other.file == tally.file and other.start < tally.start)
        return f"{self.sources[tally.file].name}, {self.sources[tally.file].unit} {before + line}"

    def conclude(self, tallies: list[Tally], team: Team) -> None:
        """Gather every rank's tallies, and raise the first fault in file order on all ranks."""
        everyone = (tally for listed in team.gather(tallies) for tally in listed)
        self.tallies = sorted(everyone, key=lambda tally: (tally.file, tally.start))
        for tally in self.tallies:
            if tally.fault:
                source, line = self.sources[tally.file], tally.fault.line
                line = tally.lines + 1 if line is None and source.unit == "line" else line
                raise InputError(f"{self.place(tally, line) if line else source.name}: {tally.fault.cause}")
        for file, source in enumerate(self.sources):
            if source.declared_rows is not None:
                rows = sum(tally.rows for tally in self.tallies if tally.file == file)
                if rows != source.declared_rows:
                    cause = f"its header says {source.declared_rows:,} rows, but {rows:,} follow. Is it cut off?"
                    raise InputError(f"{source.name}: {cause}")
        if not any(tally.rows for tally in self.tallies):
            dropped = any(tally.dropped_rows for tally in self.tallies)
            raise InputError(f"{self.name}: {'no row has a label' if dropped else 'there are no rows of data'}")

    def _check_alike(self) -> None:
        first, options = self.sources[0], self.request.options
        for source in self.sources[1:]:
            if source.format != first.format:
                formats = f"{source.name} is {_FORMAT_NAMES[source.format]}, but {first.name} is"
                raise InputError(f"{formats} {_FORMAT_NAMES[first.format]}. All files must have one format")
            if (source.label_type, source.positional, source.hash_bits) != (
                first.label_type,
                first.positional,
                first.hash_bits,
            ):
                raise InputError(f"{source.name} and {first.name} differ in their kind of labels or of feature ids")
            if (source.offset_role is None) != (first.offset_role is None):
                raise InputError(f"only one of {source.name} and {first.name} has offsets or exposures")
        for name in _ONLY_WITH_LABELS if self.request.kind != "labelled" else ():
            if getattr(options, name):
                raise InputError(f"--{name.replace('_', '-')} does not apply to {self.request.kind}")
        for name, formats_of in _OPTIONS_OF.items():
            if getattr(options, name) and first.format not in formats_of:
                flag = name.replace("_", "-")
                raise InputError(f"{first.name} is {_FORMAT_NAMES[first.format]}, to which --{flag} does not apply")
        if self.request.needs_labels and first.label_type is None:
            advice = "Store them as `y` beside the matrix, or give --label-file or --label-column"
            raise InputError(f"{first.name}: training needs labels" + f". {advice}" * (first.format == "npz"))
        if options.label_file and len(self.sources) > 1:
            raise InputError("--label-file goes with one .npz file. Store each file's labels within it, as `y`")

    def _rules(self) -> Rules:
        request, first = self.request, self.sources[0]
        options, model = request.options, request.model
        hash_bits = options.hash_bits or first.hash_bits
        renumber = not hash_bits and any(source.renumbered for source in self.sources)
        renumber = renumber if options.renumber is None else options.renumber
        if model:
            stored = model.settings.get("hash_bits") or (hash_bits if "labelled" not in model.settings else None)
            if hash_bits not in (None, stored) or (options.renumber and "feature_ids" not in model.tables):
                raise InputError(f"{self.name}: feature ids would be hashed or renumbered otherwise than the model's")
            hash_bits, renumber = stored, "feature_ids" in model.tables
        if first.hash_bits not in (None, hash_bits):
            raise InputError(f"{first.name} was converted with --hash-bits {first.hash_bits}, which cannot be undone")
        widths = sum(map(bool, (hash_bits, renumber, options.n_features and not model)))
        if widths > 1:
            raise InputError("--hash-bits, --renumber and --n-features each set the width. Give only one of them")
        if widths and request.kind != "labelled":
            raise InputError(f"--hash-bits, --renumber and --n-features do not apply to {request.kind}")
        if model and any(table not in model.tables for table in ID_TABLES.get(request.kind, ())):
            raise InputError(f"{self.name}: the model was not fitted on a file, so it has no ids to match")
        fields = self._fields(bool(renumber))
        classes = frozenset(map(str, model.tables.get("label_words", ()) if model else ()))
        may_lack_labels = request.allows_missing_labels and first.format in _TABLES and not options.label_type
        loss = getattr(options, "loss", "")
        return Rules(
            kind=request.kind,
            dtype=options.dtype or ("float32" if all(file.dtype == "float32" for file in self.sources) else "float64"),
            label_type=first.label_type,
            label_type_is_guess=not (options.label_type or model) and first.format in (*_TABLES, "libsvm"),
            hash_bits=hash_bits,
            renumber=renumber,
            forbid_zero=options.index_base == 1,
            fields=fields,
            refuse_missing="roles" in first.tables and (options.missing == "refuse" or not fields),
            drop_unlabelled=bool(options.drop_unlabelled),
            offsets=first.offset_role is not None,
            loss=loss.partition(":")[0] if isinstance(loss, str) and request.kind == "labelled" else "",
            classes=classes if may_lack_labels else None,
        )

    def _fields(self, renumber: bool) -> Fields | None:
        """Return the fields of a table, unless they are its features or a converted file can be taken as it is."""
        options, model, first = self.request.options, self.request.model, self.sources[0]
        if self.request.kind != "labelled" or not all("roles" in source.tables for source in self.sources):
            return None
        alone = first.format == "hdf5" and len(self.sources) == 1 and not (model or options.hash_bits)
        if alone or first.hash_bits or renumber or (options.n_features and not model):
            if "indicators" in first.tables and not alone:
                raise InputError(f"{first.name} has coded columns, to which --renumber and --n-features do not apply")
            first.as_stored = True
            return None
        if model and "roles" not in model.tables and "indicators" in first.tables:
            first.as_stored = True
            return None
        return Fields.of(model.tables if model and "roles" in model.tables else first.tables)


@contextmanager
def open_inputs(patterns: Sequence[str], request: Request, team: Team) -> Iterator[Inputs]:
    """Examine the files, sharing the work among the ranks. Copies of pipes last until the block ends."""
    with ExitStack() as stack:
        names: list[str] = []
        sources: list[Source] = []
        with team.together():
            if team.rank == 0:
                names = [name for pattern in patterns for name in _matches(os.fspath(pattern))]
                while names and not sources:
                    sources = _opened(names.pop(0), request, team, stack)
        names, sources = team.broadcast((names, sources))
        if not sources:
            raise InputError(f"{', '.join(map(str, patterns)) or '--data'}: there are no rows of data")
        request, mine = dataclasses.replace(request, first=sources[0]), []
        with team.together():
            for name in names[slice(*share(len(names), team.rank, team.size))]:
                mine += _opened(name, request, team, stack)
        yield Inputs(sources + [source for listed in team.gather(mine) for source in listed], request)


def _matches(pattern: str) -> list[str]:
    pattern = pattern if os.path.lexists(pattern) else os.path.expanduser(pattern)
    if os.path.lexists(pattern):
        return [pattern]
    if names := sorted(name for name in glob.glob(pattern, recursive=True) if not os.path.isdir(name)):
        return names
    if glob.escape(pattern) != pattern:
        raise InputError(f"{pattern}: no file matches")
    folder, name = os.path.split(pattern)
    nearby = map(os.path.basename, glob.glob(os.path.join(glob.escape(folder), "*")))
    raise InputError(f"{pattern}: no such file.{suggestion(name, nearby)}")


def _opened(name: str, request: Request, team: Team, stack: ExitStack) -> list[Source]:
    """Return the file as a source, or nothing if it holds no rows."""
    try:
        path, mode = name, os.stat(name).st_mode
        if stat.S_ISDIR(mode):
            raise Fault(f"this is a folder. To read all its files, give '{os.path.join(name, '*')}'")
        if not stat.S_ISREG(mode):
            if team.size > 1 or not (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)):
                raise Fault("this is not a regular file. Only a single process can read a pipe")
            path = _copy_of_pipe(name, stack)
        source = _source(path, name, request)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}") from None
    except Fault as fault:
        raise InputError(f"{name}{f', line {fault.line}' if fault.line else ''}: {fault.cause}") from None
    return [source] if source else []


def _copy_of_pipe(name: str, stack: ExitStack) -> str:
    copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="hpcopt-pipe-"))  # noqa: SIM115
    with open(name, "rb") as pipe:
        shutil.copyfileobj(pipe, copy)
    copy.flush()
    return copy.name


def _source(path: str, name: str, request: Request) -> Source | None:
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        magic = file.read(8)
    if magic.startswith(b"PAR1"):
        from hpcopt.datasets.formats.parquet import open_parquet

        return open_parquet(path, name, size, request)
    if magic.startswith(b"PK\x03\x04"):
        from hpcopt.datasets.formats.npz import open_npz as open_binary
    elif magic == b"\x89HDF\r\n\x1a\n":
        from hpcopt.datasets.formats.hdf5 import open_hdf5 as open_binary
    else:
        return open_text(path, name, size, request)
    source = open_binary(path, name, size, request)
    if request.kind != "labelled":
        raise Fault(f"this is {_FORMAT_NAMES[source.format]}, but {request.kind} are read from text such as CSV")
    return source
