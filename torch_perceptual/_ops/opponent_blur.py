"""The spatial filter of S-CIELAB (Zhang and Wandell 1997)."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .colour import WHITE, mix
from .constants import constant
from .derivatives import linear
from .filters import Rows, mirror

_OPPONENT = (
    (0.2787336, 0.7218031, -0.1065520),
    (-0.4487736, 0.2898056, 0.0771569),
    (0.0859513, -0.5899859, 0.5011089),
)
_GAUSSIANS = (  # opponent plane, half-width in degrees, weight
    (0, 0.05, 1.00327),
    (0, 0.225, 0.114416),
    (0, 7.0, -0.117686),
    (1, 0.0685, 0.616725),
    (1, 0.826, 0.383275),
    (2, 0.0920, 0.567885),
    (2, 0.6451, 0.432115),
)
_FINE_SAMPLES_PER_DEGREE = 224


def _mixing_matrices() -> tuple[Rows, Rows]:
    """From relative XYZ to one plane a Gaussian, and from their blurs back."""
    forward = [[value * white for value, white in zip(row, WHITE, strict=True)] for row in _OPPONENT]
    inverse = np.linalg.inv(forward).tolist()
    return (
        tuple(tuple(forward[plane]) for plane, _, _ in _GAUSSIANS),
        tuple(tuple(row[plane] * weight for plane, _, weight in _GAUSSIANS) for row in inverse),
    )


_SPLIT, _MERGE = _mixing_matrices()


def opponent_blur(xyz: Tensor, samples_per_degree: float) -> Tensor:
    """Blur relative XYZ as the eye does: colour more than lightness."""
    taps = constant(samples_per_degree, xyz, _gaussian_taps)
    radius = taps.shape[1] // 2
    planes = mix(_SPLIT, mirror(xyz, radius))
    (blurred,) = linear(
        lambda x: (_separable(x, taps),), lambda x: (_separable(F.pad(x, (2 * radius,) * 4), taps),), planes
    )
    return mix(_MERGE, blurred)


def _separable(image: Tensor, taps: Tensor) -> Tensor:
    """Filter each channel with its own symmetric taps, without padding."""
    planes = image.reshape(-1, *image.shape[-3:])
    if image.device.type == "cpu" and image.dtype == torch.float32:
        planes = planes.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)  # ten times as fast
    for kernel in (taps[:, None, :, None], taps[:, None, None, :]):
        planes = F.conv2d(planes, kernel, groups=len(taps))
    return planes.contiguous().reshape(image.shape[:-2] + planes.shape[-2:])


def _gaussian_taps(samples_per_degree: float) -> Tensor:
    """Each Gaussian, built on a grid fine enough for the narrowest and then thinned out."""
    step = math.ceil(_FINE_SAMPLES_PER_DEGREE / samples_per_degree)
    fine = step * samples_per_degree
    reach = math.ceil(fine / 2) - 1
    positions = torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu")
    widths = torch.tensor([width * fine - 1 for _, width, _ in _GAUSSIANS], dtype=torch.float64, device="cpu")
    gaussians = torch.softmax(-4 * math.log(2) * (positions / widths[:, None]) ** 2, -1)
    kept = positions[reach % step :: step]
    triangles = (1 - (positions[:, None] - kept).abs() / step).clamp(min=0)
    return gaussians @ triangles
