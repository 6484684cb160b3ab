"""Transfer curves between code values and light. Values outside [0, 1] follow the formulas."""

import math

import torch
from torch import Tensor

from .pooling import root

SRGB_KNEE, SRGB_SLOPE = 0.04045, 1 / 12.92
RESPONSE, DARKEST = 1 / 2.6, 0.005  # a power of luminance, and the cd/m² below which it follows its tangent
_PQ_BLACK = 1e-7  # any signal below 7e-7 gives no light
_TINY = 1e-15  # keeps the slope of a power finite at 0


def power(positive: Tensor, exponent: float) -> Tensor:
    """`pow` rounds the last pixels of a row in another way than the others, so equal ones would differ."""
    return (exponent * positive.log()).exp()


def beyond(value: Tensor, clamped: Tensor) -> Tensor:
    """Return what a clamp cut off. In a plain difference, slopes of 1 and −1 would drown a small one."""
    return (value - clamped).masked_fill(value == clamped, 0)


def gamma_to_light(signal: Tensor, gamma: float) -> Tensor:
    """Below 0 the curve is mirrored, so that a prediction there is pulled back."""
    return signal * power(signal.abs().clamp(min=_TINY), gamma - 1)


def srgb_to_light(srgb: Tensor) -> Tensor:
    curve = power((srgb.clamp(min=SRGB_KNEE) + 0.055) / 1.055, 2.4)
    return torch.where(srgb > SRGB_KNEE, curve, SRGB_SLOPE * srgb)


def light_to_srgb(light: Tensor) -> Tensor:
    return torch.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def pq_to_light(signal: Tensor) -> Tensor:
    """SMPTE ST 2084, in cd/m². Above 1 it follows its tangent, since the formula has a pole near 2."""
    m1, m2, c1, c3 = 2610 / 16384, 2523 / 32, 3424 / 4096, 2392 / 128
    inside = signal.clamp(max=1)
    # The standard's (E^(1/m2) − c1) / (c2 − c3 E^(1/m2)) loses two digits, unless written around E = 1.
    fall = (inside.clamp(min=_PQ_BLACK).log() / m2).expm1()
    ratio = (1 - c1 + fall) / (1 - c1 - c3 * fall)
    slope_at_1 = (1 + c3) / (1 - c1) / (m1 * m2)
    return 10_000 * (root(ratio, m1) + slope_at_1 * beyond(signal, inside))


def hlg_to_light(signal: Tensor) -> Tensor:
    """Return the scene's light of ITU-R BT.2100, with 1 for the white at a signal of 0.75."""
    upper = (((signal - 0.55991073) / 0.17883277).exp() + 0.28466892) / 12
    return torch.where(signal <= 0.5, signal**2 / 3, upper) / 0.26496256


def luminance_to_response(luminance: Tensor) -> Tensor:
    """Apply the photoreceptors' power law of Laparra and others (2017) to luminance in cd/m²."""
    above = luminance.clamp(min=DARKEST)
    return power(above, RESPONSE) + RESPONSE * DARKEST ** (RESPONSE - 1) * beyond(luminance, above)


def weber_curve(light: Tensor, middle_grey: float, exponent: float) -> Tensor:
    """Return `P` of Li and others (2018), scaled to resemble sRGB. Below 0 it follows its tangent."""
    gain, scale = weber_constants(middle_grey, exponent)
    relative = gain * light
    above = relative.clamp(min=0)
    curved = above.log1p() if exponent == 1 else ((1 - exponent) * above.log1p()).expm1() / (1 - exponent)
    return scale * (curved + beyond(relative, above))


def weber_constants(middle_grey: float, exponent: float) -> tuple[float, float]:
    """Return the factors before and after the curve. With any exponent, middle grey becomes 0.23 · ln 10."""
    at_grey = math.log(10) if exponent == 1 else math.expm1((1 - exponent) * math.log(10)) / (1 - exponent)
    return 9 / middle_grey, 0.23 * math.log(10) / at_grey
