"""Results whose curves are closed forms, so that every analysis has a known answer."""

import numpy as np

from hpcopt import Result

OPTIMUM = 2.0


def made(rate=1.0, epoch_seconds=1.0, epochs=20, *, ranks=1, threads=1, seed=0, slack=0.0, options=None, **attributes):
    """Relative suboptimality is 10^(−rate·epoch), and each certificate is `slack` below the optimum."""
    steps = np.arange(epochs + 1.0)
    excess = OPTIMUM * 10 ** (-rate * steps)
    solver = attributes.pop("solver", "saga")
    data = {"source": "data.svm", "rows": 1000, "features": 50, "dtype": "float64", "fingerprint": {"matrix": "a"}}
    defaults = {
        "status": "budget",
        "solver": solver,
        "ranks": ranks,
        "threads": threads,
        "simulated": False,
        "data": data | attributes.pop("data", {}),
        "objective": {"problem": "linear", "loss": "logistic", "l2": 0.001},
        "options": {"solver": solver, "seed": seed, "topology": "tree", "tol": 0, **(options or {})},
    }
    trace = {"seconds": steps * epoch_seconds, "epochs": steps, "objective": OPTIMUM + excess, "gap": excess + slack}
    datasets = {f"trace/{name}": column for name, column in trace.items()}
    return Result(defaults | attributes, datasets)


def with_regret(result, exponent, scale=1.0, bound=np.nan):
    rounds = 1000 * result.trace.epochs
    columns = {"rounds": rounds, "regret": scale * rounds**exponent, "regret_bound": bound * np.sqrt(rounds)}
    result.datasets |= {f"trace/{name}": column for name, column in columns.items()}
    result.datasets["trace/comparator_gap"] = 1e-7 * rounds
    result.attributes["solver_settings"] = {"regret_theorem": "Theorem 2"}
    return result


def validated(scores, **grid):
    attributes = {"status": "converged", "solver": "pegasos", "cv": {"method": "tree", "metric": "error"}}
    datasets = {f"cv/grid/{name}": np.array(values) for name, values in grid.items()}
    return Result(attributes, {"cv/scores": np.array(scores), **datasets})
