"""The logistic loss's dual step, against the root of its equation."""

import ctypes

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, xlogy

from hpcopt.problems.loss import named_loss, over_rows

REAL = ctypes.c_double
ASCEND = ctypes.CFUNCTYPE(REAL, REAL, ctypes.POINTER(REAL), ctypes.POINTER(REAL), REAL, ctypes.c_int64, REAL)


def step(margin, old, q):
    slope = REAL(-old)
    gap = ASCEND(named_loss("logistic").compiled("ascend").address)(1.0, REAL(margin), slope, q, 1, 0.0)
    return -slope.value, gap


def dual(a, margin, old, q):
    return -xlogy(a, a) - xlogy(1 - a, 1 - a) - a * margin - q / 2 * (a - old) ** 2


def residual(logit, margin, old, q):
    return logit + margin + q * (expit(logit) - old)


def test_a_step_gains_most_of_what_the_best_one_does():
    rng = np.random.default_rng(0)
    for margin, old, q in zip(*(rng.normal(size=(3, 3000)) * [[5], [5], [3]]), strict=True):
        row = margin, expit(old) * (old > -6), np.exp(q)
        best = expit(brentq(residual, -margin - row[2] - 1, -margin + row[2] + 1, args=row))
        new, gap = step(*row)
        before = dual(row[1], *row)
        assert 0 <= new <= 1 and gap >= 0 and abs(new - best) < 0.25**2 / 10
        assert dual(new, *row) - before >= 0.8 * (dual(best, *row) - before) - 1e-14


def test_huge_margins_give_slopes_in_range():
    for margin in (-1e300, -800.0, 800.0, 1e300):
        for old in (0.0, 0.5, 1.0):
            new, gap = step(margin, old, 2.0)
            assert abs(new - (margin < 0)) < 1e-40 and gap >= 0


def test_a_batch_takes_the_steps_that_its_rows_would_alone():
    rng = np.random.default_rng(1)
    loop = named_loss("logistic").loop("ascend")
    for rows in (1, 3, 4, 32) * 10:
        margins, logits, stiffness = rng.normal(size=(3, rows)) * [[5], [5], [2]]
        y, weights = rng.choice([-1.0, 1.0], rows), rng.random(rows)
        news, gaps = np.transpose([step(*row) for row in zip(margins, expit(logits), np.exp(stiffness), strict=True)])
        slopes, inputs = (-y * expit(logits))[:, None], np.append(y * margins, np.exp(stiffness))[:, None]
        total = over_rows(loop, y, weights, inputs, slopes, 0, rows)
        np.testing.assert_allclose([*(-y * slopes[:, 0]), total], [*news, weights @ gaps], rtol=1e-9)
