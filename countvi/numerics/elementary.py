"""exp and log for use inside kernels, accurate to a few units in the last place.

A loop that calls the C library's versions runs one row at a time. These have no calls and no
branches, so the same loop runs four or eight rows at a time.
"""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from countvi.numerics.compiler import inlined

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a number's nearest integer in the lowest bits
_ROOT_HALF = 0x3FE6A09E667F3BCD
_SHIFT = 8.0  # from here on, five terms of Stirling's series are good to 1e-12


def _reinterpret(_: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return (types.int64 if x == types.float64 else types.float64)(x), generate


_bits: Any = intrinsic(_reinterpret)  # a float's bits as an integer, and back


@inlined
def _split_exp(x: float) -> tuple[float, float]:
    """(s, p) with exp(x) = s (1 + p), where s is a power of two. It is 0 or inf out of range."""
    x = -709.0 if x < -709.0 else x
    x = 710.0 if x > 710.0 else x
    shifted = x * 1.4426950408889634 + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    p = 1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600))))
    p = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * p))))
    return _bits((_bits(shifted) + 1023) << 52), r + r * r * (0.5 + r * p)


@inlined
def exp(x: float) -> float:
    scale, p = _split_exp(x)
    return scale * (1 + p)


@inlined
def expm1(x: float) -> float:
    scale, p = _split_exp(x)
    return scale * p + (scale - 1) if x < 700 else scale * (1 + p)


@inlined
def log(x: float) -> float:
    k = (_bits(x) - _ROOT_HALF) >> 52
    mantissa = _bits(_bits(x) - (k << 52))
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    p = 2 / 11 + z * (2 / 13 + z * (2 / 15 + z * (2 / 17 + z * (2 / 19))))
    p = 2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9 + z * p)))
    out = k * _LN2_HIGH + (2 * s + (s * z * p + k * _LN2_LOW))
    out = out if x > 0 else math.nan
    out = -math.inf if x == 0 else out
    return x if x == math.inf else out


@inlined
def log1p(x: float) -> float:
    u = 1 + x
    lost = (x - (u - 1)) / u
    return log(u) + (lost if abs(lost) < 1 else 0.0)


@inlined
def stirling_error(x: float) -> tuple[float, float]:
    """log Γ(x) less (x - ½) log x - x + ½ log 2π, and the derivative of that."""
    small = x < _SHIFT
    z = x + _SHIFT if small else x
    r = 1 / z
    q = r * r
    value = r * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q * (1 / 1188)))))
    slope = -q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q * (1 / 132)))))
    # (x + 1) ... (x + 7), from pairs that share t.
    t = x * (x + 8)
    pairs = (t + 7) * (t + 12) * (t + 15)
    product = pairs * (x + 4)
    growth = pairs + 2 * (x + 4) * (x + 4) * (t * (3 * t + 68) + 369)
    ratio = log(z / x)
    shifted = (x + 0.5) * ratio + log(z * z * z * z * z * z * z / product) - _SHIFT
    shifted_slope = ratio - 0.5 * r - 0.5 / x - growth / product
    return value + (shifted if small else 0.0), slope + (shifted_slope if small else 0.0)
