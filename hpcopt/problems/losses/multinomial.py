"""Softmax cross-entropy, log Σ exp(m_c) − m_y. The dual variable p = u + e_y is a probability vector."""

import math

from hpcopt.arrays import Array
from hpcopt.kernels.jit import inline


def evaluate(y: float, m: Array, u: Array, classes: int, t: float) -> float:
    own = m[int(y)]
    normaliser = _softmax(m, u, classes)
    u[int(y)] -= 1
    return normaliser - own


def conjugate(y: float, u: Array, classes: int, t: float) -> float:
    total = 0.0
    for c in range(classes):
        p = u[c] + (c == int(y))
        total += p * math.log(p) if p > 0 else 0.0
    return total


def ascend(y: float, m: Array, u: Array, q: float, classes: int, t: float) -> float:
    """Solve log p + q·(p − p₀) = m − ν by Newton's method on log p. `m` has room for 3·classes numbers."""
    u[int(y)] += 1
    logs, new = classes, 2 * classes  # offsets into m
    for c in range(classes):
        m[logs + c] = m[c]
    gap = 0.0
    for iteration in range(200):
        top, total = _largest(m, logs, classes), 0.0
        for c in range(classes):
            m[new + c] = math.exp(m[logs + c] - top)
            total += m[new + c]
        pull = mass = 0.0
        for c in range(classes):
            p = m[new + c] = m[new + c] / total
            response = p / (1 + q * p)
            pull += response * (m[c] - m[logs + c] - q * (p - u[c]))
            mass += response
            if iteration == 0:
                gap += 1.5 * (p - u[c]) ** 2 / (2 * p + u[c] + 1e-300)
        longest = 0.0
        for c in range(classes):
            p = m[new + c]
            step = (m[c] - m[logs + c] - q * (p - u[c]) - pull / mass) / (1 + q * p)
            longest = max(longest, abs(step))
            # Far from the solution, a rise is taken in p rather than in log p, which cannot overshoot.
            m[logs + c] += math.log1p(step) if step > 0.5 and q * p > 1e-2 else min(step, 4.0)
            m[new + c] = p * (1 + step)
        if longest < 0.4:
            for c in range(classes):
                u[c] = m[new + c]
            break
    u[int(y)] -= 1
    return gap


@inline
def _largest(m: Array, first: int, classes: int) -> float:
    top = m[first]
    for c in range(1, classes):
        top = max(top, m[first + c])
    return top


@inline
def _softmax(m: Array, p: Array, classes: int) -> float:
    """Write softmax(m) to p and return log Σ exp(m)."""
    top, total = _largest(m, 0, classes), 0.0
    for c in range(classes):
        p[c] = math.exp(m[c] - top)
        total += p[c]
    for c in range(classes):
        p[c] /= total
    return top + math.log(total)
