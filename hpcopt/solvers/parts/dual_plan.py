"""How dual ascent's rows step: in what order, how far, and by which compiled rule."""

import numpy as np

from hpcopt.arrays import Array
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.mixing import LONGEST_RUN
from hpcopt.problems.penalty import Penalty
from hpcopt.solvers.engine import Engine, Sharing
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.combining import undoing
from hpcopt.solvers.parts.dual_batch import harmless_batch
from hpcopt.solvers.parts.dual_dense import DenseRule
from hpcopt.solvers.parts.dual_runs import RunRule
from hpcopt.solvers.parts.dual_step import DualRule, new_scratch
from hpcopt.solvers.parts.dual_tuning import fill_stiffness, gain_of_threads, is_crowded, relaxation
from hpcopt.solvers.parts.lagging import Lagging
from hpcopt.solvers.parts.row_solver import Runs

AnyDualRule = DualRule | DenseRule | RunRule

# Runs of long rows are a sixth slower if they take turns row by row. Others would pay for longer turns in epochs.
_TURN, _LONG_ROW, _ROWS_FOR_TURNS = 4, 24, 2048
_MANY_ROWS = 1 << 16  # among so many rows, longer runs cost no epochs, and memory streams better


def runs_of(problem: LinearProblem, rows: int, usual: Runs, lagging: bool, centred: bool) -> Runs:
    """Rows that always come together slow the method only through features that they move at once."""
    if lagging:
        return Runs(LONGEST_RUN, woven=1)
    long_rows, coupled = problem.design.entries > _LONG_ROW * problem.design.n, is_crowded(problem) or centred
    turn = _TURN if long_rows and rows >= _ROWS_FOR_TURNS and not coupled else 1
    return Runs(LONGEST_RUN / turn if rows >= _MANY_ROWS else usual.longest, turn=turn)


class StepPlan:
    """Its `rule` follows the last call of `plain` or `lagging`. They take the problem that the steps see."""

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        self._design, self._engine, self._options = problem.design, engine, options
        design, plain = problem.design, problem.classes == 1 and problem.penalty.smooth
        self._dense = plain and design.dense is not None and design.buffering.hot == design.d
        self.stiffness = np.empty(design.rows.targets.size)
        self._gain, self._frozen, self._batch, self._in_runs = 1.0, np.empty((0, problem.classes)), 1, False

    def plain(self, eased: LinearProblem, wary: bool) -> Sharing:
        """A `wary` thread overstates its changes by the full number of threads."""
        threads = self._engine.thread_level
        self._gain = float(threads.workers) if wary else gain_of_threads(eased, threads.workers)
        self._set_lengths(eased, self._design.norms, np.multiply((self._gain, 1.0), relaxation(eased)), self._gain)
        return Sharing(undoing(self._gain, threads, eased.classes))

    def lagging(self, eased: LinearProblem, merge: Lagging, norms: Array, factors: Array) -> Sharing:
        self._gain, self._frozen = 1.0, merge.frozen
        self._set_lengths(eased, norms, factors, 0.0)
        self._in_runs = self.stiffness.size >= _MANY_ROWS and self._design.layout.spread.mixed and self._batch > 1
        return Sharing(ranks=merge)

    def rule(
        self, eased: LinearProblem, shrinkage: Penalty, slopes: Array, last_margins: Array, repeats: bool
    ) -> AnyDualRule:
        """With `repeats`, a sweep takes some rows several times."""
        steps = DualRule(
            (eased.loss.loop if eased.classes == 1 else eased.loss.compiled)("ascend"),
            eased.loss.loop("evaluate"),
            shrinkage,
            self._design.first_penalised,
            self._gain,
            self._frozen,
            self._scale(eased),
            slopes,
            self.stiffness,
            last_margins.reshape(-1),
            eased.penalty.smooth,
            self._options.out is not None,
            repeats and self._design.team.threads > 1,
            self._batch,
            new_scratch(self._design.team.threads),
        )
        if self._dense:
            return DenseRule(steps)
        if self._in_runs and not repeats and self._options.sampling != "replacement":
            return RunRule(steps._replace(batch=1 << (self._batch.bit_length() - 1)))
        return steps

    def _set_lengths(self, eased: LinearProblem, norms: Array, factors: Array, hot_gain: float) -> None:
        fill_stiffness(norms, factors * self._scale(eased), self._design.rows.weights, self.stiffness)
        if not self._dense:
            ranks = self._engine.rank_level.workers
            self._batch = harmless_batch(eased, self.stiffness, hot_gain, ranks, self._options.seed)

    def _scale(self, eased: LinearProblem) -> float:
        return 1 / (eased.penalty.l2 * self._design.n)
