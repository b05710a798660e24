"""Advance a solver, record its progress, and decide when it is done."""

import bisect
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from hpcopt.arrays import Array
from hpcopt.driver.causes import LEAST_PATIENCE, Cause, cause_of_stall, exact_fit
from hpcopt.driver.reporter import Reporter, Silence
from hpcopt.driver.schedule import next_record
from hpcopt.errors import InputError
from hpcopt.kernels.clock import working_time
from hpcopt.problems.base import Certificate, Problem, Rounding
from hpcopt.problems.duality import dual_bound
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.storing import storable
from hpcopt.solvers.auto import Stage, plan_stages
from hpcopt.solvers.base import Solver
from hpcopt.solvers.catalog import find_solver
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.batch_solver import BatchSolver

# An objective this many times its start is not coming back; and a run that ends this far above it has failed.
_HOPELESS, _FAILED = 1e12, 100.0
_EPOCHS_WITHOUT_OPTIMUM = 300
_STALLED = 0.9  # of the gap
_NEARLY = 100.0  # targets; with the estimated gap below this, the objective has all but settled


class Stopwatch:
    """Seconds of work: compilation is left out."""

    def __init__(self) -> None:
        self.offset = -working_time()

    def seconds(self) -> float:
        return working_time() + self.offset

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = self.seconds()
        yield
        self.offset -= self.seconds() - began


class Observer(Protocol):
    """Adds to each record, off the run's clock."""

    def columns(self, solver: Any) -> dict[str, float]: ...


class Descent:
    """Runs the stages of a plan in turn: one for a named solver, and for `auto` fallbacks after its first choice.

    Every rank calls every method, and takes the same decisions.
    """

    # With the trace and the solver's own state, these are all that a checkpoint needs.
    STATE = ("earlier_epochs", "earlier_bytes", "due", "lower_bound", "estimate_factor", "stage_records", "solvers_run")

    solver: Solver[Any]
    weights: Array  # of the last record

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        options: Options,
        reporter: Reporter,
        watch: Stopwatch | None = None,
        stages: list[Stage] | None = None,
    ) -> None:
        self.problem, self.engine, self.reporter = problem, engine, reporter
        self.watch = watch or Stopwatch()
        self.stages: list[Stage] = stages or plan_stages(problem, engine, options)
        spec = find_solver(self.stages[0].solver, options.problem)
        unlimited = options.max_seconds is not None and spec.max_epochs > 1
        self.max_epochs = (
            (math.inf if unlimited else spec.max_epochs) if options.max_epochs is None else options.max_epochs
        )
        self.regret = spec.regret == "default" if options.regret is None else options.regret
        self.options = options if options.regret is self.regret else dataclasses.replace(options, regret=self.regret)
        self.trace: list[dict[str, float]] = []
        self.status, self.reason = "running", ""
        self.earlier_epochs = self.earlier_bytes = self.due = 0.0
        self.lower_bound, self.estimate_factor = -math.inf, 1.0
        self.stage_records: list[list[float]] = []  # the current solver's scheduled (epochs, objective, bound, gap)
        self.solvers_run: list[str] = []
        self.observers: list[Observer] = []
        self._seeks_optimum = options.tol > 0 and spec.max_epochs > 1 and not self.regret
        self._rounding = Rounding(math.nan)  # of the last record

    @property
    def epochs(self) -> float:
        return self.earlier_epochs + self.solver.epochs

    def create_solver(self) -> None:
        name = self.stages[0].solver
        self.solver = find_solver(name, self.options.problem).load()(self.problem, self.engine, self.options)
        self.solver.picked_by_auto = self.options.solver == "auto"

    def begin(self, weights: Array | None) -> None:
        """Start the first of the remaining stages."""
        stage = self.stages[0]
        if stage.why:
            self.reporter.notice(f"solver auto picked {stage.solver}: {stage.why}")
        self.solvers_run.append(stage.solver)
        self.stage_records, self.estimate_factor = [], 1.0
        self.create_solver()
        self.solver.start(self.problem.head_start() if weights is None else weights)
        self.engine.account(self.epochs)
        self._record_on_schedule()
        self.check_budget()

    def step(self) -> None:
        """Do one piece of work, and record if that is due."""
        solver, before = self.solver, self.solver.epochs
        solver.advance(min(self.due, self.max_epochs, self._expected_end()) - self.earlier_epochs)
        self.watch.offset -= solver.seconds_observing
        solver.seconds_observing = 0.0
        self.engine.account(self.epochs)
        stuck = solver.finished and (self.options.tol > 0 or solver.epochs == before)
        estimate = solver.estimated_gap()
        estimate = None if estimate is None else self.problem.design.team.agreed(estimate)
        if estimate is not None and estimate <= _NEARLY * self._target():
            self._allow_for_fall()
        promising = estimate is not None and estimate * self.estimate_factor <= self._target()
        if self.epochs >= self.due - 1e-9 or stuck or (promising and self.options.tol > 0):
            self._record_on_schedule()
            if solver is self.solver and self.status == "running":
                self._check_headway(stuck, estimate)
        self.check_budget()

    def finish(self, before_step: Callable[[], None] = lambda: None) -> None:
        """Step until the end, with no file and no signals."""
        limit = self.options.max_seconds
        while self.status == "running":
            before_step()
            self.step()
            timed = limit is not None and self.status == "running"
            if timed and all(self.problem.design.team.gather(self.watch.seconds() >= (limit or 0.0))):
                self.stop("budget", f"--max-seconds {limit:g} was spent")

    def stop(self, status: str, reason: str) -> None:
        """End here, with a record of the current model. The schedule is left as it is, for a resumed run."""
        if self.trace[-1]["epochs"] != self.epochs and self._record() is None:
            status, reason = "diverged", "the objective is no longer finite"
        last = self.trace[-1]
        if status == "budget" and self._converged():
            status, reason = "converged", ""
        elif status == "budget" and last["objective"] > _FAILED * (abs(self.trace[0]["objective"]) + 1):
            status, reason = "diverged", f"the objective rose to {last['objective']:.3g}"
        if status in ("budget", "diverged") and self._seeks_optimum:
            cause = self._cause()
            reason += f": {cause.words}" if cause and cause.words not in reason else ""
            reason = self.problem.lack_of_optimum(self.weights) or reason
        self.status, self.reason = status, reason

    def _cause(self) -> Cause | None:
        least, last = min(record["objective"] for record in self.trace), self.trace[-1]["objective"]
        had_its_time = self.solver.finished or self.epochs >= LEAST_PATIENCE or self._settled(last)
        return cause_of_stall(self.problem, self.stages[0].solver, least, had_its_time and self._unbounded())

    def _unbounded(self) -> bool:
        return not (self.stage_records and self.stage_records[-1][2] > -math.inf)

    def _converged(self) -> bool:
        objective, gap, tol = self.trace[-1]["objective"], self.trace[-1]["gap"], self.options.tol
        return tol > 0 and (gap <= tol * abs(objective) or objective <= self._rounding.zero)

    def _obstacle(self, objective: float) -> str | None:
        # A model that only just separates the classes is a poor one, so the solver gets a while to widen its margins.
        had_its_time = objective < self.trace[0]["objective"] / 100 or self.epochs >= _EPOCHS_WITHOUT_OPTIMUM
        return (self.problem.lack_of_optimum(self.weights) if had_its_time else None) or self._rounding_in_the_way(
            objective
        )

    def _rounding_in_the_way(self, objective: float, stuck: bool = False) -> str | None:
        """Say so if the solver has come as near as arithmetic can tell, and that is not near enough."""
        stored, error, _ = self._rounding
        floor, left = error + max(stored - objective, 0.0), objective - self.lower_bound
        falling = len(self.trace) > 1 and 0 <= stored < self.trace[-2]["objective"] / 2  # it may yet reach 0
        near = left <= max(2 * error, self._target() / 100, floor / 100) and not falling
        if not (floor > self._target() / 2 and (stuck or near)):
            return None
        if floor > 2 * error:
            cause = "the intercept is too large to be stored more exactly; subtract the offset of the labels or columns"
        elif found := self._cause():
            cause = found.words
        else:
            cause = "the margins have no more digits; centre large columns and labels, as --intercept does"
            cause = (self.lower_bound <= 0 and exact_fit(self.problem)) or cause
        return f"rounding prevents a certificate at --tol {self.options.tol:g}: {cause}"

    def _allow_for_fall(self) -> None:
        """The target is a share of the last record's objective. If that was the start's, it is too high by now."""
        if self.estimate_factor == 1 and len(self.stage_records) == 1 and isinstance(self.problem, LinearProblem):
            if isinstance(solver := self.solver, BatchSolver):
                now = abs(self.problem.objective(solver.x, solver.here))
            else:
                lent = solver.lent_weights()
                now = abs(self.problem.sampled_objective(solver.weights() if lent is None else lent))
            self.estimate_factor = self.problem.design.team.agreed(abs(self.stage_records[0][1]) / now if now else 1.0)

    def _expected_end(self) -> float:
        """Return the epochs at which the gap should be safely below the target, which may spare most of a pass."""
        epochs = self.solver.epochs_until(self._target() / self.estimate_factor)
        sixteenths = math.ceil(16 * epochs) / 16 if epochs < 1 else math.inf
        return self.epochs + self.problem.design.team.agreed(sixteenths)

    def _target(self) -> float:
        return self.options.tol * abs(self.stage_records[-1][1])

    def check_budget(self) -> None:
        if self.status == "running" and self.epochs >= self.max_epochs - 1e-9:
            self.stop("budget", f"--max-epochs {self.max_epochs:g} was spent")

    def _record(self) -> Certificate | None:
        """Add a record, unless the solver has diverged."""
        with np.errstate(all="ignore"):
            weights = self.solver.weights() if (lent := self.solver.lent_weights()) is None else lent
            certificate = self.solver.certify(weights)
        objective = certificate.objective
        if not math.isfinite(objective) or (
            self.trace and objective > _HOPELESS * (abs(self.trace[0]["objective"]) + 1)
        ):
            return None
        if certificate.lower_bound == -math.inf and (self.solver.finished or self._settled(objective)):
            certificate = Certificate(objective, self._patient_bound(weights))
        bound = max(self.lower_bound, certificate.lower_bound)
        negligible = max(min(objective - bound, abs(objective)), self.options.tol * abs(objective)) / 100
        with np.errstate(all="ignore"):
            weights, self._rounding = self._as_stored(weights, objective, negligible)
        objective, error, zero = self._rounding
        gap = max(objective - bound, 0.0) + error if bound > -math.inf else math.nan
        team = self.problem.design.team
        # A rank that waited for another's compiler has counted that wait, so the least time is the true one.
        seconds = self.engine.virtual_seconds
        if seconds is None:
            seconds = float(team.reduce(np.array([self.watch.seconds()]), "min")[0])
        record = {
            "seconds": max(seconds, self.trace[-1]["seconds"] if self.trace else 0.0),
            "epochs": self.epochs,
            "objective": objective,
            "gap": objective + error if objective <= zero else gap,
            "bytes_sent": self.earlier_bytes + float(team.reduce(self.engine.traffic())[0]),
            **self.solver.trace_columns(),
            **self._observed_columns(),
        }
        self.weights = weights  # which frees the last ones before any copy is made
        self.weights = weights.copy() if weights is lent else weights
        self.trace.append(record)
        self.reporter.progress(record, self._done())
        return certificate

    def _patient_bound(self, weights: Array) -> float:
        """Seek the bound that unpenalised weights have denied so far, with work in proportion to the solver's."""
        problem = self.problem
        if not (self._seeks_optimum and isinstance(problem, LinearProblem) and problem.loss.smooth):
            return -math.inf
        with np.errstate(all="ignore"):
            here = problem.evaluate(weights)
            return dual_bound(problem, here.slopes, here.gradient, here, max(1000, int(5 * self.epochs)))

    def _as_stored(self, weights: Array, objective: float, negligible: float) -> tuple[Array, Rounding]:
        """Return the weights to store, which differ in their last digits if that spares the intercept's rounding."""
        problem, rounding = self.problem, self.problem.rounding(weights, objective, negligible)
        harmed = rounding.objective - objective > negligible
        if not (harmed and isinstance(problem, LinearProblem)) or (moved := storable(problem, weights)) is None:
            return weights, rounding
        other = problem.rounding(moved := problem.feasible(moved), objective, 0.0)
        return (moved, other) if other.objective < rounding.objective else (weights, rounding)

    def _record_on_schedule(self) -> None:
        certificate = self._record()
        if certificate is None:
            if not self.trace:
                raise InputError("the objective is not finite at the start: the values or labels are too large")
            if not self._fall_back("diverged"):
                advice = "; try a smaller --step" if self.options.step else ""
                self.status, self.reason = "diverged", f"the objective blew up by epoch {self.epochs:g}{advice}"
            return
        if self.stage_records:
            self.solver.observe(Certificate(*self.stage_records[-1][1:3]), certificate)
        self.lower_bound = max(self.lower_bound, certificate.lower_bound - self._rounding.error)
        gap = self.trace[-1]["gap"]
        self.stage_records = [*self.stage_records[-1:], [self.epochs, *certificate, gap]]
        if self._converged():
            self.status = "converged"
            return
        if self._seeks_optimum and (why := self._obstacle(certificate.objective)):
            self.status, self.reason = "budget", why
            return
        epochs, _, _, gaps = zip(*self.stage_records, strict=True)
        first_regret = (
            max(2.0**-10, 2 * self.engine.rank_level.workers / self.problem.design.n) if self.regret else None
        )
        estimated = self.solver.estimated_gap() is not None
        growth = 2 if self.observers else self.solver.record_growth if self.options.out else None
        due = next_record(epochs, gaps, self._target(), self.options.record_every, first_regret, estimated, growth)
        self.due = self.problem.design.team.agreed(due)

    def _check_headway(self, stuck: bool, estimate: float | None) -> None:
        last = self.trace[-1]
        if estimate is not None and 0 < estimate < math.inf:
            self.estimate_factor = last["gap"] / estimate if self.solver.epochs > 4 else 1.0
        at_rounding = last["gap"] <= 1e-11 * abs(last["objective"])
        if (stuck or self._too_slow()) and not at_rounding and self._fall_back("stalled" if stuck else "is slow here"):
            return
        if stuck:
            rounding = self._rounding_in_the_way(self.stage_records[-1][1], stuck=True) if self._seeks_optimum else None
            self.stop("budget", rounding or "the solver can make no more progress, as rounding hides any further gain")
        elif self._unbounded() and self._settled(last["objective"]):
            self.stop("budget", "the objective has settled, but no bound on the optimum was found")
        elif self._stalled() and not self._fall_back("stalled"):
            self.stop("budget", f"{self.stages[0].solver} has stalled")

    def _settled(self, objective: float) -> bool:
        if self.epochs < 10 or not self.trace:
            return False
        return abs(self._halfway()["objective"] - objective) < self.options.tol * abs(objective)

    def _stalled(self) -> bool:
        """Say whether the last half of the solver's work has gained little, and the data shows that more would too."""
        if not (self._seeks_optimum and self.solver.epochs >= LEAST_PATIENCE):
            return False
        before, now = (np.fmin(one["gap"], abs(one["objective"])) for one in (self._halfway(), self.trace[-1]))
        cause = self._cause() if now > _STALLED * before else None
        return cause is not None and self.solver.epochs >= cause.patience

    def _halfway(self) -> dict[str, float]:
        """Return the record from halfway through the current solver's work."""
        middle = self.earlier_epochs + self.solver.epochs / 2
        return self.trace[max(bisect.bisect_right(self.trace, middle, key=lambda record: record["epochs"]) - 1, 0)]

    def _too_slow(self) -> bool:
        """Say whether the stage has had its patience and, at its recent pace, needs as long again."""
        if self.solver.epochs < self.stages[0].patience:
            return False
        gap, target = self.trace[-1]["gap"], max(self._target(), 1e-11 * abs(self.trace[-1]["objective"]))
        return gap * min(gap / self._halfway()["gap"], 1.0) ** 2 > target

    def _fall_back(self, why: str) -> bool:
        if len(self.stages) == 1:
            return False
        self.reporter.notice(f"{self.stages.pop(0).solver} {why}")
        self.earlier_epochs = self.epochs
        self.begin(self.weights if self.trace[-1]["objective"] < self.trace[0]["objective"] else None)
        return True

    def _observed_columns(self) -> dict[str, float]:
        with self.watch.paused():
            return {name: value for one in self.observers for name, value in one.columns(self.solver).items()}

    def _done(self) -> float:
        """Return how far the run is toward its tolerance or a budget, from 0 to 1."""
        first, last, options = self.trace[0], self.trace[-1], self.options
        parts = [last["epochs"] / max(self.max_epochs, 1e-9), last["seconds"] / (options.max_seconds or math.inf)]
        target = options.tol * abs(last["objective"])
        if 0 < target < first["gap"]:
            parts.append(math.log(first["gap"] / max(last["gap"], target)) / math.log(first["gap"] / target))
        return min(max(parts), 1.0)


def minimise(problem: Problem, engine: Engine, options: Options, weights: Array | None = None) -> Descent:
    """Solve quietly, with no file and no signals, and return the finished descent."""
    descent = Descent(problem, engine, options, Silence())
    descent.begin(weights)
    descent.finish()
    return descent


def trace_datasets(trace: Sequence[dict[str, float]]) -> dict[str, Array]:
    """Return the records as columns. A column that a record lacks is NaN there."""
    names = dict.fromkeys(name for record in trace for name in record)
    return {f"trace/{name}": np.array([record.get(name, math.nan) for record in trace]) for name in names}
