"""Divisive normalization: each coefficient over a weighted sum of its neighbours' magnitudes."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .derivatives import Gradients, with_derivative
from .filters import Rows
from .modes import if_eager, is_eager, reuse_second
from .neighbours import lagged_products, neighbour_sum
from .sparse_filters import is_turned

RADIUS = 2
SIZE = 2 * RADIUS + 1


def normalize(band: Tensor, sigma: Tensor | float, weights: Tensor | Rows) -> Tensor:
    """`band / (sigma + conv2d(|band|, weights))`, for a 5×5 tensor of weights or `trimmed` numbers."""
    if isinstance(weights, Tensor):
        if is_eager() and is_turned(band):  # as every other level is
            return normalize(band.mT, sigma, weights.T).mT
        return with_derivative(_normalize, _normalize_derivative, band, sigma, weights)
    fixed: dict[str, Any] = {"sigma": sigma, "weights": weights}
    return with_derivative(partial(_normalize, **fixed), partial(_normalize_derivative, **fixed), band)


def normalized_difference(
    first: Tensor, second: Tensor, sigma: Tensor | float, weights: Tensor | Rows
) -> Tensor:
    second, first = normalize(second, sigma, weights), normalize(first, sigma, weights)
    # The hand-written derivative does not need `first`, but autograd refuses to write over a view.
    if is_eager() and first.shape == second.shape and not first._is_view():
        return first.sub_(second)
    return first - second


def _normalize(band: Tensor, sigma: Tensor | float, weights: Tensor | Rows) -> Tensor:
    return reuse_second(torch.div, band, neighbour_sum(band.abs(), weights, sigma))


def _normalize_derivative(
    upstream: Tensor, band: Tensor, sigma: Tensor | float, weights: Tensor | Rows
) -> Gradients:
    # Computing the divisor again halves what the forward pass must keep.
    magnitude = band.abs()
    divisor = neighbour_sum(magnitude, weights, sigma)
    direct = upstream / divisor
    # `pull` is minus the gradient of the divisor.
    if isinstance(weights, Tensor):
        pull = (direct * band).div_(divisor)
        of_weights = [-pull.sum(), -lagged_products(pull, magnitude, RADIUS)]
        flipped: Tensor | Rows = weights.flip(0, 1)
    else:
        pull = torch.mul(direct, band, out=if_eager(magnitude)).div_(divisor)
        of_weights, flipped = [], tuple(row[::-1] for row in weights[::-1])
    if not band.requires_grad:
        return [None, *of_weights]
    spread = neighbour_sum(pull, flipped, spare=divisor)
    return [direct.addcmul_(spread, torch.sign(band, out=if_eager(pull)), value=-1), *of_weights]


def trimmed(weights: Rows) -> Rows:
    """The smallest centred kernel that holds every weight above zero."""
    used = [
        (abs(i - RADIUS), abs(j - RADIUS)) for i, row in enumerate(weights) for j, w in enumerate(row) if w
    ]
    down, across = (max(reach) for reach in zip((0, 0), *used, strict=True))
    return tuple(
        row[RADIUS - across : RADIUS + across + 1] for row in weights[RADIUS - down : RADIUS + down + 1]
    )
