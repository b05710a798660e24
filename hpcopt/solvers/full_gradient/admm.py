"""Consensus ADMM (Boyd et al.), with one block of rows for each thread of each rank.

With f_k block k's part of the mean loss, K blocks and step τ = 1/(K·ρ), a round is

    x_k = argmin f_k(x) + (ρ/2)·‖x − z + u_k‖²,    z ← prox of τ·g at the mean of x_k + u_k,    u_k += x_k − z.

x_k is found by passes of dual coordinate ascent (Zhang, Lee and Shin), which keep a slope for each row. With c_k the
block's sum of slope·row/n, u_k = (the z before) − z − c_k/ρ. So the state is the last two z and the slopes, and it
holds for any division of the rows.
"""

import math
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.random import shuffle_blocks, stream_key
from hpcopt.kernels.rows import Rows, View, add_offset, add_slopes, load_margins, new_view, next_row
from hpcopt.kernels.vectors import inner
from hpcopt.problems.base import Certificate
from hpcopt.problems.duality import dual_bound
from hpcopt.problems.linear import LinearProblem
from hpcopt.problems.loss import LossCall
from hpcopt.problems.penalty import prox
from hpcopt.solvers.base import Solver
from hpcopt.solvers.engine import Engine
from hpcopt.solvers.options import Options
from hpcopt.solvers.spec import Needs

# The step's changes fade over about this many rounds. Their sum is finite, which keeps the method convergent.
_ADAPTING_ROUNDS = 100


class Admm(Solver[LinearProblem]):
    feature_state = ("consensus", "drift", "correlation")
    row_state = ("slopes",)
    other_state = ("step", "rounds")

    def __init__(self, problem: LinearProblem, engine: Engine, options: Options) -> None:
        super().__init__(problem, engine, options)
        design = self.design
        self.consensus = problem.start()
        self.drift = np.zeros_like(self.consensus)  # the last change of z, over the step that made it
        self.correlation = np.zeros_like(self.consensus)  # the sum of all c_k
        self.slopes = np.zeros((design.rows.targets.size, problem.classes))
        self.rounds = 0
        self._blocks = sum(design.team.gather(len(design.ranges)))
        block_rows = design.n / self._blocks
        self.step = options.step or block_rows / (problem.loss.curvature * (design.mean_squared_norm or 1.0))
        self._passes = options.local_passes or 2
        self._squares = design.norms.sum(axis=1)

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(dealt=True, whole=True)

    def start(self, weights: Array | None) -> None:
        if weights is not None:
            evaluation = self.problem.evaluate(weights)
            self.consensus[:], self.slopes[:], self.correlation[:] = weights, evaluation.slopes, evaluation.gradient
            self.epochs += 1

    def advance(self, until: float) -> None:
        step, team = self.step, self.design.team
        ahead = self.consensus + step * self.drift
        moves = self.design.map(lambda first, last: self._solve_block(ahead, first, last))
        summed = team.reduce(np.append(sum(moves), sum(inner(move, move) for move in moves)))
        mean_move = summed[:-1].reshape(ahead.shape) / self._blocks
        self.correlation -= mean_move / step
        latest = prox(self.problem.penalty, self.consensus - step * self.correlation, step)
        change = latest - self.consensus
        self.consensus, self.drift = latest, change / step
        self.rounds += 1
        self.epochs += self._passes
        if self.options.step is None:
            offset = ahead - latest
            disagreement = summed[-1] / self._blocks + 2 * inner(mean_move, offset) + inner(offset, offset)
            self._balance(team.agreed(disagreement), self.inner(change, change))

    def _balance(self, disagreement: float, progress: float) -> None:
        """Move the step toward where the mean of ‖x_k − z‖² equals ‖change of z‖² (He, Yang and Wang)."""
        if disagreement > 0 and progress > 0:
            most = 1 + (1 + self.rounds / _ADAPTING_ROUNDS) ** -2
            self.step *= min(max((progress / disagreement) ** 0.1, 1 / most), most)

    def _solve_block(self, ahead: Array, first: int, last: int) -> Array:
        """Return x_k − ahead, where `ahead` is the x_k that the block's slopes would give if they stayed."""
        design, local, order = self.design, ahead.copy(), np.empty(last - first, np.int64)
        view, ascend = new_view(local, local, self.problem.classes), self.problem.loss.compiled("ascend")
        scale = self._blocks * self.step / design.n
        for number in range(self._passes):
            shuffle_blocks(order, 1, stream_key(self.options.seed, self.rounds, number, design.team.rank, first), 1)
            _ascend(design.rows, ascend, view, order + first, self.slopes, self._squares, scale)
        return local - ahead

    def weights(self) -> Array:
        return self.consensus.copy()

    def certify(self, weights: Array) -> Certificate:
        certificate = self.problem.certify(weights)
        if math.isnan(certificate.lower_bound):
            return certificate
        return certificate._replace(lower_bound=max(certificate.lower_bound, dual_bound(self.problem, self.slopes)))

    def report(self) -> dict[str, Any]:
        return {"step": self.step, "blocks": self._blocks, "local_passes": self._passes}


@kernel
def _ascend(rows: Rows, loss: LossCall, view: View, order: Array, slopes: Array, squares: Array, scale: float) -> None:
    """Maximise the block's dual over each row's slopes in turn, keeping x_k in `view`. `scale` is 1/(ρ·n)."""
    for k in range(order.size):
        i = next_row(rows, view, order, k)
        load_margins(rows, view, i, 0)
        add_offset(rows, view, i)
        for c in range(view.slopes.size):
            view.slopes[c] = slopes[i, c]
        loss.ascend(rows.targets[i], view, scale * rows.weights[i] * squares[i])
        for c in range(view.slopes.size):
            slopes[i, c], view.slopes[c] = view.slopes[c], slopes[i, c] - view.slopes[c]
        add_slopes(rows, view, i, 0, scale * rows.weights[i])
