"""Compiled pieces of both parsers: digits, correctly rounded numbers, and the ends of lines.

The text ends with a line feed and at least eight more bytes, so no loop needs to look for its end.
"""

import numpy as np
from numpy import uint64

from hpcopt.arrays import Array
from hpcopt.datasets.text.bits import (
    byte_at,
    eight_bytes_at,
    float_from_bits,
    high_product,
    leading_zeros,
    trailing_zeros,
)
from hpcopt.kernels.jit import exact_inline

TAB, LINE_FEED, RETURN, SPACE, QUOTE, HASH, PERCENT, PLUS, MINUS, POINT, ZERO, COLON, _E = b'\t\n\r "#%+-.0:e'

_LOWEST_POWER, _HIGHEST_POWER = -327, 308
_TENS = np.array([10**k for k in range(20)], uint64)
_EXACT_TENS = np.array([float(10**k) for k in range(23)])
_ZEROS = uint64(0x3030303030303030)
_ABOVE_NINE = uint64(0x7676767676767676)
_TOP_BITS = uint64(0x8080808080808080)
_NEARLY_FULL = uint64(2**64 - 3)


def _leading_bits(power: int) -> int:
    """Return the first 128 bits of 10^power, rounded down."""
    scaled = 10**power << 128 if power >= 0 else (1 << 1400) // 10**-power
    return scaled >> scaled.bit_length() - 128


_POWERS = np.array([divmod(_leading_bits(k), 2**64) for k in range(_LOWEST_POWER, _HIGHEST_POWER + 1)], uint64)


@exact_inline
def digit_at(text: Array, at: int) -> uint64:
    """Return the digit's value, or something above 9."""
    return uint64(byte_at(text, at) - ZERO)


@exact_inline
def digits_at(text: Array, at: int) -> tuple[uint64, int]:
    """Return the value and the count of the next digits, up to eight, without a branch (Lemire 2021)."""
    word = eight_bytes_at(text, at) ^ _ZEROS
    count = trailing_zeros((word | (word + _ABOVE_NINE)) & _TOP_BITS) >> 3
    half = uint64(32 - 4 * count)  # a single shift by 64 is undefined
    word = word << half << half
    word = (word * uint64(10 << 8 | 1)) >> uint64(8) & uint64(0x00FF00FF00FF00FF)
    word = (word * uint64(100 << 16 | 1)) >> uint64(16) & uint64(0x0000FFFF0000FFFF)
    return (word * uint64(10000 << 32 | 1)) >> uint64(32), count


@exact_inline
def _nearest_float(digits: uint64, power: int) -> float:
    """Return digits · 10^power by the method of Eisel and Lemire, or −1 at a tie or outside the normal range."""
    if power < _LOWEST_POWER or power > _HIGHEST_POWER:
        return -1.0
    shift = leading_zeros(digits)
    digits <<= uint64(shift)
    upper, lower = _POWERS[power - _LOWEST_POWER, 0], _POWERS[power - _LOWEST_POWER, 1]
    carried = high_product(digits, lower)
    low = digits * upper + carried
    high = high_product(digits, upper) + uint64(low < carried)
    # The true product lies in [high:low, high:low + 2). Keep 53 bits; the rest must be clear of one half.
    spare = 10 + np.int64(high >> uint64(63))
    half = uint64(1) << uint64(spare - 1)
    rest = high & (half + half - uint64(1))
    exponent = (217706 * power >> 16) + spare - shift + 1076  # 217706 / 2¹⁶ is log₂ 10
    tied = (rest == half and low == uint64(0)) or (rest == half - uint64(1) and low >= _NEARLY_FULL)
    if tied or exponent < 1 or exponent > 2045:
        return -1.0
    return float_from_bits(((exponent - 1) << 52) + np.int64(high >> uint64(spare)) + (rest >= half))


@exact_inline
def _long_float(text: Array, start: int, stop: int, power: int) -> float:
    """Round over 19 digits from the first 19, where the others cannot matter. Otherwise return −1."""
    digits = uint64(0)
    for at in range(start, stop):
        digit = digit_at(text, at)
        if digit <= uint64(9):
            if digits < _TENS[18]:
                digits = digits * uint64(10) + digit
            else:
                power += 1
    below = _nearest_float(digits, power)
    return below if below == _nearest_float(digits + uint64(1), power) else -1.0


@exact_inline
def number_at(text: Array, at: int, point: int) -> tuple[float, int]:
    """Return the float64 nearest to a decimal number, and its end. The end is −1 where Python must decide."""
    first = byte_at(text, at)
    at += (first == MINUS) | (first == PLUS)
    start, digits, power, overflowed = at, uint64(0), 0, False
    digit = digit_at(text, at)
    while digit <= uint64(9):
        overflowed |= digits >= _TENS[18]
        digits = digits * uint64(10) + digit
        at += 1
        digit = digit_at(text, at)
    whole = at - start
    if byte_at(text, at) == point:
        at += 1
        while True:
            more, count = digits_at(text, at)
            overflowed |= digits >= _TENS[uint64(19 - count)]
            digits = digits * _TENS[uint64(count)] + more
            at += count
            power -= count
            if digit_at(text, at) > uint64(9):
                break
    if whole == power:  # both are 0: no digit at all
        return 0.0, -1
    stop = at
    if byte_at(text, at) | 32 == _E:
        sign = byte_at(text, at + 1)
        at += 1 + ((sign == MINUS) | (sign == PLUS))
        more, count = digits_at(text, at)
        if count == 0 or count == 8:
            return 0.0, -1
        at += count
        power += int(-np.int64(more) if sign == MINUS else np.int64(more))
    if overflowed:
        value = _long_float(text, start, stop, power)
    elif digits <= uint64(1 << 53) and -22 <= power <= 22:  # both factors are exact (Clinger 1990)
        value = float(np.int64(digits))
        if power < 0:
            value /= _EXACT_TENS[uint64(-power)]
        else:
            value *= _EXACT_TENS[uint64(power)]
        return -value if first == MINUS else value, at
    else:
        value = _nearest_float(digits, power) if digits else 0.0
    return -value if first == MINUS else value, at if value >= 0 else -1


@exact_inline
def skip_blanks(text: Array, at: int, other: int) -> int:
    """Pass over spaces and the byte `other`."""
    while byte_at(text, at) == SPACE or byte_at(text, at) == other:
        at += 1
    return at


@exact_inline
def next_line(text: Array, at: int) -> int:
    """Return where the next line starts, or −1 if this one does not end at `at`."""
    while byte_at(text, at) == RETURN:
        at += 1
    return at + 1 if byte_at(text, at) == LINE_FEED else -1
