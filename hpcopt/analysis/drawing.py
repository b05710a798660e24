"""The look of the figures: as wide as a two-column page, and legible without colour."""

import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTH = 7.2  # inches
# Okabe and Ito's colours, without the yellow that is lost on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#E69F00", "#CC79A7", "#56B4E9")
GUIDE: dict[str, Any] = {"color": "#777777", "linewidth": 0.9, "linestyle": (0, (1, 1.5)), "zorder": 1}
_MARKERS = "os^Dv*P<h>"
_DASHES = ("-", (0, (4, 1.5)), (0, (5, 1.2, 1, 1.2)))
MOST_LINES = len(COLOURS) * len(_DASHES)
_STYLE = {
    "font.size": 8.5,
    "axes.titlesize": 8.5,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.use_mathtext": True,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "hatch.linewidth": 0.5,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # publishers refuse type 3
}


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("figures need matplotlib, which the extra `plot` brings: pip install matplotlib") from None


@contextmanager
def house_style() -> Iterator[None]:
    require_matplotlib()
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def drawn(draw: Callable[["Figure"], None], simulated: bool) -> "Figure":
    with house_style():
        from matplotlib.figure import Figure

        figure = Figure((WIDTH, 2.9), layout="constrained")
        draw(figure)
        if simulated:
            figure.suptitle("Simulated", x=0.995, ha="right", fontsize=8.5, fontweight="bold", color="#555555")
    return figure


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "\ufffd" for character in text)


def literal(text: str, width: int = 100) -> str:
    """Return users' text wrapped at its commas, and safe from being read as mathematics."""
    joined = re.sub(r"(?<!,) (?!\()", "\0", printable(text))
    return textwrap.fill(joined, width, break_on_hyphens=False, max_lines=5).replace("\0", " ").replace("$", r"\$")


def line_style(number: int) -> dict[str, Any]:
    """No two of `MOST_LINES` lines share both their marker and their dashes."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _DASHES[number // len(COLOURS) % len(_DASHES)],
    }


def plot_band(axes: "Axes", number: int, band: Sequence[Array], all_markers: bool = False) -> Any:
    """Draw (x, median, low, high) and return the line."""
    x, median, low, high = (np.where(np.isfinite(values), values, np.nan) for values in band)
    style = line_style(number)
    if np.any(high > low):
        axes.fill_between(x, low, high, color=style["color"], alpha=0.16, linewidth=0)
    # Markers are staggered, so that lines which coincide all show.
    few = all_markers or x.size <= 6
    return axes.plot(x, median, markevery=None if few else (0.15 * (0.38 * number % 1), 0.15), **style)[0]


def add_legend(figure: "Figure", entries: Sequence[tuple[Any, str]]) -> None:
    """Put a legend under the panels, and make the figure taller by its height."""
    labels = [literal(label, 100 if len(entries) < 8 else 52) for _, label in entries]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = max(min(int(WIDTH / (0.055 * longest + 0.65)), len(labels), 5), 1)
    heights = np.array_split([0.16 + 0.125 * label.count("\n") for label in labels], columns)
    figure.set_figheight(figure.get_figheight() + max(map(sum, heights)) + 0.1)
    figure.legend([handle for handle, _ in entries], labels, loc="outside lower center", ncols=columns, handlelength=3)


def count_axis(axes: "Axes", counts: Sequence[int]) -> None:
    """Make x a logarithmic axis of workers, with ticks at as many of `counts` as fit."""
    values = sorted(set(counts))
    room = (values[-1] / values[0]) ** (0.045 * (1 + len(str(values[-1]))))
    ticks = values[:1]
    for value in values[1:]:
        if value >= ticks[-1] * room:
            ticks.append(value)
    axes.set_xscale("log")
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.set_xticks([], minor=True)
    margin = max(values[-1] / values[0], 2) ** 0.06
    axes.set_xlim(values[0] / margin, values[-1] * margin)
