"""The CIE colour differences."""

import math
from typing import Literal

import torch
from torch import Tensor

from ..ops import checks
from ..ops.colour import srgb_to_xyz, xyz_to_lab
from ..ops.inputs import DataRange
from ..ops.pooling import root
from .base import Metric, Reduction

Formula = Literal["cie76", "cie94", "ciede2000"]

_DEGREE = math.pi / 180


class DeltaE(Metric):
    """The mean colour difference ΔE between sRGB images, equal to scikit-image's.

    Args:
        formula: `"cie76"` (the default), `"cie94"` (graphic arts, with the target as reference) or
            `"ciede2000"`.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.

    Examples:
        >>> round(float(DeltaE()(torch.zeros(3, 4, 4), torch.ones(3, 4, 4))))
        100
    """

    option_names = ("formula",)
    _command = "delta-e"

    def __init__(
        self, *, formula: Formula = "cie76", reduction: Reduction = "mean", data_range: DataRange = None
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.formula = checks.choice("formula", formula, ("cie76", "cie94", "ciede2000"))

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        formula = {"cie76": cie76, "cie94": _cie94, "ciede2000": _ciede2000}[self.formula]
        return formula(xyz_to_lab(srgb_to_xyz(prediction)), xyz_to_lab(srgb_to_xyz(target)))


def cie76(sample: Tensor, reference: Tensor) -> Tensor:
    return root((sample - reference).square().sum(-3))


def _cie94(sample: Tensor, reference: Tensor) -> Tensor:
    lightness, red, yellow = (sample - reference).unbind(-3)
    reference_chroma = _chroma(*reference.unbind(-3)[1:])
    chroma = _chroma(*sample.unbind(-3)[1:]) - reference_chroma
    hue_squared = red.square() + yellow.square() - chroma.square()
    return root(
        lightness.square()
        + (chroma / (1 + 0.045 * reference_chroma)).square()
        + hue_squared / (1 + 0.015 * reference_chroma).square()
    )


def _ciede2000(sample: Tensor, reference: Tensor) -> Tensor:
    (l1, a1, b1), (l2, a2, b2) = reference.unbind(-3), sample.unbind(-3)
    stretch = 1.5 - 0.5 * _vividness((_chroma(a1, b1) + _chroma(a2, b2)) / 2)
    c1, h1 = _polar(stretch * a1, b1)
    c2, h2 = _polar(stretch * a2, b2)

    # The short way round the hue circle. With a grey, the hue term is 0 whatever these angles are.
    turn = h2 - h1
    turn = torch.where(turn.abs() > math.pi, turn - 2 * math.pi * turn.sign(), turn)
    mean_hue = (h1 + turn / 2) % (2 * math.pi)
    mean_chroma = (c1 + c2) / 2
    from_middle = ((l1 + l2) / 2 - 50).square()
    hue_weight = (
        1
        - 0.17 * torch.cos(mean_hue - 30 * _DEGREE)
        + 0.24 * torch.cos(2 * mean_hue)
        + 0.32 * torch.cos(3 * mean_hue + 6 * _DEGREE)
        - 0.20 * torch.cos(4 * mean_hue - 63 * _DEGREE)
    )
    lightness = (l2 - l1) / (1 + 0.015 * from_middle / (20 + from_middle).sqrt())
    chroma = (c2 - c1) / (1 + 0.045 * mean_chroma)
    hue = 2 * root(c1 * c2) * torch.sin(turn / 2) / (1 + 0.015 * mean_chroma * hue_weight)
    blueness = torch.exp(-((mean_hue / _DEGREE - 275) / 25).square())
    rotation = -2 * _vividness(mean_chroma) * torch.sin(60 * _DEGREE * blueness)
    return root(lightness.square() + chroma.square() + hue.square() + rotation * chroma * hue)


def _chroma(a: Tensor, b: Tensor) -> Tensor:
    return root(a.square() + b.square())


def _polar(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    chroma = _chroma(a, b)
    return chroma, torch.atan2(b, a + (chroma == 0)) % (2 * math.pi)


def _vividness(chroma: Tensor) -> Tensor:
    """`sqrt(C⁷ / (C⁷ + 25⁷))`, which is 1 to the last digit long before the power overflows."""
    scaled = (chroma / 25).clamp(max=200)
    power = scaled.square() * scaled * root(scaled)
    return power / (1 + power.square()).sqrt()
