"""Find a solver's smallest sufficient budget and its time, in a child process that can be stopped."""

import math
import multiprocessing
import os
import time
import warnings
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np

from benchmarks.cases import Case
from benchmarks.rivals import Rival

# Budgets: the first guess, the finest step, and the range.
_SCALES = {"iterations": (6.0, 1.0, 1.0, 1e5), "digits": (2.0, 0.25, -1.0, 12.0), "fixed": (1.0, 1.0, 1.0, 1.0)}
_MOST_PROBES = 7


class Probe(NamedTuple):
    budget: float
    seconds: float
    suboptimality: float


def best_time(case: Case, rival: Rival, limit: float) -> Probe | None:
    """Return the fastest run that reaches the case's accuracy, or None if none does within `limit` seconds."""
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=_serve, args=(case, rival, theirs))
    child.start()
    theirs.close()

    def probe(budget: float) -> Probe | None:
        ours.send(budget)
        return Probe(budget, ours.recv(), ours.recv()) if ours.poll(limit) else None

    try:
        ours.recv()
        probes: list[Probe] = []
        budget: float | None = _SCALES[rival.budget][0]
        while budget is not None and len(probes) < _MOST_PROBES and (latest := probe(budget)):
            probes.append(latest)
            budget = _next_budget(probes, rival.budget, case.accuracy, limit)
        reached = [one for one in probes if one.suboptimality <= case.accuracy]
        if reached and (budget is None or len(probes) == _MOST_PROBES):
            fastest = min(reached, key=lambda one: one.seconds)
            for _ in range(3 if fastest.seconds < 0.5 else int(rival.budget == "fixed" and fastest.seconds < 2)):
                if not (again := probe(fastest.budget)):
                    break
                reached += [again] * (again.suboptimality <= case.accuracy)
        return min(reached, key=lambda one: one.seconds, default=None)
    except EOFError:
        print(f"  {rival.peer} ({rival.setting}) crashed", flush=True)
        return None
    finally:
        child.kill()
        child.join()


def warm_up(case: Case, rival: Rival) -> None:
    """Fit a small corner of the data, so that no library pays for compiling or for starting its threads."""
    rows = np.linspace(0, case.n - 1, 300).astype(int)
    X = case.X[rows]
    X = X[:, np.unique(X.indices)[:2000]].astype(rival.dtype)
    X.sort_indices()
    rival.fit(X, case.y[rows], 2.0)


def _next_budget(probes: list[Probe], scale: str, accuracy: float, limit: float) -> float | None:
    """Follow the line through the two probes nearest the accuracy, in log suboptimality."""
    _, step, least, most = _SCALES[scale]
    enough = min((one.budget for one in probes if one.suboptimality <= accuracy), default=most + step)
    short = max((one.budget for one in probes if one.budget < enough), default=least - step)
    if enough - short <= max(step, 0.08 * enough * (scale == "iterations" and enough <= most)):
        return None

    def excess(one: Probe) -> float:
        return (
            math.log(min(max(one.suboptimality, 1e-12), 1e3) / accuracy)
            if one.suboptimality == one.suboptimality
            else 20.0
        )

    # Before any budget, the suboptimality is about 1.
    near, other = [*sorted(probes, key=lambda one: abs(excess(one))), Probe(least - step, 0.0, 1.0)][:2]
    slope = (excess(near) - excess(other)) / (near.budget - other.budget)
    farthest = 8 * short if scale == "iterations" else short + 2
    guess = near.budget - excess(near) / slope if slope < 0 else math.inf
    if enough > most:
        last = probes[-1]
        if scale == "iterations" and len(probes) > 1:
            pace = (last.seconds - probes[0].seconds) / (last.budget - probes[0].budget)
            if last.seconds + pace * (min(guess, 100 * last.budget) - last.budget) > 1.5 * limit:
                return None
        if last.seconds > limit / 1.5 and excess(last) > math.log(30):
            return None
        guess = min(guess, farthest)
    elif not short <= guess <= enough:
        guess = (short + enough) / 2
    return min(max(math.ceil(guess / step) * step, short + step), enough - step)


def _serve(case: Case, rival: Rival, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    X = case.X.astype(rival.dtype, copy=False)
    warm_up(case, rival)
    pipe.send("ready")
    while True:
        budget = pipe.recv()
        began = time.perf_counter()
        coef = rival.fit(X, case.y, budget)
        pipe.send(time.perf_counter() - began)
        pipe.send(case.suboptimality(coef))
