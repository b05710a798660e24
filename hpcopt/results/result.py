"""The outcome of a run, in memory. It mirrors the file, whose format is in docs/format.md."""

from collections.abc import Iterator, Mapping
from typing import Any

from hpcopt.arrays import Array


class Trace(Mapping[str, Array]):
    """Columns with one row a record. Read one as `trace["gap"]` or `trace.gap`."""

    def __init__(self, columns: dict[str, Array]) -> None:
        self._columns = columns

    def __getitem__(self, name: str) -> Array:
        return self._columns[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(f"the trace has no column '{name}'")
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


class Result:
    """What `solve` and `load` return.

    `attributes` and `datasets` hold the whole file: its attributes with JSON decoded, and its datasets by path.
    """

    def __init__(self, attributes: dict[str, Any], datasets: dict[str, Array]) -> None:
        self.attributes, self.datasets = attributes, datasets

    def group(self, name: str) -> dict[str, Array]:
        """Return the datasets under /name."""
        prefix = f"{name}/"
        return {path.removeprefix(prefix): array for path, array in self.datasets.items() if path.startswith(prefix)}

    @property
    def coef(self) -> Array:
        """(features,) or (features, classes), in the input's order and units."""
        return self.datasets["model/coef"]

    @property
    def intercept(self) -> Any:
        """A float, or one a class."""
        intercept = self.datasets["model/intercept"]
        return intercept if intercept.ndim else float(intercept)

    @property
    def classes(self) -> Array | None:
        """A classifier's labels, sorted."""
        return self.datasets.get("model/classes")

    @property
    def trace(self) -> Trace:
        return Trace(self.group("trace"))

    @property
    def objective(self) -> float:
        return float(self.datasets["trace/objective"][-1])

    @property
    def gap(self) -> float:
        """An upper bound on objective − optimum, or NaN where the problem has none."""
        return float(self.datasets["trace/gap"][-1])

    @property
    def status(self) -> str:
        """converged, budget, interrupted or diverged; in an unfinished file, running or killed."""
        return str(self.attributes["status"])

    @property
    def solver(self) -> str:
        return str(self.attributes["solver"])

    def __repr__(self) -> str:
        figures = f", objective={self.objective:.10g}, gap={self.gap:.2g}" if "trace/gap" in self.datasets else ""
        return f"Result(status={self.status!r}, solver={self.solver!r}{figures})"
