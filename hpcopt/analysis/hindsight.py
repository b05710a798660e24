"""Regret against the best fixed point in hindsight, its rate of growth, and the theorem's bound."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcopt.analysis.base import Analysis, pages, table_of
from hpcopt.analysis.drawing import GUIDE, MOST_LINES, add_legend, line_style, plot_band
from hpcopt.analysis.measures import Band, band_of
from hpcopt.analysis.progress import REPEATS_NOTE
from hpcopt.analysis.runs import Run, Series, Sources, Study, studies_of
from hpcopt.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTE = (
    "Regret is what the iterates paid, less what the best fixed point pays on the same rounds. That point is solved "
    "for, and the true regret is higher by at most the comparator gap. The exponent is the slope of log regret on log "
    "rounds over the last decade of rounds: 0.5 means √T. A bound on expected regret need not hold for every run."
)


def regret(results: Sources) -> list[Analysis]:
    """Return regret against rounds for the runs that recorded it."""
    analyses = []
    for study in studies_of(results):
        recorded = [
            Series([run for run in one.runs if _curve(run, "regret")[0].size], one.label) for one in study.series
        ]
        for name, series in pages(study.file_name("regret"), [one for one in recorded if one.runs], MOST_LINES):
            analyses.append(_analysis(name, study, series))
    return analyses


def fitted_exponent(rounds: Array, regrets: Array) -> float:
    """Return a in regret ≈ c·rounds^a over the last decade, or at least three records; NaN unless all are positive."""
    first = max(min(int(np.searchsorted(rounds, rounds[-1] / 10)), rounds.size - 3), 0)
    x, y = rounds[first:], regrets[first:]
    return float(np.polyfit(np.log(x), np.log(y), 1)[0]) if x[-1] > x[0] and y.min() > 0 else math.nan


def _curve(run: Run, column: str) -> tuple[Array, Array]:
    if "rounds" not in run.trace or column not in run.trace:
        return np.empty(0), np.empty(0)
    known = (run.trace.rounds > 0) & np.isfinite(run.trace[column])
    return run.trace.rounds[known], run.trace[column][known]


def _median_at(runs: Sequence[Run], column: str, rounds: Array) -> Array:
    curves = [curve for run in runs if (curve := _curve(run, column))[0].size]
    if not curves:
        return np.full(rounds.size, np.nan)
    band = band_of(curves)
    return np.interp(rounds, band.x, band.median, left=np.nan, right=np.nan)


def _row(series: Series, band: Band, bound: Array) -> dict[str, Any]:
    exponents = [value for run in series.runs if not math.isnan(value := fitted_exponent(*_curve(run, "regret")))]
    settings = series.runs[0].attributes.get("solver_settings") or {}
    exceeded = any(np.any(run.trace.regret > run.trace.get("regret_bound", np.inf)) for run in series.runs)
    bounded = np.isfinite(bound).any()
    return {
        "series": series.label,
        "runs": len(series.runs),
        "rounds": round(band.x[-1]),
        "regret": band.median[-1],
        "regret_low": band.low[-1],
        "regret_high": band.high[-1],
        "comparator_gap": _median_at(series.runs, "comparator_gap", band.x)[-1],
        "exponent": np.median(exponents or math.nan),
        "exponent_low": min(exponents, default=math.nan),
        "exponent_high": max(exponents, default=math.nan),
        "bound": bound[-1],
        "theorem": str(settings.get("regret_theorem") or "") if bounded else "none applies",
        "within_bound": ("no" if exceeded else "yes") if bounded else "",
    }


def _analysis(name: str, study: Study, all_series: Sequence[Series]) -> Analysis:
    bands = [band_of([_curve(run, "regret") for run in series.runs]) for series in all_series]
    bounds = [_median_at(series.runs, "regret_bound", band.x) for series, band in zip(all_series, bands, strict=True)]
    rows = list(map(_row, all_series, bands, bounds))
    points = (
        {"series": series.label, **band._asdict(), "bound": bound}
        for series, band, bound in zip(all_series, bands, bounds, strict=True)
    )

    def draw(figure: "Figure") -> None:
        total, mean = figure.subplots(1, 2, sharex=True)
        entries = []
        for number, (row, band, bound) in enumerate(zip(rows, bands, bounds, strict=True)):
            for axes, divisor in ((total, 1.0), (mean, band.x)):
                line = plot_band(axes, number, [band.x, *(values / divisor for values in band[1:])])
                hollow = {"linestyle": GUIDE["linestyle"], "markerfacecolor": "white", "markevery": [-1]}
                axes.plot(band.x, bound / divisor, **line_style(number) | hollow)
            fit = "" if math.isnan(row["exponent"]) else f" (exponent {row['exponent']:.2f})"
            entries.append((line, row["series"] + fit))
        regrets, rounds = (np.concatenate([getattr(band, part) for band in bands]) for part in ("low", "x"))
        for axes, label, values in ((total, "regret", regrets), (mean, "regret a round", regrets / rounds)):
            axes.set(xscale="log", xlabel="rounds", ylabel=label)
            if values.min() > 0:
                axes.set_yscale("log")
            else:
                axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(np.abs(values).max() / 30 or 1)))
        if any(np.isfinite(bound).any() for bound in bounds):
            entries.append((total.plot([], [], marker="o", markerfacecolor="white", **GUIDE)[0], "theorem's bound"))
        add_legend(figure, entries)

    tables = table_of(rows, study.simulated), table_of(points, study.simulated)
    return Analysis(name, "Regret", study.problem, study.simulated, f"{_NOTE} {REPEATS_NOTE}", *tables, draw)
