"""Logarithms and exponentials in float32 that the compiler can vectorize, unlike the library's."""

import math

import numpy as np

from .compiling import inlined

f32 = np.float32
_LN2, _LN2_HEAD = math.log(2), 0.693359375  # the head's products with exponents are exact
_BITS_OF_ROOT_HALF = 0x3F3504F3


@inlined
def _log_parts(value: f32) -> tuple[f32, f32, f32]:
    """Return the binary exponent, and two factors of the fraction's natural logarithm."""
    bits = f32(value).view(np.int32)
    exponent = np.int32(bits - _BITS_OF_ROOT_HALF) >> 23
    fraction = np.int32(bits - (exponent << 23)).view(f32)  # between √½ and √2
    t = (fraction - f32(1)) / (fraction + f32(1))
    s = t * t
    series = f32(2) + s * (f32(2 / 3) + s * (f32(2 / 5) + s * (f32(2 / 7) + s * f32(2 / 9))))
    return f32(np.int32(exponent)), t, series


@inlined
def log(value: f32) -> f32:
    """Return the logarithm of a normal, positive number. NaN and infinity give NaN."""
    exponent, t, series = _log_parts(value)
    return exponent * f32(_LN2) + t * series + (value - value)


@inlined
def log2(value: f32) -> f32:
    """Return the binary logarithm. With `exp2` it is the cheaper way to a power, but NaNs are lost."""
    exponent, t, series = _log_parts(value)
    return exponent + t * f32(1 / _LN2) * series


@inlined
def exp2(value: f32) -> f32:
    inside = value if value > f32(-126) else f32(-126)
    inside = inside if inside < f32(127) else f32(127)
    exponent = np.rint(inside)
    t = inside - exponent
    tail = f32(_LN2**3 / 6) + t * (f32(_LN2**4 / 24) + t * (f32(_LN2**5 / 120) + t * f32(_LN2**6 / 720)))
    power = np.int32((exponent + f32(127)) * f32(2**23)).view(f32)
    return power * (f32(1) + t * (f32(_LN2) + t * (f32(_LN2**2 / 2) + t * tail)))


@inlined
def exp_remainder(t: f32) -> f32:
    """`(exp(t) - 1 - t) / t²`, for `|t|` up to ½."""
    tail = f32(1 / 120) + t * (f32(1 / 720) + t * (f32(1 / 5040) + t * f32(1 / 40320)))
    return f32(1 / 2) + t * (f32(1 / 6) + t * (f32(1 / 24) + t * tail))


@inlined
def exp(value: f32) -> f32:
    """It stops at about 1e±38. A NaN stays a NaN."""
    inside = value if value > f32(-87) else f32(-87)
    inside = inside if inside < f32(88) else f32(88)
    exponent = np.floor(inside * f32(1 / _LN2) + f32(0.5))
    t = inside - exponent * f32(_LN2_HEAD) - exponent * f32(_LN2 - _LN2_HEAD)
    power = np.int32((exponent + f32(127)) * f32(2**23)).view(f32)
    return power * (f32(1) + t + t * t * exp_remainder(t)) + (value - value)
