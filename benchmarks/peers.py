"""Time `hpcopt.solve` beside its peers, from a CSR matrix in memory to a given accuracy. `make bench` runs it."""

import argparse
import json
import statistics
import warnings
from pathlib import Path
from typing import Any

import hpcopt
from benchmarks.cases import BINARY, KINDS, MULTICLASS, Case, available
from benchmarks.rivals import Rival, rivals
from benchmarks.search import best_time, warm_up

_LONGEST_SECONDS = 60.0
# A setting is given up once it takes this many times as long as the best peer so far, or as hpcopt.
_BEHIND_BEST, _BEHIND_HPCOPT = 1.15, 4.0


def measure(case: Case, every_peer: bool) -> dict[str, Any]:
    """With `every_peer`, a setting is measured against its own peer's best, so that each peer gets a figure."""

    def ours(X: Any, y: Any, budget: float) -> Any:
        return hpcopt.solve(X, y, tol=case.tol, **case.options).coef

    solver = hpcopt.solve(case.X, case.y, tol=case.tol, **case.options).solver
    own = best_time(case, Rival("hpcopt", "auto", ours, budget="fixed"), _LONGEST_SECONDS)
    assert own is not None, "hpcopt did not reach the accuracy"
    ceiling = min(max(_BEHIND_HPCOPT * own.seconds, 0.6), _LONGEST_SECONDS)
    peers: dict[str, tuple[float, str]] = {}
    for rival in rivals(case):
        if rival.peer == "skglm" or rival.setting in ("-s 7", "-s 6", "-s 3", "-s 12"):
            warm_up(case, rival)  # these compile with numba and start no threads, so children may inherit them
        rivalling = [seconds for peer, (seconds, _) in peers.items() if peer == rival.peer or not every_peer]
        found = best_time(case, rival, min([ceiling, *(_BEHIND_BEST * seconds + 0.05 for seconds in rivalling)]))
        if found:
            peers[rival.peer] = min(peers.get(rival.peer, (ceiling * 9, "")), (found.seconds, rival.setting))
    return {
        "kind": case.kind,
        "data": case.data,
        "seconds": own.seconds,
        "solver": solver,
        "ceiling": ceiling,
        "peers": peers,
    }


def lead(row: dict[str, Any]) -> float:
    """Return the best peer's time over hpcopt's. Where no peer finished, it is a lower bound."""
    return min((seconds for seconds, _ in row["peers"].values()), default=row["ceiling"]) / row["seconds"]


def as_line(row: dict[str, Any]) -> str:
    ranked = sorted(row["peers"].items(), key=lambda item: item[1][0])
    best = (
        f"{ranked[0][1][0]:.3g} | {ranked[0][0]}, {ranked[0][1][1]}"
        if ranked
        else f"> {row['ceiling']:.3g} | none finished"
    )
    others = ", ".join(f"{peer} {seconds:.3g}" for peer, (seconds, _) in ranked[1:])
    ours = f"{row['kind']} | {row['data']} | {row['seconds']:.3g} | {row['solver']}"
    return f"| {ours} | {best} | {'' if ranked else '> '}{lead(row):.2f} | {others} |"


def draw(rows: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    kinds, names = (list(dict.fromkeys(row[key] for row in rows)) for key in ("kind", "data"))
    colours = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777"]
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, colour, marker in zip(names, colours, "osD^vP*X", strict=False):
        own = [row for row in rows if row["data"] == name]
        axes.scatter(
            [lead(row) for row in own], [kinds.index(row["kind"]) for row in own], c=colour, marker=marker, label=name
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="fastest peer's time / hpcopt's (right of 1: hpcopt is faster)")
    axes.set_xticks([0.5, 1, 2, 3, 5, 10], ["0.5", "1", "2", "3", "5", "10"])
    axes.set_xticks([], minor=True)
    axes.set_yticks(range(len(kinds)), kinds)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    parser.add_argument("--sets", nargs="+", choices=BINARY + MULTICLASS, default=BINARY + MULTICLASS)
    parser.add_argument("--out", type=Path, default=Path("build"), help="folder for peers.json and peers.png")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| case | data | hpcopt, s | by | fastest peer, s | by | lead | other peers, s |\n" + "|---" * 8 + "|")
    rows = []
    for kind in arguments.kinds:
        for name in available(MULTICLASS if kind == "multinomial" else BINARY):
            if name in arguments.sets:
                case = Case(name, kind)
                rows.append(measure(case, every_peer=kind == "logistic" and case.X.nnz < 10**7))
                print(as_line(rows[-1]), flush=True)
    print("\n| case | lead, geometric mean | least |\n|---|---|---|")
    for kind in dict.fromkeys(row["kind"] for row in rows):
        leads = [lead(row) for row in rows if row["kind"] == kind]
        print(f"| {kind} | {statistics.geometric_mean(leads):.2f} | {min(leads):.2f} |")
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "peers.json").write_text(json.dumps(rows, indent=1))
    draw(rows, arguments.out / "peers.png")


if __name__ == "__main__":
    main()
