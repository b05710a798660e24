"""Steepest descent, x ← prox(x − step·∇F(x)), with a fixed step, backtracking or a Wolfe search."""

from hpcopt.errors import InputError
from hpcopt.problems.linear import LinearProblem
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.parts.line_search import Line, wolfe_step
from hpcopt.solvers.parts.proximal_step import ProximalSolver

_FLATNESS = 0.9


class GradientDescent(ProximalSolver):
    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        if self.rule == "wolfe" and not problem.penalty.smooth:
            raise InputError(
                "solver gd takes neither an L1 penalty nor a constraint with --step-rule wolfe. "
                "These rules fit: backtracking, constant"
            )

    def advance(self, until: float) -> None:
        if self.rule == "constant":
            self.take(self.try_step(self.step))
        elif self.rule == "wolfe":
            self.epochs += 1
            line = Line.along(self.problem, self.x, self.here, -self.smooth_gradient(self.x, self.here))
            step = wolfe_step(line, self.grown_step(), _FLATNESS)
            self.take(self.try_step(step))
            self.step = step or self.step
        elif found := self.backtrack(self.grown_step()):
            self.take(found[0])
        else:
            self.finished = True
