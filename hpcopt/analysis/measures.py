"""Suboptimality, the work that it takes to reach a target, and medians over repeats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcopt.analysis.runs import Run
from hpcopt.arrays import Array
from hpcopt.errors import InputError

_TIGHT_BOUND = 1e-3  # without a target, a lower bound is used if some run has come this near to it
_MOST_POINTS = 400


class Band(NamedTuple):
    x: Array
    median: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Yardstick:
    """Suboptimality is (objective − reference) / scale."""

    reference: float
    scale: float
    target: float
    floor: float  # stands in for zero, which has no logarithm
    name: str
    note: str

    def of(self, run: Run) -> Array:
        return np.maximum((run.trace.objective - self.reference) / self.scale, self.floor)

    def work_to_target(self, run: Run, column: str) -> float:
        """Return the seconds or epochs at the first crossing, interpolated in the logarithm; infinity if none."""
        errors, work = self.of(run), run.trace[column]
        reached = np.flatnonzero(errors <= self.target)
        if reached.size == 0:
            return math.inf
        k = reached[0]
        # A record at the reference itself says nothing about the pace.
        if k == 0 or run.trace.objective[k] <= self.reference:
            return float(work[k])
        share = math.log(errors[k - 1] / self.target) / math.log(errors[k - 1] / errors[k])
        return float(work[k - 1] + share * (work[k] - work[k - 1]))


def yardstick(runs: Sequence[Run], target: float | None, absolute: bool) -> Yardstick:
    """Measure from the best certified lower bound of any run, unless it is too loose to show the target."""
    if target is not None and not 0 < target < math.inf:
        raise InputError(f"the target is {target!r}, but must be a number above 0")
    objectives, gaps = (np.concatenate([run.trace[name] for run in runs]) for name in ("objective", "gap"))
    best = float(objectives.min())
    bound = float(np.max(objectives - gaps, where=np.isfinite(gaps), initial=-math.inf))
    absolute = absolute or best == 0
    scale = 1.0 if absolute else abs(best)
    slack = (best - bound) / scale
    if -1e-9 <= slack <= (target or _TIGHT_BOUND):
        reference = min(bound, best)
        note = f"the best certified lower bound of these runs, {reference:.10g}, so it is never understated"
    else:
        reference, note = best, f"the best objective of these runs, {best:.10g}, "
        if bound == -math.inf:
            note += "since none has a certificate"
        elif slack < 0:
            note += "since their certificates contradict each other: check that they solve one problem"
        else:
            note += f"so it may be understated by up to {slack:.2g}; add a converged run to tighten that"
    name = "suboptimality" if absolute else "relative suboptimality"
    # A record that is the reference would otherwise seem to have fallen to rounding.
    least = float(np.min(objectives[objectives > reference] - reference, initial=scale)) / scale
    chosen = target or _common_target(runs, reference, scale, least)
    origin = "" if target else ", which three quarters of the runs reach"
    note = f"{name.capitalize()} is measured from {note}. The target is {chosen:g}{origin}."
    return Yardstick(reference, scale, chosen, min(least, chosen), name, note)


def spread(values: Sequence[float]) -> tuple[float, float, float]:
    """Return the median, least and largest. Infinite values count, so failures are not dropped."""
    return float(np.median(values)), min(values), max(values)


def band_of(curves: Sequence[tuple[Array, Array]], held: Sequence[bool] = (), log: bool = False) -> Band:
    """Return the median and the range of repeats, as far as half of them go.

    A curve that has ended keeps its last value if it is `held`, and otherwise drops out. With `log` the curves are
    suboptimalities, which are interpolated in the logarithm and stand at their first value until their first record.
    """
    ends = np.sort([x[-1] for x, _ in curves])
    grid = np.unique(np.concatenate([x for x, _ in curves]))
    grid = grid[grid <= ends[len(ends) // 2]]
    if grid.size > _MOST_POINTS:
        places = np.linspace(1, grid.size, _MOST_POINTS // 2), np.geomspace(1, grid.size, _MOST_POINTS // 2)
        grid = grid[np.unique(np.concatenate(places).round().astype(int)) - 1]
    values = np.array(
        [
            np.interp(grid, x, np.log(y) if log else y, left=None if log else np.nan, right=None if keep else np.nan)
            for (x, y), keep in zip(curves, held or [False] * len(curves), strict=True)
        ]
    )
    known = ~np.isnan(values).all(axis=0)
    values = np.exp(values[:, known]) if log else values[:, known]
    if not known.any():
        return Band(*np.empty((4, 0)))
    return Band(grid[known], np.nanmedian(values, axis=0), np.nanmin(values, axis=0), np.nanmax(values, axis=0))


def _common_target(runs: Sequence[Run], reference: float, scale: float, least: float) -> float:
    """Return a round number that three quarters of the runs reach. A converged run counts as at its tolerance."""
    levels = []
    for run in runs:
        promised = run.options.get("tol", 0) * abs(reference) if run.status == "converged" else 0.0
        levels.append(max(run.trace.objective.min() - reference, promised) / scale)
    level = max(float(np.quantile(levels, 0.75, method="higher")), least, 1e-12)
    decade = math.floor(math.log10(level))
    return next(value for digit in (1, 2, 5, 10) if (value := float(f"{digit}e{decade}")) >= level * (1 - 1e-9))
