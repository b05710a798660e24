"""The simulator's arithmetic, against a table for every worker and against real ranks."""

from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest

from hpcopt.datasets.generate import generate_text
from hpcopt.driver.spreading import spread_problem
from hpcopt.kernels.jit import struct
from hpcopt.options.declare import build
from hpcopt.runtime.exchange.sweep import Sweep
from hpcopt.runtime.live import LiveEngine
from hpcopt.runtime.simulation.network import network_of
from hpcopt.runtime.simulation.options import SimulationOptions
from hpcopt.runtime.simulation.replay import Replay, pieces_of
from hpcopt.runtime.simulation.simulator import SimulatedEngine
from hpcopt.runtime.simulation.timetable import Costs, timetable
from hpcopt.solvers.catalog import find_solver
from hpcopt.solvers.parts.combining import by_curvature
from hpcopt.solvers.parts.lagging import Lagging
from hpcopt.team import Team
from tests.support.launch import on_ranks
from tests.support.problems import make_data
from tests.support.stepping import dense_rows, started_solver


@struct
class WholeTableRule(NamedTuple):
    """Least squares, with a step that depends on the whole table and a decay that may change all of it."""

    decay: float

    def run(self, rows, view, order, first, last):
        for i in order[first:last]:
            residual, size = -rows.targets[i], 1.0
            for j in range(len(view.cold)):
                size += view.cold[j, 0] ** 2
            for p in range(rows.bounds[2 * i], rows.bounds[2 * i + 2]):
                residual += rows.values[p] * view.cold[rows.indices[p], 0]
            for p in range(rows.bounds[2 * i], rows.bounds[2 * i + 2]):
                view.cold[rows.indices[p], 0] -= 0.1 * residual * rows.values[p] / size
            for j in range(len(view.cold)):
                view.cold[j, 0] *= self.decay


def with_all_history(A, y, x, order, rows, times, decay, how, cyclic):
    """Keep every version of the record and every piece's change, whole."""
    workers, exchanges, pieces = rows.shape
    runs, seen = np.split(order, np.cumsum(rows)[:-1]), times.seen.reshape(workers, -1)
    applied = (
        np.repeat(np.arange(exchanges), pieces) * (workers if cyclic else 1) + cyclic * np.arange(workers)[:, None] + 1
    )
    changes, versions = np.zeros((*seen.shape, x.size)), [x]
    for version in range(applied.max()):
        for worker, piece in np.argwhere(seen == version):
            w = start = versions[version] + changes[worker, :piece][applied[worker, :piece] > version].sum(axis=0)
            for i in runs[worker * seen.shape[1] + piece]:
                w = decay * (w - 0.1 * (A[i] @ w - y[i]) * A[i] / (1 + w @ w))
            changes[worker, piece] = w - start
        u, leading = how.shrink * changes[applied == version + 1].sum(axis=0), how.basis.shape[1]
        u[:leading] -= how.spread.T @ how.basis @ u[:leading]
        versions.append(versions[-1] + u)
    return versions[-1]


@pytest.mark.parametrize("decay", [1.0, 0.999])
@pytest.mark.parametrize("shape", [{"topology": "cyclic"}, {"graph": "path"}, {"graph": "tree"}])
def test_a_few_tables_do_the_work_of_one_for_each_worker(shape, decay):
    rng = np.random.default_rng(1)
    solver = started_solver(*make_data("squared", 300, 150, 0.03), loss="squared", solver="saga", threads=1)
    options = build(SimulationOptions, {"workers": 9, "message_cost": 2, "slow_workers": 2, **shape})
    network, rows, d = network_of(options), rng.integers(0, 4, (9, 12, 2)), solver.design.d
    how = by_curvature(solver.problem, SimulatedEngine(solver.design, options, network), 50.0).ranks
    how = how._replace(basis=rng.random((2, 10)) / 5, spread=rng.random((2, 10)) / 5)
    times, order, start = (
        timetable(network, Costs(2.0, 0.0, np.zeros(12)), rows, 3),
        rng.integers(300, size=rows.sum()),
        rng.random(d) / 20,
    )
    table = start[:, None].copy()
    replay = Replay(solver.design, network.cyclic)
    replay.sweep(WholeTableRule(decay), table, Sweep(how, 12, 1.0, 3), order, pieces_of(rows, times.seen), 1)
    assert times.delays.max() == 3 and np.abs(table[:, 0] - start).max() > 0.01
    expected = with_all_history(*dense_rows(solver), start, order, rows, times, decay, how, network.cyclic)
    np.testing.assert_allclose(table[:, 0], expected, atol=1e-13)


def same_order(real, simulated, epoch):
    row_ids = np.concatenate(real.design.team.gather(real.design.row_ids[real.order_of(epoch)]))
    return np.argsort(simulated.design.row_ids)[row_ids]


def compare_with_simulation(team):
    """Without delay a real tree's course is fixed, so the simulator must follow it, given the same order of rows."""
    X, y = make_data(rows=210, features=40, density=0.2)
    mine = slice(70 * team.rank, 70 * (team.rank + 1))
    given = {"solver": "saga", "l1": 1e-3, "l2": 1e-3, "intercept": True, "max_delay": 0, "exchanges": 5, "threads": 1}
    real, alone = started_solver(X[mine], y[mine], team, **given), started_solver(X, y, **given)
    options = build(SimulationOptions, {**given, "workers": 3})
    engine = SimulatedEngine(alone.design, options, network_of(options))
    assert engine.rank_level == real.engine.rank_level
    simulated, sharing = type(real)(alone.problem, engine, options), real.sharing()
    simulated.start(None)
    for epoch in range(3):
        order = same_order(real, simulated, epoch)
        engine.sweep(simulated.rule(), simulated.table, sharing, order, 1.0, 1)
        real.advance(epoch + 1)
        np.testing.assert_allclose(simulated.table, real.table, atol=1e-12)
    assert np.count_nonzero(real.iterate) > 10
    real.engine.close()


@patch("hpcopt.solvers.parts.retreat._SAMPLED_ROWS", (3000, 3000))  # all of them, or the two samples would differ
def compare_tails(team, topology, length):
    """The same for dual ascent on a model with a tail, whose traffic the simulator must also count.

    It counts the bytes of short numbers, but does not round to their 21 or 5 bits.
    """
    Lagging.early_bytes, error = (length, length), {8: 1e-9, 4: 2.0**-21, 2: 2.0**-5}[length]
    given = {"solver": "dual-cd", "max_delay": 0, "exchanges": 8, "threads": 1, "topology": topology}
    options = build(SimulationOptions, {**given, "workers": 3})
    spread = spread_problem(generate_text(3000, 12_000, 12, team=team), options, team)
    whole = spread_problem(generate_text(3000, 12_000, 12), options, Team())
    engine, dual_cd = SimulatedEngine(whole.design, options, network_of(options)), find_solver("dual-cd").load()
    real, simulated = dual_cd(spread, LiveEngine(spread.design, options), options), dual_cd(whole, engine, options)
    assert whole.design.layout.head == spread.design.layout.head < 1000
    for epoch in range(2):
        order = same_order(real, simulated, epoch)
        simulated.order_of = lambda _, order=order: order
        real.advance(epoch + 1)
        simulated.advance(epoch + 1)
        np.testing.assert_allclose(whole.model(simulated.table)["coef"], spread.model(real.table)["coef"], atol=error)
    np.testing.assert_allclose(engine.traffic(), team.reduce(real.engine.traffic()), rtol=0.02)
    real.engine.close()


def compare_all(team):
    compare_with_simulation(team)
    for length in (8, 4, 2):
        compare_tails(team, "tree", length)
        compare_tails(team, "cyclic", length)


def test_it_repeats_real_ranks_to_rounding():
    on_ranks(compare_all, ranks=3)
