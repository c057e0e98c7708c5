"""exp and log1p as polynomials, which the compiler turns into vector instructions.

Without AVX-512, NumPy's take one float64 at a time. These are several times as
fast, and as accurate but for the last two bits.
"""

import math
from functools import partial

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
_ATANH = tuple(1 / n for n in range(21, 0, -2))

_exactly = partial(compiled, may_reorder=False)


@_exactly
def exp(values: Array, out: Array) -> None:
    """Write exp(values) to `out`. Beyond 700 either way, that of 700 is given."""
    for i in range(len(values)):
        x = values[i]
        x = -700.0 if x < -700.0 else 700.0 if x > 700.0 else x  # NaN stays NaN
        power = np.floor(x * (1 / math.log(2)) + 0.5)
        rest, series = x - power * _LOG_2 - power * _LOG_2_REST, 0.0
        for coefficient in _EXP:
            series = series * rest + coefficient
        bits = np.float64(power + (_TO_BITS + 1023)).view(np.int64) << 52
        out[i] = series * np.int64(bits).view(np.float64)


@_exactly
def log1p(values: Array, out: Array) -> None:
    """Write log(1 + values) to `out`, for finite values above -1."""
    for i in range(len(values)):
        x = values[i]
        # 1 + x is a power of two, times a mantissa between the roots of 1/2 and 2.
        bits = np.float64(1 + x).view(np.int64)
        exponent = np.int64(
            np.uint64(bits + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)) >> np.uint64(52)
        )
        mantissa = np.int64(bits - (exponent << 52) + _BITS_OF_ONE).view(np.float64)
        power = np.int64(exponent | _BITS_OF_TO_BITS).view(np.float64) - (
            _TO_BITS + 1023
        )
        excess = x if power == 0 else mantissa - 1  # x has the bits that 1 + x lost
        s = excess / (2 + excess)
        series = 0.0
        for coefficient in _ATANH:
            series = series * (s * s) + coefficient
        out[i] = power * _LOG_2 + (2 * s * series + power * _LOG_2_REST) + 0 * x
