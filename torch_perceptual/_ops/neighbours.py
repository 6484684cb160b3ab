"""A weighted sum of each pixel's neighbours, with zeros beyond the border, and its derivatives."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

import math

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight

from . import filters
from .filters import Rows
from .modes import if_eager, is_eager, needs_gradient

# On a CPU, a convolution beats shifted slices from about here on.
_MANY_TAPS, _MANY_PLANES = 9, 4
_HAS_ONEDNN = torch.backends.mkldnn.is_available()


def neighbour_sum(
    image: Tensor, weights: Tensor | Rows, bias: Tensor | float | None = None, spare: Tensor | None = None
) -> Tensor:
    """`conv2d` of every plane with one centred kernel. The result may be written over `spare`."""
    down, across = len(weights) // 2, len(weights[0]) // 2
    if filters.launches_are_costly(image) or (_fills_vectors(image) and _is_dense(weights)):
        return filters.convolve(image, weights, bias=bias, padding=(down, across))
    taps = [
        (i - down, j - across, weight)
        for i, row in enumerate(weights)
        for j, weight in enumerate(row)
        if isinstance(weight, Tensor) or weight != 0
    ]
    if not is_eager() or needs_gradient(image, weights, bias):
        padded = _padded(image, down, across)
        terms = [(weight, _window(padded, image, i, j)) for i, j, weight in taps]
        total = filters.weighted_sum(terms or [(0.0, image)])
        return total if bias is None else total + bias
    total = (torch.empty_like(image) if spare is None else spare).fill_(0 if bias is None else bias)
    for i, j, weight in taps:
        if isinstance(weight, Tensor):
            _overlap(total, -i, -j).addcmul_(_overlap(image, i, j), weight)
        else:
            _overlap(total, -i, -j).add_(_overlap(image, i, j), alpha=weight)
    return total


def lagged_products(centre: Tensor, neighbour: Tensor, radius: int) -> Tensor:
    """The sum of `centre * shifted neighbour` for each shift, which is the gradient of the weights."""
    size = 2 * radius + 1
    if filters.launches_are_costly(centre):
        centre, neighbour = (image.reshape(1, -1, *image.shape[-2:]) for image in (centre, neighbour))
        planes = centre.shape[1]
        shape = (planes, 1, size, size)
        return conv2d_weight(neighbour, shape, centre, padding=radius, groups=planes).sum((0, 1))
    padded, shifts = _padded(neighbour, radius, radius), range(-radius, radius + 1)
    spare = if_eager(torch.empty_like(centre))
    sums = [torch.mul(centre, _window(padded, centre, i, j), out=spare).sum() for i in shifts for j in shifts]
    return torch.stack(sums).reshape(size, size)


def _is_dense(weights: Tensor | Rows) -> bool:
    return isinstance(weights, Tensor) or sum(len(row) - row.count(0) for row in weights) >= _MANY_TAPS


def _fills_vectors(image: Tensor) -> bool:
    on_onednn = _HAS_ONEDNN and is_eager() and image.dtype == torch.float32
    return on_onednn and math.prod(image.shape[:-2]) >= _MANY_PLANES


def _padded(image: Tensor, down: int, across: int) -> Tensor:
    """The sides by `cat`, because a compiler turns their `pad` into a test of every pixel read."""
    image = F.pad(image, (0, 0, down, down))
    side = image.new_zeros(*image.shape[:-1], across)
    return torch.cat([side, image, side], -1)


def _window(padded: Tensor, like: Tensor, down: int, across: int) -> Tensor:
    height, width = like.shape[-2:]
    top, left = (padded.shape[-2] - height) // 2 + down, (padded.shape[-1] - width) // 2 + across
    return padded[..., top : top + height, left : left + width]


def _overlap(image: Tensor, down: int, across: int) -> Tensor:
    """The pixels that stay inside when the image moves up and left by that much."""
    if down:
        image = image[..., down:, :] if down > 0 else image[..., :down, :]
    if across:
        image = image[..., across:] if across > 0 else image[..., :across]
    return image
