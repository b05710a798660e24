"""exp and log to 2 units in the last place, expm1 and log1p to 8. Unlike the C library's, they vectorise."""

import math

import numpy as np

from hpcopt.kernels.intrinsics import multiply_add
from hpcopt.kernels.jit import exact_inline

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # small multiples of the first are exact
_WHOLE = 1.5 * 2.0**52  # adding it rounds to a whole number, which then stands in the lowest bits
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(2, 14))
_LOG_TERMS = (*(2 / (2 * k + 3) for k in range(10)), 0.0, 0.0)
_ONE, _SHIFT = np.uint64(1), np.uint64(52)
_ROOT_HALF, _UNIT, _WHOLE_BITS = np.array([math.sqrt(0.5), 1.0, _WHOLE]).view(np.uint64)


@exact_inline
def exp(x: float) -> float:
    x = -746.0 if x < -746 else 710.0 if x > 710 else x
    rounded = multiply_add(x, 1 / math.log(2), _WHOLE + 2 * 1023)
    power = rounded - (_WHOLE + 2 * 1023)
    rest = multiply_add(power, -_LN2_LOW, multiply_add(power, -_LN2_HIGH, x))
    series = 1 + multiply_add(rest * rest, _polynomial(_EXP_TERMS, rest), rest)
    # The power of two comes in halves, so that the product can underflow gradually.
    exponents = np.float64(rounded).view(np.uint64)
    half = exponents >> _ONE
    return series * _number(half << _SHIFT) * _number((exponents - half) << _SHIFT)


@exact_inline
def expm1(x: float) -> float:
    return multiply_add(x * x, _polynomial(_EXP_TERMS, x), x) if abs(x) < 0.35 else exp(x) - 1


@exact_inline
def log(x: float) -> float:
    """x must be finite and at least 1e-307."""
    bits = np.float64(x).view(np.uint64)
    exponent = (bits + (_UNIT - _ROOT_HALF)) >> _SHIFT
    power = _number(_WHOLE_BITS + exponent) - (_WHOLE + 1023)
    excess = _number(bits + _UNIT - (exponent << _SHIFT)) - 1
    ratio = excess / (2 + excess)
    square = ratio * ratio
    series = multiply_add(ratio, multiply_add(square, _polynomial(_LOG_TERMS, square), -excess), power * _LN2_LOW)
    return multiply_add(power, _LN2_HIGH, excess + series)


@exact_inline
def log1p(x: float) -> float:
    """x must be finite and above −1. The second term restores what 1 + x rounded away."""
    return log(1 + x) + (x - ((1 + x) - 1)) / (1 + x)


@exact_inline
def _number(bits: np.uint64) -> float:
    return np.uint64(bits).view(np.float64)


@exact_inline
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Twelve coefficients, grouped so that few operations wait for one another (Estrin)."""
    square = x * x
    low = multiply_add(multiply_add(c[3], x, c[2]), square, multiply_add(c[1], x, c[0]))
    middle = multiply_add(multiply_add(c[7], x, c[6]), square, multiply_add(c[5], x, c[4]))
    high = multiply_add(multiply_add(c[11], x, c[10]), square, multiply_add(c[9], x, c[8]))
    return multiply_add(multiply_add(high, square * square, middle), square * square, low)
