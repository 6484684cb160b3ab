"""Colour conversions on `(*, 3, H, W)`, and the derivative of sRGB to CIELAB.

The constants are kornia's and scikit-image's (D65). Values outside [0, 1] follow the formulas.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .constants import constant
from .filters import Rows
from .transfer import SRGB_KNEE, SRGB_SLOPE, power, srgb_to_light

LUMA = (0.298936021293775, 0.587043074451121, 0.114020904255103)
YCBCR = (
    LUMA,
    tuple(0.564 * (blue - luma) for blue, luma in zip((0, 0, 1), LUMA, strict=True)),
    tuple(0.713 * (red - luma) for red, luma in zip((1, 0, 0), LUMA, strict=True)),
)
CHROMA = tuple(row[::2] for row in YCBCR[1:])  # from R − G and B − G
YCBCR_OFFSETS = (0.0, 0.5, 0.5)
STUDIO_LUMA = (tuple(219 / 255 * weight for weight in (0.299, 0.587, 0.114)),)
WHITE = (0.95047, 1.0, 1.08883)
_XYZ = ((0.412453, 0.357580, 0.180423), (0.212671, 0.715160, 0.072169), (0.019334, 0.119193, 0.950227))
RELATIVE_XYZ = tuple(tuple(value / white for value in row) for row, white in zip(_XYZ, WHITE, strict=True))
LAB = ((0.0, 116.0, 0.0), (500.0, -500.0, 0.0), (0.0, 200.0, -200.0))
LAB_KNEE, LAB_SLOPE = 0.008856, 7.787
LUMINANCE, PQ_LUMINANCE = (0.2126, 0.7152, 0.0722), (0.2627, 0.6780, 0.0593)


def as_rgb(image: Tensor) -> Tensor:
    return image.expand(*image.shape[:-3], 3, -1, -1) if image.shape[-3] == 1 else image


def mix(matrix: Rows, image: Tensor) -> Tensor:
    """Multiply each pixel by a matrix. Not `matmul`, which users may have switched to TF32."""
    return _mixed(matrix, *image.unbind(-3))


def _mixed(matrix: Rows, first: Tensor, *others: Tensor) -> Tensor:
    rows = []
    for row in matrix:
        total = first * row[0]
        for weight, channel in zip(row[1:], others, strict=True):
            total = total.add(channel, alpha=weight) if weight else total
        rows.append(total)
    return torch.stack(rows, -3)


def luma(rgb: Tensor) -> Tensor:
    return mix((LUMA,), rgb)


def studio_luma(image: Tensor) -> Tensor:
    """Return the Y of BT.601, with black at 16 and white at 235 of 255, as super-resolution papers use it."""
    return mix(STUDIO_LUMA, as_rgb(image)) + 16 / 255


def ycbcr(rgb: Tensor) -> Tensor:
    return mix(YCBCR, rgb) + constant(YCBCR_OFFSETS, rgb)[:, None, None]


def chroma(rgb: Tensor) -> Tensor:
    """Return Cb and Cr without their offset. From differences of channels, grey gives exactly 0."""
    red, green, blue = rgb.unbind(-3)
    return _mixed(CHROMA, red - green, blue - green)


def srgb_to_xyz(srgb: Tensor) -> Tensor:
    """XYZ, divided by that of white."""
    return mix(RELATIVE_XYZ, srgb_to_light(as_rgb(srgb)))


def xyz_to_lab(xyz: Tensor) -> Tensor:
    curve = power(xyz.clamp(min=LAB_KNEE), 1 / 3)
    x, y, z = torch.where(xyz > LAB_KNEE, curve, LAB_SLOPE * xyz + 4 / 29).unbind(-3)
    return torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], -3)


class LabJacobian:
    """The derivative of sRGB to CIELAB at each pixel of an image, as a product of its four factors.

    `blur` is an optional linear filter on XYZ, which makes this the derivative of S-CIELAB.
    """

    def __init__(self, srgb: Tensor, blur: Callable[[Tensor], Tensor] | None = None) -> None:
        self.blur = blur
        light = srgb_to_light(srgb)
        curve_slope = 2.4 * light / (srgb.clamp(min=SRGB_KNEE) + 0.055)
        self.decoding_slope = torch.where(srgb > SRGB_KNEE, curve_slope, SRGB_SLOPE)
        xyz = self._to_xyz(light)
        root_slope = power(xyz.clamp(min=LAB_KNEE), -2 / 3) / 3
        self.compression_slope = torch.where(xyz > LAB_KNEE, root_slope, LAB_SLOPE)

    def __call__(self, change: Tensor) -> Tensor:
        return mix(LAB, self.compression_slope * self._to_xyz(self.decoding_slope * change))

    def _to_xyz(self, light: Tensor) -> Tensor:
        xyz = mix(RELATIVE_XYZ, light)
        return xyz if self.blur is None else self.blur(xyz)
