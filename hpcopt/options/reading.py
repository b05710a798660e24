"""Options that say how to read data files."""

from dataclasses import dataclass

from hpcopt.options.declare import option, precision


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    dtype: str | None = option(None, precision, "float32 halves the memory for values (default: the input's)")
