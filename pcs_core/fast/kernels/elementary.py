"""The exponential and the logarithm of Lanes, good to a few ulp. libm's take one float a call."""

import math

from numpy.polynomial import Chebyshev, Polynomial

from pcs_core.fast.kernels.jit import helper
from pcs_core.fast.kernels.lanes import Lanes, exponent, where, with_exponent

LN2 = math.log(2)
LEAST_POWER = -430.0  # smaller ratios cannot matter beside LEAST_P; as 0 they avoid subnormals
NOTHING = -1e300  # stands for log2 of 0, since infinities would make NaN

_BIAS = 1023.0
_ROUNDER = 1.5 * 2**52 + _BIAS  # adding it leaves an integer, plus the bias, in the lowest bits
_TAYLOR = Polynomial([LN2**k / math.factorial(k) for k in range(18)])
_SHORTER = _TAYLOR.convert([-0.5, 0.5], Chebyshev).truncate(11).convert(kind=Polynomial)
_EXP2 = (*_SHORTER.coef[:0:-1], 1.0)
_TWICE_ARTANH = tuple(2 / k for k in range(21, 0, -2))


@helper
def larger(a: Lanes, b: Lanes) -> Lanes:
    return where(a > b, a, b)


@helper
def _horner(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


@helper
def exp2(x: Lanes) -> Lanes:
    """2^x = 2^k 2^(x - k), with k the nearest integer, for x < 1000."""
    shifted = x + _ROUNDER
    k = shifted - _ROUNDER
    return where(x > LEAST_POWER, with_exponent(shifted), 0.0) * _horner(_EXP2, x - k)


@helper
def log(x: Lanes) -> Lanes:
    """ln x = k ln 2 + 2 artanh((u - 1) / (u + 1)), with u = x / 2^k near 1, for x in 1e+-307."""
    k = exponent(x * math.sqrt(2)) - _BIAS
    u = x * with_exponent(_ROUNDER - k)
    s = (u - 1.0) / (u + 1.0)
    return k * LN2 + s * _horner(_TWICE_ARTANH, s * s)
