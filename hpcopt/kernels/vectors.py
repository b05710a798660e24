"""Sums over long vectors, without temporaries and without waking the BLAS's threads."""

from hpcopt.arrays import Array
from hpcopt.kernels.jit import kernel


def inner(left: Array, right: Array) -> float:
    """Return the sum of the products of two float64 arrays of one shape."""
    return _inner(left.reshape(-1), right.reshape(-1))


@kernel
def _inner(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(left.size):
        total += left[k] * right[k]
    return total
