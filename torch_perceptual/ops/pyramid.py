"""The Laplacian pyramid, with the borders of the NLPD authors' program."""

import torch.nn.functional as F
from torch import Tensor

from .constants import constant
from .filters import as_planes, convolve, mirror, repeat_edges

TAPS = (0.05, 0.25, 0.4, 0.25, 0.05)
_BLUR = tuple(tuple(a * b for a in TAPS) for b in TAPS)
# Repeating each sample and filtering with these taps equals inserting zeros and filtering with twice TAPS.
_SMOOTH = tuple(tuple(a * b for a in (0.1, 0.4, 0.4, 0.1)) for b in (0.1, 0.4, 0.4, 0.1))


def laplacian_pyramid(image: Tensor, levels: int) -> list[Tensor]:
    """Return `levels - 1` bands from fine to coarse, then the low-pass residual."""
    planes, bands = as_planes(image), []
    for _ in range(levels - 1):
        coarse = reduce(planes)
        # The band of one sample is exactly 0. A root would blow up the filters' rounding.
        bands.append(planes - (planes if planes.shape[-2:] == (1, 1) else expand(coarse, *planes.shape[-2:])))
        planes = coarse
    return [band.reshape(image.shape[:-2] + band.shape[-2:]) for band in (*bands, planes)]


def gaussian_pyramid(image: Tensor, levels: int) -> list[Tensor]:
    pyramid = [image]
    for _ in range(levels - 1):
        pyramid.append(reduce(pyramid[-1]))
    return pyramid


def reduce(fine: Tensor) -> Tensor:
    """Blur, and keep rows and columns 0, 2, 4, ..."""
    return convolve(mirror(fine, 2), constant(_BLUR, fine), stride=(2, 2))


def expand(coarse: Tensor, height: int, width: int) -> Tensor:
    """Interpolate `(1, planes, h, w)` to the finer size, continuing it by its edge values."""
    if coarse.numel() == 0:  # `interpolate` cannot take an empty batch
        return coarse[..., :1, :1].expand(-1, -1, height, width)
    repeated = F.interpolate(repeat_edges(coarse, 1), scale_factor=2.0)
    return convolve(repeated, constant(_SMOOTH, coarse))[..., 1 : height + 1, 1 : width + 1]


def enlarge(values: Tensor, level: int, height: int, width: int) -> Tensor:
    """Interpolate a level `(*, h, w)` smoothly up to the image's size."""
    planes = as_planes(values)
    for finer in reversed(range(level)):
        planes = expand(planes, (height - 1) // 2**finer + 1, (width - 1) // 2**finer + 1)
    return planes.reshape(*values.shape[:-2], height, width)
