"""The Laplacian pyramid, with the borders of the NLPD authors' program."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .constants import constant
from .filters import as_planes, convolve, mirror

TAPS = (0.05, 0.25, 0.4, 0.25, 0.05)
_BLUR = tuple(tuple(a * b for a in TAPS) for b in TAPS)
_EVEN, _ODD = (0.1, 0.8, 0.1), (0.0, 0.5, 0.5)
_SPREAD = tuple(
    tuple(tuple(a * b for b in across) for a in down) for down in (_EVEN, _ODD) for across in (_EVEN, _ODD)
)


def laplacian_pyramid(image: Tensor, levels: int) -> list[Tensor]:
    """`levels - 1` bands from fine to coarse, then the low-pass residual."""
    image, bands = as_planes(image).reshape(image.shape), []
    for _ in range(levels - 1):
        if image.shape[-2:] == (1, 1):  # its band is exactly 0; a root would blow up the filters' rounding
            bands.append(image - image)
            continue
        coarse = reduce(image)
        bands.append(image - expand(coarse, *image.shape[-2:]))
        image = coarse
    return [*bands, image]


def reduce(fine: Tensor) -> Tensor:
    """Blur, and keep rows and columns 0, 2, 4, ..."""
    return convolve(mirror(fine, 2), constant(_BLUR, fine), stride=(2, 2))


def expand(coarse: Tensor, height: int, width: int) -> Tensor:
    """Continue by the edge value, and interpolate: even samples from three coarse ones, odd ones from two."""
    if coarse.numel() == 0:  # `pixel_shuffle` cannot take an empty batch backward
        return coarse[..., :1, :1].expand(*coarse.shape[:-2], height, width)
    extended = mirror(coarse, 1).unsqueeze(-3).expand(*coarse.shape[:-2], 4, -1, -1)
    kinds = convolve(extended, constant(_SPREAD, coarse))
    fine = F.pixel_shuffle(as_planes(kinds), 2)[..., :height, :width]
    return fine.reshape(*coarse.shape[:-2], height, width)


def enlarge(values: Tensor, level: int, height: int, width: int) -> Tensor:
    """From a level to the image's size, by repeating samples."""
    rows, columns = (torch.arange(size, device=values.device) // 2**level for size in (height, width))
    return values.index_select(-2, rows).index_select(-1, columns)
