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
from benchmarks.search import Probe, best_time, warm_up

_LONGEST_SECONDS = 60.0
# A setting is given up once it takes this many times as long as the best peer so far, or as hpcopt.
_BEHIND_BEST, _BEHIND_HPCOPT = 1.15, 3.0
_LARGE_ENTRIES = 10**7


def measure(case: Case, contenders: set[tuple[str, str]]) -> dict[str, Any]:
    """`contenders` gathers the settings that kept up on small sets. Large sets try those, and each peer's first."""

    def ours(X: Any, y: Any, budget: float) -> Any:
        return hpcopt.solve(X, y, tol=case.tol, **case.options).coef

    auto = Rival("hpcopt", "auto", ours, budget="fixed")
    own = best_time(case, auto, _LONGEST_SECONDS)
    assert own is not None, "hpcopt did not reach the accuracy"
    ceiling = min(max((_BEHIND_HPCOPT + (case.kind == "logistic")) * own.seconds, 0.5), _LONGEST_SECONDS)
    finished: list[tuple[Probe, Rival]] = []
    tried: set[str] = set()
    for rival in rivals(case):
        if case.X.nnz > _LARGE_ENTRIES and rival.peer in tried and rival[:2] not in contenders:
            continue
        tried.add(rival.peer)
        if rival.peer == "skglm" or rival.setting in ("-s 7", "-s 6", "-s 3", "-s 12"):
            warm_up(case, rival)  # these compile with numba and start no threads, so children may inherit them
        # On the headline's small sets every peer gets a figure.
        every_peer = case.kind == "logistic" and case.X.nnz < _LARGE_ENTRIES
        ahead = [probe.seconds for probe, other in finished if other.peer == rival.peer or not every_peer]
        if found := best_time(case, rival, min([ceiling, *(_BEHIND_BEST * seconds + 0.05 for seconds in ahead)])):
            finished.append((found, rival))
    fastest_first = sorted(finished, key=lambda pair: pair[0].seconds)
    peers = {rival.peer: (probe.seconds, rival.setting) for probe, rival in reversed(fastest_first)}
    rounds: list[tuple[float, float]] = []
    if finished:
        probe, rival = fastest_first[0]
        contenders |= {
            other[:2] for found, other in finished if found.seconds < 1.3 * probe.seconds and case.data != "a9a"
        }
        fixed = rival._replace(fit=lambda X, y, _: rival.fit(X, y, probe.budget), budget="fixed")
        # A peer that races can miss the accuracy at the same budget. Then the search's times stand.
        rounds = in_turn(case, auto, fixed, 5 if probe.seconds < 1.5 else 3) or [(own.seconds, probe.seconds)]
    return {
        "kind": case.kind,
        "data": case.data,
        "seconds": statistics.median(ours for ours, _ in rounds) if rounds else own.seconds,
        "rounds": rounds,
        "solver": case.solver,
        "ceiling": ceiling,
        "peers": peers,
    }


def in_turn(case: Case, ours: Rival, theirs: Rival, rounds: int) -> list[tuple[float, float]]:
    """Time the two one after the other, so that a drift in the machine's speed reaches both."""
    pairs = [[best_time(case, rival, _LONGEST_SECONDS) for rival in (ours, theirs)] for _ in range(rounds)]
    return [(first.seconds, second.seconds) for first, second in pairs if first and second]


def leads(row: dict[str, Any]) -> list[float]:
    """Return the best peer's time over hpcopt's in each round. Where no peer finished, return a lower bound."""
    return [theirs / ours for ours, theirs in row["rounds"]] or [row["ceiling"] / row["seconds"]]


def lead(row: dict[str, Any]) -> float:
    return statistics.median(leads(row))


def as_line(row: dict[str, Any]) -> str:
    ours = f"| {row['kind']} | {row['data']} | {row['seconds']:.3g} | {row['solver']}"
    if not row["peers"]:
        return f"{ours} | none finished | > {lead(row):.2f} | |"
    ranked = sorted(row["peers"].items(), key=lambda item: item[1][0])
    searched = ", ".join(f"{peer} {seconds:.3g}" for peer, (seconds, _) in ranked)
    spread = f"{lead(row):.2f} ({min(leads(row)):.1f} to {max(leads(row)):.1f})"
    return f"{ours} | {ranked[0][0]}, {ranked[0][1][1]} | {spread} | {searched} |"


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
    print("| case | data | hpcopt, s | by | fastest peer | lead | peers in the search, s |\n" + "|---" * 7 + "|")
    arguments.out.mkdir(parents=True, exist_ok=True)
    rows = []
    for kind in arguments.kinds:
        contenders: set[tuple[str, str]] = set()
        for name in available(MULTICLASS if kind == "multinomial" else BINARY):
            if name in arguments.sets:
                case = Case(name, kind)
                rows.append(measure(case, contenders))
                print(as_line(rows[-1]), flush=True)
                (arguments.out / "peers.json").write_text(json.dumps(rows, indent=1))
    print("\n| case | lead, geometric mean | least |\n|---|---|---|")
    for kind in dict.fromkeys(row["kind"] for row in rows):
        by_set = [lead(row) for row in rows if row["kind"] == kind]
        print(f"| {kind} | {statistics.geometric_mean(by_set):.2f} | {min(by_set):.2f} |")
    draw(rows, arguments.out / "peers.png")


if __name__ == "__main__":
    main()
