"""The losses with a link as loops, which the compiler turns into vector instructions.

Without AVX-512, NumPy's exp and log1p take one float64 at a time. These polynomials are
three and seven times as fast, and as accurate but for the last two bits.
"""

import math
from functools import partial

import numba
import numpy as np

from .._utils.support import Array
from .compiling import compiled

# The logarithm of two in two parts, of which the first has exact multiples.
_LOG_2, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10
# Added to a whole number, this puts it in the last bits of a float.
_TO_BITS = 2.0**52
_BITS_OF_ONE, _BITS_OF_ROOT_HALF, _BITS_OF_TO_BITS = np.array(
    [1.0, math.sqrt(0.5), _TO_BITS]
).view(np.int64)
# The series of exp(r), and that of atanh(s) / s in s ** 2. The highest power is first.
_EXP = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_ATANH = tuple(1 / n for n in range(19, 0, -2))

_exactly = partial(compiled, may_reorder=False)
_inline = numba.njit(inline="always")


@_inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Take the odd and the even powers apart, so that neither waits for the other."""
    odd, even, square = coefficients[0], coefficients[1], x * x
    for n in range(2, len(coefficients), 2):
        odd = odd * square + coefficients[n]
        even = even * square + coefficients[n + 1]
    return odd * x + even


@_inline
def _exp(x: float) -> float:
    """Return exp(x). Beyond 700 either way, it is that of 700."""
    x = -700.0 if x < -700.0 else 700.0 if x > 700.0 else x  # NaN stays NaN
    power = np.floor(x * (1 / math.log(2)) + 0.5)
    series = _polynomial(_EXP, x - power * _LOG_2 - power * _LOG_2_REST)
    bits = np.float64(power + (_TO_BITS + 1023)).view(np.int64) << 52
    return series * np.int64(bits).view(np.float64)


@_inline
def _log1p(x: float) -> float:
    """Return log(1 + x), for a finite x above -1."""
    # 1 + x is a power of two, times a mantissa between the roots of 1/2 and 2.
    bits = np.float64(1 + x).view(np.int64)
    shifted = np.uint64(bits + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF))
    exponent = np.int64(shifted >> np.uint64(52))
    mantissa = np.int64(bits - (exponent << 52) + _BITS_OF_ONE).view(np.float64)
    power = np.int64(exponent | _BITS_OF_TO_BITS).view(np.float64) - (_TO_BITS + 1023)
    excess = x if power == 0 else mantissa - 1  # x has the bits that 1 + x lost
    s = excess / (2 + excess)
    series = _polynomial(_ATANH, s * s)
    return power * _LOG_2 + (2 * s * series + power * _LOG_2_REST) + 0 * x


@_exactly
def exp(values: Array, out: Array) -> None:
    """Write exp(values) to `out`."""
    for i in range(len(values)):
        out[i] = _exp(values[i])


@_exactly
def log1p(values: Array, out: Array) -> None:
    """Write log(1 + values) to `out`."""
    for i in range(len(values)):
        out[i] = _log1p(values[i])


# Each loss's `Loss.evaluate` in one pass. The slopes take the place of the model.


@_exactly
def poisson(x: Array, m: Array, costs: Array, limit: float) -> None:
    """Evaluate that loss, whose mean goes on as a parabola beyond a limit."""
    for i in range(len(x)):
        excess, mean = max(m[i] - limit, 0.0), _exp(min(m[i], limit))
        costs[i] = mean * (1 + excess * (1 + excess / 2)) - x[i] * m[i]
        m[i] = mean * (1 + excess) - x[i]


@_exactly
def negative_binomial(
    x: Array, m: Array, costs: Array, limit: float, theta: Array
) -> None:
    """Evaluate that loss, with a theta for each entry."""
    for i in range(len(x)):
        excess, mean = max(m[i] - limit, 0.0), _exp(min(m[i], limit))
        ratio = mean / theta[i]
        costs[i] = (x[i] + theta[i]) * (_log1p(ratio) + excess) - x[i] * m[i]
        m[i] = (mean - x[i]) / (1 + ratio)


@_exactly
def bernoulli(x: Array, m: Array, costs: Array, limit: float) -> None:
    """Evaluate that loss, which needs no limit."""
    for i in range(len(x)):
        odds = _exp(-abs(m[i]))
        costs[i] = _log1p(odds) + max(m[i], 0.0) - x[i] * m[i]
        m[i] = (1.0 if m[i] > 0 else odds) / (1 + odds) - x[i]


@compiled
def weigh(costs: Array, slopes: Array, weights: Array) -> float:
    """Weight the slopes in place, and return the weighted sum of the costs."""
    total = 0.0
    for i in range(len(costs)):
        total += weights[i] * costs[i]
        slopes[i] *= weights[i]
    return total
