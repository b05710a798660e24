"""Suboptimality against time and epochs."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcopt.analysis.base import Analysis, pages, table_of
from hpcopt.analysis.drawing import GUIDE, MOST_LINES, add_legend, plot_band
from hpcopt.analysis.measures import Band, Yardstick, band_of, spread, yardstick
from hpcopt.analysis.runs import Series, Sources, Study, studies_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WORK = {"time": "seconds", "epochs": "epochs"}  # each measure of work, and its column in a trace
REPEATS_NOTE = "A line is the median of its repeats, and its band their range."
_UNFINISHED = ("running", "killed", "interrupted", "diverged")


def convergence(results: Sources, target: float | None = None, *, absolute: bool = False) -> list[Analysis]:
    """Return suboptimality against time and epochs, and the work to reach `target`, which is relative by default."""
    return [
        _analysis(name, study, series, yardstick(study.all_runs, target, absolute))
        for study in studies_of(results)
        for name, series in pages(study.file_name("convergence"), study.series, MOST_LINES)
    ]


def work_columns(series: Series, measure: Yardstick) -> dict[str, Any]:
    """Return how many repeats reached the target, and their work to it, which is infinite for those that did not."""
    works = {work: [measure.work_to_target(run, column) for run in series.runs] for work, column in WORK.items()}
    columns: dict[str, Any] = {"runs": len(series.runs), "reached": sum(map(math.isfinite, works["epochs"]))}
    for work, values in works.items():
        columns |= dict(zip((work, f"{work}_low", f"{work}_high"), spread(values), strict=True))
    return columns


def _analysis(name: str, study: Study, all_series: Sequence[Series], measure: Yardstick) -> Analysis:
    bands = {work: [_band(series, column, measure) for series in all_series] for work, column in WORK.items()}
    rows = [
        {
            "series": series.label,
            "target": measure.target,
            **work_columns(series, measure),
            "final_suboptimality": spread([run.objective - measure.reference for run in series.runs])[0]
            / measure.scale,
        }
        for series in all_series
    ]
    points = (
        {"series": series.label, "against": work, **band._asdict()}
        for work in WORK
        for series, band in zip(all_series, bands[work], strict=True)
    )

    def draw(figure: "Figure") -> None:
        panels = figure.subplots(1, 2, sharey=True)
        figure.set_figheight(2.9 if len(all_series) < 10 else 3.6)
        for axes, work in zip(panels, WORK, strict=True):
            ends = [band.x[-1] for band in bands[work] if band.x[-1] > 0]
            logarithmic = bool(ends) and max(ends) > 12 * min(ends)
            shown = [Band(*np.array(band)[:, band.x > 0]) if logarithmic else band for band in bands[work]]
            lines = [plot_band(axes, number, band) for number, band in enumerate(shown)]
            target = axes.axhline(measure.target, **GUIDE)
            axes.set(xlabel=study.time_label if work == "time" else "epochs", yscale="log")
            axes.set(**{"xscale": "log"} if logarithmic else {"xlim": (0, None)})
            if not logarithmic:
                axes.locator_params("x", nbins=6, steps=[1, 2, 5, 10])
        panels[0].set(ylabel=measure.name, ylim=_limits(bands["epochs"], measure.target))
        labels = [_legend_label(series, row) for series, row in zip(all_series, rows, strict=True)]
        add_legend(figure, [*zip(lines, labels, strict=True), (target, f"target {measure.target:g}")])

    note = f"{measure.note} {REPEATS_NOTE} The table gives the {study.time_label} and the epochs to the target."
    tables = table_of(rows, study.simulated), table_of(points, study.simulated)
    return Analysis(name, "Convergence", study.problem, study.simulated, note, *tables, draw)


def _band(series: Series, column: str, measure: Yardstick) -> Band:
    curves = [(run.trace[column], measure.of(run)) for run in series.runs]
    return band_of(curves, [run.status == "converged" for run in series.runs], log=True)


def _limits(bands: Sequence[Band], target: float) -> tuple[float, float]:
    """Keep a run that blew up, or one solved to rounding, from flattening the rest."""
    highest = min(max(band.high.max() for band in bands), 30 * max(band.high[0] for band in bands))
    lowest = max(min(band.low.min() for band in bands), target * 1e-3)
    return min(lowest, target) / 2, max(highest, target) * 2


def _legend_label(series: Series, row: dict[str, Any]) -> str:
    count = len(series.runs)
    states = Counter(run.status for run in series.runs if run.status in _UNFINISHED)
    if row["reached"] < count:
        states["missed the target"] = count - row["reached"]
    remarks = [state if number == count else f"{number} of {count} {state}" for state, number in states.items()]
    return series.label + (f" ({', '.join(remarks)})" if remarks else "")
