"""The data's sparsity beside the condition for linear speed-up of Joulani, György and Szepesvári."""

import math
from typing import TYPE_CHECKING

import numpy as np

from hpcopt.analysis.base import Analysis, table_of
from hpcopt.analysis.drawing import COLOURS, GUIDE, add_legend
from hpcopt.analysis.runs import Run, Sources, Study, studies_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def sparsity(results: Sources) -> list[Analysis]:
    """Return how often the features occur, and p*·τ² for each number of workers τ among the runs."""
    found = [
        (study, [run for run in study.all_runs if "sparsity/frequency" in run.datasets])
        for study in studies_of(results)
    ]
    return [_analysis(study, runs[0]) for study, runs in found if runs]


def _analysis(study: Study, run: Run) -> Analysis:
    places, shares = run.datasets["sparsity/place"], run.datasets["sparsity/frequency"]
    densest, workers = float(shares[0]), sorted({series.workers for series in study.series})
    rows = [
        {
            "workers": count,
            "p_star": densest,
            "p_star_tau_squared": densest * count**2,
            "condition_met": densest * count**2 <= 1,
            "features_too_frequent": np.max(places[shares * count**2 > 1], initial=0),
        }
        for count in workers
    ]
    note = (
        f"The most frequent feature is in a share p* = {densest:.3g} of the rows. Lock-free methods are proved to "
        f"speed up linearly while p*·τ² ≲ 1, so here up to τ ≈ {1 / math.sqrt(densest or 1):.3g}. The overlap τ is "
        "taken to be the number of workers, which is the least it can be. The condition is sufficient, not "
        "necessary. The count of features that break it is read off a sampled curve, and may be a little low."
    )

    def draw(figure: "Figure") -> None:
        left, right = figure.subplots(1, 2)
        left.loglog(places[shares > 0], shares[shares > 0], color=COLOURS[0], marker="o", markevery=[0])
        left.annotate(f"p* = {densest:.3g}", (places[0], densest), (8, 4), textcoords="offset points")
        left.set(xlabel="features, from the most frequent", ylabel="share of rows that hold it")
        left.set_ylim(min(left.get_ylim()[0], densest / 10), None)
        left.set_ylim(None, densest * (densest / left.get_ylim()[0]) ** 0.12)
        overlaps = np.array([1, 1.5 * max(workers[-1], 1 / math.sqrt(densest or 1), 8)])
        right.loglog(overlaps, densest * overlaps**2, color=COLOURS[0])
        (used,) = right.plot(workers, densest * np.square(workers), "s", color=COLOURS[1])
        limit = right.axhline(1, **GUIDE)
        right.set(xlabel=f"{'simulated ' if study.simulated else ''}workers τ", ylabel="p*·τ²")
        add_legend(figure, [(used, "these runs"), (limit, "linear speed-up is proved up to about here")])

    tables = table_of(rows, study.simulated), table_of([{"place": places, "share": shares}], study.simulated)
    return Analysis(study.file_name("sparsity"), "Sparsity", study.problem, study.simulated, note, *tables, draw)
