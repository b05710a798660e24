"""L-BFGS's two-loop recursion. On a wide model it costs more than a rank's gradient, so the workers share it out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcopt.arrays import Array
from hpcopt.kernels.jit import code_for, kernel
from hpcopt.team import Team, share

# A shorter vector takes less time than the threads need to meet.
_LEAST_SHARED = 1 << 18


class _Workers:
    """Each thread takes one slice of the features that its rank owns."""

    def __init__(self, team: Team, vector: Array) -> None:
        self._team, threads = team, team.threads if vector.size >= _LEAST_SHARED else 1
        self._of_threads = [slice(*share(len(vector), thread, threads)) for thread in range(threads)]

    def run(self, task: Callable[..., Any], arrays: Sequence[Array], *others: Any) -> list[Any]:
        """Call `task(*slices of the arrays, *others)` on each of this rank's threads."""
        if len(self._of_threads) == 1:
            return [task(*arrays, *others)]
        return self._team.map(lambda part: task(*(array[part] for array in arrays), *others), self._of_threads)

    def total(self, task: Callable[..., Any], arrays: Sequence[Array], *others: Any) -> Any:
        """Return the sum of what `run` gives, over all ranks."""
        if self._team.size == len(self._of_threads) == 1:
            return task(*arrays, *others)
        first, *rest = self.run(task, arrays, *others)
        return self._team.reduce(np.add.reduce([first, *rest]) if rest else np.asarray(first))


def two_loop(vector: Array, pairs: Sequence[tuple[Array, Array]], metric: Array, mean_row: Array, team: Team) -> None:
    """Multiply `vector` (owned features, classes) in place by the inverse Hessian's estimate, where `metric` is not 0.

    `pairs` are moves and their changes of gradient, newest first. All these are contiguous. The estimate starts from
    (1/metric + mean_row·mean_rowᵀ)⁻¹ for each class, scaled to fit the newest pair.
    """
    workers = _Workers(team, vector)
    add_and_measure, used, scale = code_for(_add_and_measure, *[vector] * 5, 0.0), [], 1.0
    # Each addition is put off until the next pass over the vector.
    addend, amount = pairs[0][1] if pairs else vector, 0.0
    for move, change in pairs:
        along, curvature = workers.total(add_and_measure, (vector, metric, addend, move, change), amount)
        addend, amount = change, -along / curvature if curvature > 0 else 0.0
        if curvature > 0:
            used.append((move, change, curvature, -amount))
    if used:
        _, change, curvature, _ = used[0]
        squares, load, stiffness = workers.total(_moments, (change, metric, mean_row))
        size = float(np.sum(squares - load**2 / (1 + stiffness)))
        scale = curvature / size if size > 0 else 1.0
        workers.run(_add, (vector, metric, addend), amount)
    _, load, stiffness = workers.total(_moments, (vector, metric, mean_row))
    workers.run(_apply_start, (vector, metric, mean_row), load / (1 + stiffness), scale)
    amount = 0.0
    for move, change, curvature, taken in reversed(used):
        along = workers.total(add_and_measure, (vector, metric, addend, change, change), amount)[0]
        addend, amount = move, taken - float(along) / curvature
    workers.run(_add, (vector, metric, addend), amount)


@kernel
def _add(vector: Array, metric: Array, addend: Array, amount: float) -> None:
    own, free, extra = vector.reshape(-1), metric.reshape(-1), addend.reshape(-1)
    for j in range(own.size):
        own[j] += amount * extra[j] * (free[j] > 0)


@kernel
def _add_and_measure(
    vector: Array, metric: Array, addend: Array, probe: Array, partner: Array, amount: float
) -> tuple[float, float]:
    """Do `_add`, then return the probe's products with the vector and with the partner."""
    own, free, extra = vector.reshape(-1), metric.reshape(-1), addend.reshape(-1)
    left, right = probe.reshape(-1), partner.reshape(-1)
    along = product = 0.0
    for j in range(own.size):
        own[j] += amount * extra[j] * (free[j] > 0)
        along += left[j] * own[j]
        product += left[j] * right[j] * (free[j] > 0)
    return along, product


def _moments(vector: Array, metric: Array, mean_row: Array) -> Array:
    """Return vᵀ·M·v, μᵀ·M·v and μᵀ·M·μ for each class, which Sherman and Morrison's formula needs."""
    sums = np.empty((3, vector.shape[1]))
    _sum_moments(vector.reshape(-1), metric.reshape(-1), mean_row, sums)
    return sums


@kernel
def _sum_moments(vector: Array, metric: Array, mean_row: Array, sums: Array) -> None:
    classes = sums.shape[1]
    for c in range(classes):
        squares = load = stiffness = 0.0
        for j in range(mean_row.size):
            at = np.uint64(j * classes + c)
            squares += metric[at] * vector[at] ** 2
            load += metric[at] * mean_row[j] * vector[at]
            stiffness += metric[at] * mean_row[j] ** 2
        sums[0, c], sums[1, c], sums[2, c] = squares, load, stiffness


@kernel
def _apply_start(vector: Array, metric: Array, mean_row: Array, loads: Array, scale: float) -> None:
    own, weights, classes = vector.reshape(-1), metric.reshape(-1), loads.size
    for c in range(classes):
        for j in range(mean_row.size):
            at = np.uint64(j * classes + c)
            own[at] = (own[at] - loads[c] * mean_row[j]) * (weights[at] * scale)
