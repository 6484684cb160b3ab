"""Divisive normalization: each coefficient over a weighted sum of its neighbours' magnitudes."""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight

from . import filters
from .derivatives import Gradients, with_derivative
from .filters import Rows
from .modes import reuse, reuse_second

RADIUS = 2
SIZE = 2 * RADIUS + 1


def normalize(band: Tensor, sigma: Tensor | float, weights: Tensor | Rows) -> Tensor:
    """`band / (sigma + conv2d(|band|, weights))` for 5×5 weights, with zeros beyond the border."""
    if isinstance(weights, Tensor):
        return with_derivative(_normalize, _normalize_derivative, band, sigma, weights)
    fixed: dict[str, Any] = {"sigma": sigma, "weights": _trimmed(weights)}
    return with_derivative(partial(_normalize, **fixed), partial(_normalize_derivative, **fixed), band)


def _normalize(band: Tensor, sigma: Tensor | float, weights: Tensor | Rows) -> Tensor:
    return reuse_second(torch.div, band, _neighbour_sum(band.abs(), weights, sigma))


def _normalize_derivative(
    upstream: Tensor, band: Tensor, sigma: Tensor | float, weights: Tensor | Rows
) -> Gradients:
    # Computing the divisor again halves what the forward pass must keep.
    magnitude = band.abs()
    divisor = _neighbour_sum(magnitude, weights, sigma)
    direct = upstream / divisor
    pull = (direct * band).div_(divisor)  # minus the gradient of the divisor
    of_weights = []
    if isinstance(weights, Tensor):
        of_weights = [-pull.sum(), -_lagged_products(pull, magnitude)]
        flipped: Tensor | Rows = weights.flip(0, 1)
    else:
        flipped = tuple(row[::-1] for row in weights[::-1])
    if not band.requires_grad:
        return [None, *of_weights]
    del magnitude
    sign = torch.sign(band, out=divisor)
    return [direct.addcmul_(_neighbour_sum(pull, flipped), sign, value=-1), *of_weights]


def _neighbour_sum(image: Tensor, weights: Tensor | Rows, bias: Tensor | float | None = None) -> Tensor:
    down, across = len(weights) // 2, len(weights[0]) // 2
    if filters.prefers_convolution(image):
        return filters.convolve(image, weights, bias=bias, padding=(down, across))
    padded = F.pad(image, (across, across, down, down))
    height, width = image.shape[-2:]
    terms = [
        (weights[i][j], padded[..., i : i + height, j : j + width])
        for i in range(2 * down + 1)
        for j in range(2 * across + 1)
        if isinstance(weights, Tensor) or weights[i][j] != 0
    ]
    total = filters.weighted_sum(terms or [(0.0, image)])
    return total if bias is None else reuse(torch.add, total, bias)


def _trimmed(weights: Rows) -> Rows:
    """The smallest centred kernel that holds every weight above zero."""
    used = [
        (abs(i - RADIUS), abs(j - RADIUS)) for i, row in enumerate(weights) for j, w in enumerate(row) if w
    ]
    down, across = (max(reach) for reach in zip((0, 0), *used, strict=True))
    return tuple(
        row[RADIUS - across : RADIUS + across + 1] for row in weights[RADIUS - down : RADIUS + down + 1]
    )


def _lagged_products(centre: Tensor, neighbour: Tensor) -> Tensor:
    """The sum of `centre * shifted neighbour` for each of the 5×5 shifts."""
    if filters.prefers_convolution(centre):
        centre, neighbour = filters.as_channels(centre), filters.as_channels(neighbour)
        planes = centre.shape[1]
        shape = (planes, 1, SIZE, SIZE)
        return conv2d_weight(neighbour, shape, centre, padding=RADIUS, groups=planes).sum((0, 1))
    # With zeros between the rows, every shift is a dot product of two contiguous vectors.
    row = centre.shape[-1] + 2 * RADIUS
    flat = F.pad(neighbour, (RADIUS,) * 4).reshape(-1)
    count = max(len(flat) - 2 * RADIUS * (row + 1), 0)
    anchor = F.pad(centre, (0, 2 * RADIUS, 0, 2 * RADIUS)).reshape(-1)[:count]
    starts = [i * row + j for i in range(SIZE) for j in range(SIZE)]
    return torch.stack([anchor.dot(flat[start : start + count]) for start in starts]).reshape(SIZE, SIZE)
