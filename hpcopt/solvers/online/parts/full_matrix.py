"""Full-matrix AdaGrad: H = (Q₀ + Σ g·gᵀ)^½ / step. A round costs an eigendecomposition, by LAPACK.

The learner's own scalars hold Q, then H's eigenvectors as rows, then its eigenvalues.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.intrinsics import call, pointer_to
from hpcopt.kernels.jit import inline, kernel, struct
from hpcopt.problems.penalty import BOX, Penalty
from hpcopt.solvers.online.parts.books import Books, book_iterate, gather_weights
from hpcopt.solvers.online.parts.dense import PULL_SLOT, WEIGHT_SLOT, apply_push, note_base, prox_flat, store
from hpcopt.solvers.online.parts.state import CENTRED, OWN, SPREAD, STABILITY, Move, Rate, State

_WORK_ROWS = 40  # LAPACK's block size, and some
_MOST_ITERATIONS = 20_000


@struct
class Eigensolver(NamedTuple):
    address: int  # of dsyev
    letters: Array
    integers: Array  # int32: the order, the size of `work`, and LAPACK's status
    work: Array

    def decompose(self, matrix: Array, values: Array) -> None:
        """Replace a flat symmetric matrix by its eigenvectors. `values` come out increasing."""
        job, triangle, order = pointer_to(self.letters, 0), pointer_to(self.letters, 1), pointer_to(self.integers, 0)
        work, room, status = pointer_to(self.work, 0), pointer_to(self.integers, 1), pointer_to(self.integers, 2)
        call(
            self.address,
            (job, triangle, order, pointer_to(matrix, 0), order, pointer_to(values, 0), work, room, status),
        )


def new_eigensolver(size: int) -> Eigensolver:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_lapack", "dsyev")
    integers = np.array([size, _WORK_ROWS * size, 0], np.int32)
    return Eigensolver(address, np.array(list(b"VU"), np.uint8), integers, np.zeros(_WORK_ROWS * size))


@struct
class FullMatrixLearner(NamedTuple):
    rate: Rate
    penalty: Penalty
    books: Books
    scratch: Array  # (4, weights)
    eigensolver: Eigensolver

    def weight(self, state: State, place: int) -> float:
        return state.get(place, WEIGHT_SLOT)

    def adapt(self, state: State, move: Move, old: float) -> None:
        weights, gradient, before, after = self.scratch[0], self.scratch[1], self.scratch[2], self.scratch[3]
        scalars, size = state.scalars, weights.size
        gather_weights(self, state, weights)
        for j in range(size):
            gradient[j] = 0.0
        for k in range(move.size):
            gradient[state.number_of(move.places[k])] = move.surprise[k]
        _apply(scalars, weights, 0.0, False, before)
        stability = _apply(scalars, gradient, 0.0, True, after)
        self.grow(scalars, gradient, self.rate.squared_norm(move))
        if self.rate.family != CENTRED:
            stability = _apply(scalars, gradient, 0.0, True, after)
            _apply(scalars, weights, 0.0, False, after)
            for j in range(size):
                place = state.place_of(j)
                scalars[SPREAD] += weights[j] * (after[j] - before[j])
                state.put(place, PULL_SLOT, self.rate.recentred(state.get(place, PULL_SLOT), 1.0, before[j], after[j]))
        scalars[STABILITY] += stability
        note_base(state, move)

    def grow(self, scalars: Array, gradient: Array, squared_norm: float) -> None:
        size = gradient.size
        squares, vectors, values = _parts(scalars, size)
        # Where Q₀ was left negligible for want of data, the first gradient sets it.
        floor = squared_norm / size if squares[0] < 1e-40 * squared_norm else 0.0
        for j in range(size):
            squares[j * size + j] += floor
            for k in range(size):
                squares[j * size + k] += gradient[j] * gradient[k]
                vectors[j * size + k] = squares[j * size + k]
        self.eigensolver.decompose(vectors, values)
        for j in range(size):
            values[j] = math.sqrt(max(values[j], 1e-15 * values[size - 1])) / self.rate.step

    def step(self, state: State, move: Move) -> None:
        penalty, weights, pull = self.penalty, self.scratch[0], self.scratch[1]
        penalty_weight = self.rate.penalty_weight(state.scalars)
        apply_push(state, move)
        for j in range(pull.size):
            pull[j] = state.get(state.place_of(j), PULL_SLOT)
        unbounded = penalty.shape == BOX and penalty.low == -math.inf and penalty.high == math.inf
        if unbounded and penalty.l1 == 0 and penalty.l2 * penalty.free == 0:
            _apply(state.scalars, pull, penalty_weight * penalty.l2, True, weights)
        else:
            _minimise(state.scalars, penalty, penalty_weight, self.scratch)
        store(state, WEIGHT_SLOT, weights)

    def pay(self, state: State, weight: float) -> None:
        book_iterate(self, state, self.books, weight)

    def settle(self, state: State, move: Move) -> None:
        pass


def first_matrices(size: int, squares: float, stiffness: float) -> Array:
    """Return the learner's own scalars at the start."""
    return np.concatenate([squares * np.eye(size), np.eye(size), np.full(size, stiffness)], axis=None)


def squared_norm(scalars: Array, vector: Array) -> float:
    """Return vectorᵀ·H·vector."""
    return _apply(scalars, vector, 0.0, False, np.empty(vector.size))


@inline
def _parts(scalars: Array, size: int) -> tuple[Array, Array, Array]:
    return scalars[OWN : OWN + size**2], scalars[OWN + size**2 : OWN + 2 * size**2], scalars[OWN + 2 * size**2 :]


@kernel
def _apply(scalars: Array, vector: Array, shift: float, inverse: bool, product: Array) -> float:
    """Write (H + shift·I)·vector to `product`, or the same with the inverse. Return its product with `vector`."""
    size, form = vector.size, 0.0
    _, vectors, values = _parts(scalars, size)
    for j in range(size):
        product[j] = 0.0
    for k in range(size):
        direction, along = vectors[k * size : (k + 1) * size], 0.0
        for j in range(size):
            along += direction[j] * vector[j]
        scaled = along / (values[k] + shift) if inverse else along * (values[k] + shift)
        form += along * scaled
        for j in range(size):
            product[j] += scaled * direction[j]
    return form


@kernel
def _minimise(scalars: Array, penalty: Penalty, penalty_weight: float, scratch: Array) -> None:
    """Move scratch[0] to argmin ½·xᵀHx − scratch[1]·x + penalty_weight·g(x), by accelerated proximal gradients."""
    weights, pull, ahead, trial = scratch[0], scratch[1], scratch[2], scratch[3]
    values = _parts(scalars, weights.size)[2]
    step, root = 1 / values[values.size - 1], math.sqrt(values[0] / values[values.size - 1])
    for j in range(weights.size):
        ahead[j] = weights[j]
    for _ in range(_MOST_ITERATIONS):
        _apply(scalars, ahead, 0.0, False, trial)
        moved = scale = 0.0
        for j in range(weights.size):
            trial[j] = ahead[j] - step * (trial[j] - pull[j])
            scale += trial[j] ** 2
        prox_flat(penalty, trial, step * penalty_weight)
        for j in range(weights.size):
            moved += (trial[j] - ahead[j]) ** 2
            ahead[j] = trial[j] + (1 - root) / (1 + root) * (trial[j] - weights[j])
            weights[j] = trial[j]
        if not moved > 1e-26 * scale:
            break
