"""Dual coordinate ascent (Hsieh et al.; Shalev-Shwartz and Zhang), for any objective with an L2 penalty.

Each row has a slope u_i. The state is v = −Σ weight_i·u_i·a_i / (l2·n), and the weights are v thresholded by
l1/l2 and clipped to the bounds. A step maximises the dual over one u_i, a little relaxed. An intercept is
penalised around a moving `parts.centre`.

On several ranks the table lags v, as `parts.lagging` describes, and the centre follows at every exchange.
A lone rank does the same on many threads, and once it is seen to be slow, if a few frequent features are the cause.
A weak penalty is strengthened, as `parts.catalyst` describes. Easy passes end with a `parts.retreat`.
The stiffest rows are visited again, by `parts.repeats`.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.errors import InputError
from hpcopt.kernels.rows import GAP_SEEN
from hpcopt.problems.base import Certificate
from hpcopt.problems.duality import dual_bound, ridge_bound
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.penalty import Penalty, prox
from hpcopt.solvers.base import Names
from hpcopt.solvers.engine import Engine, Sharing
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.catalyst import LAGGING_PASSES, Catalyst
from hpcopt.solvers.parts.centre import follow_intercept
from hpcopt.solvers.parts.dual_plan import AnyDualRule, StepPlan, runs_of
from hpcopt.solvers.parts.dual_tuning import (
    BLOCKED_ENTRIES,
    DualTuning,
    hardness_of,
    is_crowded,
    is_tall,
    threads_need_lag,
)
from hpcopt.solvers.parts.gap_guess import SLOW, GapGuess
from hpcopt.solvers.parts.lagging import gap_of_lag
from hpcopt.solvers.parts.repeats import Repeats
from hpcopt.solvers.parts.retreat import DualState, Retreat
from hpcopt.solvers.parts.row_solver import Runs, StochasticSolver
from hpcopt.solvers.parts.unsettled import Unsettled, sampled_gap
from hpcopt.solvers.spec import Needs

_SHORT_EPOCHS, _SHORT_PASSES = 2.0, 30
_STRAYED = 3.0  # all rows' gap over that which a short pass saw
# The rows' gaps scatter from pass to pass, and at the optimum they are all rounding. A greater rise is overshoot.
_RISE, _RISE_WITH_MOMENTUM, _ROUNDING = 2.0, 20.0, 1e-20
_EASY = 4.0  # above this hardness, passes fall short more than they overshoot
_SLOW_TO_RETREAT = 0.4


class DualCoordinateAscent(StochasticSolver[LinearProblem]):
    feature_state = ("table", "lag", "anchor", "pull", "previous", "marked_table")
    row_state = ("slopes", "last_margins", "marked_slopes", "further_visits")
    _later_numbers: Names = ("lagging", "least_gap", "greatest_gap", "lag_gap", "momentum")
    _later_numbers += ("retreat", "marked_centre", "centre_history")
    other_state = ("centre", "seen_gaps", "short_epochs", "short_passes", *_later_numbers)
    later_state = (*feature_state[1:], "marked_slopes", "further_visits", *_later_numbers)
    record_growth = 4  # a certificate costs two thirds of a pass, and many runs need only five passes

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        if self.independent and self.design.team.threads > 1:
            raise InputError("dual-cd takes --sampling replacement with --threads 1 only: two might step on one row")
        self.table = np.zeros((self.design.d, problem.classes))
        self.slopes = np.zeros((self.design.rows.targets.size, problem.classes))
        self.centre, self.centre_history = np.zeros(problem.classes), np.zeros(problem.classes + 1)
        self.seen_gaps = np.zeros(3)  # the rows' mean gap in the last two whole passes and the current one
        self.last_margins = np.zeros((len(self.slopes), int(problem.loss.name == "hinge")))
        self.short_epochs, self.short_passes = 0.0, 0  # since the last pass over all rows
        self._unsettled = Unsettled(self.design.team)
        self._settling = problem.loss.name == "hinge" and not self.independent
        self._catalyst = catalyst = Catalyst(problem)
        self.pull, self.previous, self.momentum = catalyst.pull, catalyst.previous, catalyst.momentum
        self.lag: Array = np.zeros(self.table.shape)  # v less the table, true where this rank owns the feature
        self.anchor = np.zeros(self.table.shape)  # the weights at which a dense block was formed
        self._must_lag = engine.rank_level.workers > 1 or threads_need_lag(problem, engine.thread_level.workers)
        self.lagging = self._must_lag
        self.least_gap, self.lag_gap, self.greatest_gap = math.inf, 0.0, 0.0
        self._plan = StepPlan(problem, engine, options)
        self._retreat = Retreat(problem, DualState(self.slopes, self.table, self.centre, self.lag), options.seed)
        self.marked_slopes, self.marked_table, self.marked_centre, _ = self._retreat.marks
        self.retreat = self._retreat.state
        self._repeats = Repeats(problem, engine.rank_level.workers, wanted=not (self.independent or options.regret))
        self.further_visits = self._repeats.further

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs()

    @cached_property
    def _eased(self) -> LinearProblem:
        """The problem that the steps see. It is known once the solver has started or resumed."""
        return self._catalyst.eased()

    @cached_property
    def _shrinkage(self) -> Penalty:
        penalty = self._eased.penalty
        return penalty._replace(l1=penalty.l1 / penalty.l2, l2=0.0)

    @property
    def _centred(self) -> int:
        """The rows that are penalised around `centre`: an intercept's, unless acceleration holds it."""
        return 0 if self._catalyst.active else self.design.first_penalised

    @cached_property
    def _easy(self) -> bool:
        return self.problem.loss.smooth and not self._catalyst.active and hardness_of(self.problem) < _EASY

    @property
    def pass_epochs(self) -> float:
        return 1 + self._repeats.share

    @property
    def _between_passes(self) -> bool:
        return self.position == round(self.position)

    @cached_property
    def _tuning(self) -> DualTuning:
        return DualTuning(self._eased, self.engine, self._shrinkage, self.further_visits, self.options.seed)

    def runs(self, rows: int) -> Runs:
        return runs_of(self.problem, rows, super().runs(rows), self.lagging, self._centred > 0)

    def shuffled(self, rows: int, epoch: int) -> Array:
        return self._repeats.woven_into(super().shuffled(rows, epoch), epoch)

    def start(self, weights: Array | None) -> None:
        if self._catalyst.is_wanted_at_once():
            self._accelerate(weights)
        if weights is None:
            return
        # The slopes at a point that is not optimal can give far worse weights, so take the best multiple of them.
        evaluation = self.problem.evaluate(weights)
        shares = (1.0, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03, 0.01, 0.0)
        l2, pull = self._eased.penalty.l2, self.pull if self._catalyst.active else 0.0
        unbalanced = self.problem.variant(penalty=self._eased.penalty._replace(free=0))
        slopes, gradient = evaluation.slopes, evaluation.gradient
        share = max(shares, key=lambda t: dual_bound(unbalanced, t * slopes, t * gradient - l2 * pull))
        self.slopes[:] = share * slopes
        self.table[:] = pull - share / l2 * gradient
        if self._centred:
            self.centre[:] = weights[0]
            self.table[0] += self.centre
        if self.lagging and share > 0.5:
            # The given weights are good along the stiff directions, where these slopes' own are not.
            self.lag[:], self.table[:] = self.table, weights + self._shrinkage.l1 * np.sign(weights)
            self.table[: self.design.first_penalised] = weights[: self.design.first_penalised]
            self.lag -= self.table
        self.epochs += 1
        if self.lagging:
            self._tune_afresh()
            self.resume()

    def _accelerate(self, weights: Array | None) -> None:
        # At a corner, whole passes are too rough for momentum without the short ones.
        if self.problem.loss.smooth or self._settling:
            self._catalyst.start_on(self.engine, weights, self.lagging)

    def _accelerate_from_here(self) -> None:
        """The slopes and the weights stay as they are, and the state takes the scale of the new penalty."""
        centred = self._centred
        self._accelerate(self._used_weights())
        if not self._catalyst.active:
            return
        self.table[:centred] -= self.centre
        self.table *= self._catalyst.share
        self.table += self.pull
        self.lag *= self._catalyst.share
        self._retreat.give_up()
        for name in ("_eased", "_shrinkage", "_easy", "_tuning"):
            vars(self).pop(name, None)
        self._sharing, self.least_gap, self.lag_gap = None, math.inf, 0.0
        if self.lagging:
            self._tune_afresh()

    def idle_state(self) -> Names:
        marks = ("marked_table", "marked_slopes") if self._between_passes or not self._retreat.marked else ()
        visits = () if self._repeats.share else ("further_visits",)
        return marks + visits + (() if self._catalyst.active else ("pull", "previous"))

    def resume(self) -> None:
        if self._between_passes or self.lagging or self._must_lag:  # the mark was not stored, or not its lag
            self._retreat.forget()
        self._retreat.tail_lags = True
        self.lagging = self._must_lag or (self.lagging and self._tuning.dense)
        self._repeats.resume()
        if self.lagging:  # they may have been chosen without lag
            self._repeats.stop()
        unexchanged = self._unexchanged_rows()
        self.table[unexchanged] += self.lag[unexchanged]
        self.lag[unexchanged] = 0
        if self.lagging and self._centred:
            self.lag[0] += self.table[0] - self.centre
            self.table[0] = self.centre

    def _unexchanged_rows(self) -> Array | slice:
        """Lag shrinks only at a feature's exchanges, so these rows must have none."""
        layout = self.design.layout
        if self.engine.rank_level.workers == 1:
            return slice(self.design.buffering.hot * self.lagging, None)
        return layout.by_owner[layout.team.rank][~layout.travels] if layout.by_owner else slice(0)

    def advance(self, until: float) -> None:
        totals = self._short_pass()
        if totals is None and self._between_passes:
            self._begin_pass()
        self.seen_gaps[2] += (self.sweep(until - self.epochs) if totals is None else totals)[GAP_SEEN] / self.design.n
        if math.isnan(self.seen_gaps[2]):  # the next record may be far off, and would only then find it
            self.finished = True
            return
        if self._between_passes:
            slow = self.position > 2 and self.seen_gaps[2] > _SLOW_TO_RETREAT * self.seen_gaps[1]
            if self._retreat.take(self._weights_of, slow) and self.lagging:
                self._sharing = None  # it counted on the retreats
        if self.lagging and self._centred:
            self.centre[:] = self.table[0]
        if not self._between_passes:
            return
        self._review_repeats()
        if self.lagging:
            self._review()
        watched = totals is None and (self.problem.loss.smooth or (self._settling and not self.lagging))
        if watched and self._catalyst.is_wanted_after(self.epochs, self.seen_gaps[2]):
            self._accelerate_from_here()
        if accelerated := self._catalyst.active:
            self._catalyst.measure(self._used_weights(), self.lag if self.lagging else None)
        if totals is None and (self.lagging or (self.engine.workers > 1 and not self.caution)):
            self._guard()
        slow = totals is None and self.seen_gaps[2] > SLOW * self.seen_gaps[1] and self.position > 1
        # On wide data rare features set the pace. The hinge's many short passes would each need all their exchanges.
        worthwhile = is_tall(self.problem) and (not self.last_margins.size or self.design.entries > BLOCKED_ENTRIES)
        if slow and worthwhile and not (accelerated or self.lagging) and self._tuning.dense:
            self.centre_history[:] = 0  # so that the centre moves just to the intercept
            self._follow_intercept()
            self.lagging, self.caution, self.least_gap = True, 0, math.inf
            self._retreat.give_up()
            self._tune_afresh()
            self.resume()
        self.seen_gaps[:] = *self.seen_gaps[1:], 0.0

    def _review_repeats(self) -> None:
        """A row that is repeated between two exchanges overshoots along frozen features, unless they are damped."""
        if self.lagging and (self.caution or self.engine.rank_level.workers == 1):
            self._repeats.stop()
        else:
            exchanges = self.engine.exchanges if self.lagging else None
            self._repeats.review(round(self.position), self.slopes, self._plan.stiffness, exchanges)

    def _begin_pass(self) -> None:
        if self._easy:
            self._retreat.mark(self.lagging)
        self._follow_intercept()
        if self._catalyst.active and self.position:
            self._move_on()

    def _follow_intercept(self) -> None:
        """The weights are far worse until a pass has answered this, so it comes after a certificate."""
        if self._centred and not self.lagging:
            follow_intercept(self.table[0], self.centre, self.centre_history if self._easy else None)

    def _move_on(self) -> None:
        catalyst, weights = self._catalyst, self._used_weights()
        if not self.lagging:
            if self.position % catalyst.passes == 0:
                self.table += catalyst.move(weights, self.seen_gaps[1])
        elif self.position % LAGGING_PASSES == 0 and catalyst.is_due(weights, self.lag):
            # Lagging weights stray from the span of the rows, and y would keep them there. So it follows v.
            hot, sums, owner = self.design.buffering.hot, self.table.copy(), not self.design.team.rank
            sums[:hot] += owner * self.lag[:hot]
            # An intercept is held to y harder than the others. Were that excess to follow v, y would leave the span.
            first = self.design.first_penalised
            sums[:first] -= owner * catalyst.share * self.lag[:first]
            shift = catalyst.move(prox(self._shrinkage, sums, 1.0), self.seen_gaps[1])
            self.lag[:hot] += owner * shift[:hot]
            self.table[hot:] += shift[hot:]
            self.least_gap, self.caution = math.inf, max(self.caution, catalyst.setbacks - 1)

    def _review(self) -> None:
        """After a pass with lag, see whether the curvature is due to be taken again."""
        passes = round(self.position)
        if not self._catalyst.active:  # whose own gap includes the lag
            self.lag_gap = gap_of_lag(self.problem, self.lag, self._retreat.tail_lags)
        due = passes & (passes - 1) == 0 and (self._tuning.dense or passes in (1, 4) or passes > 8)
        if due and self._tuning.has_drifted(self._used_weights()):
            self._tune_afresh()

    def _guard(self) -> None:
        """After a whole pass, see whether the gap is falling."""
        gap, self.greatest_gap = self.seen_gaps[2], max(self.greatest_gap, *self.seen_gaps)
        rise = _RISE_WITH_MOMENTUM if self._catalyst.active else _RISE
        if not gap < rise * self.least_gap and gap > _ROUNDING * self.greatest_gap:
            self.be_more_cautious()
            self.least_gap = math.inf
        self.least_gap = min(self.least_gap, gap)

    def _tune_afresh(self) -> None:
        self._sharing = None
        if self._tuning.dense:
            self.anchor[:] = self._used_weights()

    def _short_pass(self) -> Array | None:
        """For the hinge, pass over the rows that have not settled at a bound, unless it is time to check them all."""
        if not self._settling or self.position < 2 or not self._between_passes:
            return None
        if self.short_epochs >= _SHORT_EPOCHS or self.short_passes >= _SHORT_PASSES or self._has_strayed():
            self.short_epochs, self.short_passes = 0.0, 0
            self._unsettled.forget()
            return None
        design = self.design
        rows = self._unsettled.rows(design.rows.targets, self.slopes, self.last_margins.reshape(-1))
        rows = rows[self.shuffled(rows.size, round(self.position))]
        epochs = float(design.team.reduce(np.array([rows.size]))[0]) / design.n
        self._follow_intercept()
        totals = self.run_rows(rows, 1.0)  # these rows carry all of a pass's changes, so they need all its exchanges
        self.position += 1
        self.epochs += epochs
        self.short_epochs, self.short_passes = self.short_epochs + epochs, self.short_passes + 1
        return totals

    def _has_strayed(self) -> bool:
        """Lagging weights move on toward their sum in short passes, past rows that were left out and cannot answer."""
        if not (self.lagging and self.short_passes):
            return False
        return sampled_gap(self.design, self._used_weights(), self.slopes) > _STRAYED * self.seen_gaps[1]

    def rule(self) -> AnyDualRule:
        return self._plan.rule(self._eased, self._shrinkage, self.slopes, self.last_margins, self._repeats.share > 0)

    def sharing(self) -> Sharing:
        if not self.lagging:
            # A few stiff features, as in one-hot rows, would ring under less than the full gain.
            lone = self.engine.thread_level.workers == 1
            wary = lone or self.caution > 0 or (is_crowded(self._eased) and self._tuning.dense)
            return self._plan.plain(self._eased, wary)
        weights = self.anchor if self._tuning.dense else self._used_weights() if self.epochs else self.weights()
        merge, norms, factors = self._tuning.tuned(
            weights, self.lag, self._centred, self.caution, self._catalyst.active
        )
        self._retreat.tail_lags = merge.plan_tail(self._easy and not self._retreat.given_up, self._retreat.tail_lags)
        return self._plan.lagging(self._eased, merge, norms, factors)

    def weights(self) -> Array:
        if not self._shrinkage.smooth:
            return self._used_weights()
        # Some systems give no huge pages to memory that is read before it is written.
        return self.table.copy() if self.epochs else np.zeros(self.table.shape)

    def lent_weights(self) -> Array | None:
        return self.table if self.epochs and self._shrinkage.smooth else None

    def _used_weights(self) -> Array:
        return self._weights_of(self.table)

    def _weights_of(self, table: Array) -> Array:
        return table if self._shrinkage.smooth else prox(self._shrinkage, table, 1.0)

    def certify(self, weights: Array) -> Certificate:
        objective, penalty = self.problem.objective(weights), self.problem.penalty
        sums = self.table + self.lag if self.lagging and self.epochs else self.table
        if penalty.smooth and not (penalty.free or penalty.uneven or self._catalyst.active):
            return Certificate(objective, ridge_bound(self.problem, self.slopes, sums if self.epochs else weights))
        if self.epochs:
            correlation = (sums - self.pull if self._catalyst.active else sums) * -self._eased.penalty.l2
        else:
            correlation = np.zeros(self.table.shape)
        return Certificate(objective, dual_bound(self.problem, self.slopes, correlation))

    def estimated_gap(self) -> float:
        return self._guess().gap()

    def epochs_until(self, gap: float) -> float:
        return self._guess().epochs_until(gap)

    def _guess(self) -> GapGuess:
        (earlier, latest, _), accelerated = self.seen_gaps.tolist(), self._catalyst.active
        gaps = earlier, latest, self._retreat.gap, self._catalyst.gap if accelerated else self.lag_gap
        damped = self.lagging and earlier > 0 and self._tuning.dense
        return GapGuess(self.position, *gaps, self.problem.loss.smooth, accelerated, damped)

    def trace_columns(self) -> dict[str, float]:
        return super().trace_columns() if self.options.out is not None else {}

    def report(self) -> dict[str, Any]:
        return {"caution": self.caution, "lagging": bool(self.lagging), "accelerated": self._catalyst.active}
