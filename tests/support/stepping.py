"""Reach inside a solver, to compare its steps with a plain NumPy version."""

from unittest.mock import patch

import numpy as np
import scipy.sparse

from hpcopt.datasets.memory import shard_of
from hpcopt.driver.spreading import spread_problem
from hpcopt.options.declare import build
from hpcopt.runtime.engines import live_engine
from hpcopt.solvers.catalog import check_solver, find_solver
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.catalyst import Catalyst
from hpcopt.team import Team

# Decorates a test of dual ascent's own passes, which tall data would otherwise accelerate.
plain_dual_ascent = patch.object(Catalyst, "is_worthwhile", lambda _: False)


def started_solver(X, y, team=None, sample_weight=None, offset=None, **given):
    """Return a solver at its start. `solver.order_of(epoch)` is the order of a stochastic one's rows."""
    team, options = team or Team(), build(Options, given)
    check_solver(options, team.size)
    problem = spread_problem(shard_of(X, y, sample_weight, team, offset), options, team)
    solver = find_solver(options.solver).load()(problem, live_engine(problem.design, options), options)
    solver.start(None)
    return solver


def advance_to(solver, epochs):
    while solver.epochs < epochs - 1e-9 and not solver.finished:
        solver.advance(epochs)
    return solver.weights()


def dense_rows(solver):
    """Return this rank's matrix in the solver's own numbering, the intercept's column included, and its targets."""
    rows = solver.design.rows
    parts = (rows.values, rows.indices.astype(np.int64), rows.bounds[::2].astype(np.int64))
    return scipy.sparse.csr_matrix(parts, (rows.targets.size, solver.design.d)).toarray(), rows.targets


def slope(loss, y, margin):
    """Return the loss's derivative at one row's margins, a vector with one entry a class."""
    if loss == "multinomial":
        return np.exp(margin - np.logaddexp.reduce(margin)) - (np.arange(margin.size) == y)
    formulas = {
        "logistic": lambda: -y / (1 + np.exp(y * margin)),
        "hinge": lambda: -y * (y * margin < 1),
        "squared-hinge": lambda: -2 * y * np.maximum(0, 1 - y * margin),
        "squared": lambda: margin - y,
        "huber": lambda: np.clip(margin - y, -1, 1),
        "portfolio": lambda: -1 / margin,
    }
    return formulas[loss]()


def soft_threshold(values, amount):
    return np.sign(values) * np.maximum(np.abs(values) - amount, 0)
