"""Our exp and log against the C library's."""

import numba
import numpy as np

from hpcopt.kernels.elementary import exp, expm1, log, log1p


def applied(function, numbers):
    @numba.njit(fastmath={"reassoc", "contract", "nsz"})
    def each(numbers):
        return np.array([function(x) for x in numbers])

    return each(numbers)


def test_exp_is_exact_to_two_units_from_underflow_to_overflow():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-760, 709, 10**5), rng.normal(size=10**5), rng.normal(size=10**3) * 1e-12])
    edges = np.array([-np.inf, -1e300, 0.0, 709.9, np.inf, np.nan])
    found = applied(exp, np.concatenate([x, edges]))
    np.testing.assert_array_max_ulp(found[: x.size], np.exp(x), 2)
    np.testing.assert_array_equal(found[x.size :], [0, 0, 1, np.inf, np.inf, np.nan])


def test_log_is_exact_to_two_units_also_near_one():
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [np.exp(rng.uniform(-706, 709, 10**5)), rng.uniform(0.5, 2, 10**5), 1 + np.arange(-9, 9) * 1e-15]
    )
    np.testing.assert_array_max_ulp(applied(log, x), np.log(x), 2)


def test_expm1_and_log1p_keep_their_digits_near_zero():
    rng = np.random.default_rng(0)
    x = rng.normal(size=10**5) * 10.0 ** rng.uniform(-20, 2, 10**5)
    np.testing.assert_array_max_ulp(applied(expm1, x), np.expm1(x), 8)
    np.testing.assert_array_max_ulp(applied(log1p, np.expm1(x[x > -30])), np.log1p(np.expm1(x[x > -30])), 8)
