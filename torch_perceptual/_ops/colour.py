"""Colour conversions on `(*, 3, H, W)`, and the derivative of sRGB to CIELAB.

The constants are kornia's and scikit-image's (D65). Values outside [0, 1] follow the formulas.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .constants import constant
from .derivatives import linear
from .filters import Rows, weighted_sum
from .modes import is_eager, needs_gradient, reuse

_LUMA = (0.298936021293775, 0.587043074451121, 0.114020904255103)
_YCBCR = (
    _LUMA,
    tuple(0.564 * (blue - luma) for blue, luma in zip((0, 0, 1), _LUMA, strict=True)),
    tuple(0.713 * (red - luma) for red, luma in zip((1, 0, 0), _LUMA, strict=True)),
)
WHITE = (0.95047, 1.0, 1.08883)
_XYZ = ((0.412453, 0.357580, 0.180423), (0.212671, 0.715160, 0.072169), (0.019334, 0.119193, 0.950227))
_RELATIVE_XYZ = tuple(tuple(value / white for value in row) for row, white in zip(_XYZ, WHITE, strict=True))
_LAB = ((0.0, 116.0, 0.0), (500.0, -500.0, 0.0), (0.0, 200.0, -200.0))
_SRGB_KNEE, _SRGB_SLOPE = 0.04045, 1 / 12.92
_LAB_KNEE, _LAB_SLOPE = 0.008856, 7.787


def as_rgb(image: Tensor) -> Tensor:
    return image.expand(*image.shape[:-3], 3, -1, -1) if image.shape[-3] == 1 else image


def mix(matrix: Rows, image: Tensor) -> Tensor:
    """Multiply each pixel by a matrix. Not `matmul`, which users may have switched to TF32."""
    transposed = tuple(zip(*matrix, strict=True))
    return linear(lambda x: (_mix(transposed, x),), lambda x: (_mix(matrix, x),), image)[0]


def _mix(columns: Rows, image: Tensor) -> Tensor:
    weights = constant(columns, image)[..., None, None]
    return weighted_sum([(weights[c], image.narrow(-3, c, 1)) for c in range(len(columns))])


def luma(rgb: Tensor) -> Tensor:
    return mix((_LUMA,), rgb)


def ycbcr(rgb: Tensor) -> Tensor:
    return reuse(torch.add, mix(_YCBCR, rgb), constant((0.0, 0.5, 0.5), rgb)[:, None, None])


def srgb_to_xyz(srgb: Tensor) -> Tensor:
    """XYZ, divided by that of white."""
    return mix(_RELATIVE_XYZ, _decode(as_rgb(srgb))[0])


def xyz_to_lab(xyz: Tensor) -> Tensor:
    curve = _power(xyz.clamp(min=_LAB_KNEE), 1 / 3)
    x, y, z = _choose(_above(xyz, _LAB_KNEE), curve, _LAB_SLOPE * xyz + 4 / 29).unbind(-3)
    return torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], -3)


class LabJacobian:
    """The derivative of sRGB to CIELAB at each pixel of an image, as a product of its four factors.

    `blur` is an optional linear filter on XYZ, which makes this the derivative of S-CIELAB.
    """

    def __init__(self, srgb: Tensor, blur: Callable[[Tensor], Tensor] | None = None) -> None:
        self.blur = blur
        light, self.decoding_slope = _decode(srgb)
        xyz = self._to_xyz(light)
        curve = reuse(torch.mul, _power(xyz.clamp(min=_LAB_KNEE), -2 / 3), 1 / 3)
        self.compression_slope = _choose(_above(xyz, _LAB_KNEE), curve, constant(_LAB_SLOPE, xyz))

    def __call__(self, change: Tensor) -> Tensor:
        return mix(_LAB, reuse(torch.mul, self._to_xyz(change * self.decoding_slope), self.compression_slope))

    def transposed(self, change: Tensor) -> Tensor:
        """The transposed Jacobian times a change in CIELAB. It leaves out the blur."""
        xyz = reuse(torch.mul, _mix(_LAB, change), self.compression_slope)
        return reuse(torch.mul, _mix(_RELATIVE_XYZ, xyz), self.decoding_slope)

    def _to_xyz(self, light: Tensor) -> Tensor:
        xyz = mix(_RELATIVE_XYZ, light)
        return xyz if self.blur is None else self.blur(xyz)


def _decode(srgb: Tensor) -> tuple[Tensor, Tensor]:
    """Linear light, and its derivative."""
    above = _above(srgb, _SRGB_KNEE)
    base = reuse(torch.add, srgb.clamp(min=_SRGB_KNEE), 0.055)
    power = reuse(torch.mul, _power(base.clone(), 1.4), 1.055**-2.4)
    light = _choose(above, reuse(torch.mul, base, power), srgb * _SRGB_SLOPE)
    return light, _choose(above, reuse(torch.mul, power, 2.4), constant(_SRGB_SLOPE, srgb))


# On a CPU, `pow`, `where` and boolean images each cost ten of the operations that replace them here.


def _power(spare: Tensor, exponent: float) -> Tensor:
    return reuse(torch.exp, reuse(torch.mul, reuse(torch.log, spare), exponent))


def _above(image: Tensor, threshold: float) -> Tensor:
    if is_eager():
        return torch.gt(image, threshold, out=torch.empty_like(image))
    return image > threshold


def _choose(above: Tensor, spare: Tensor, below: Tensor) -> Tensor:
    if above.dtype == torch.bool:
        return torch.where(above, spare, below)
    return torch.lerp(below, spare, above, out=None if needs_gradient(spare, below) else spare)
