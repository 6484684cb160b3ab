"""Means over the image, and roots whose gradient is safe at zero."""

import torch
from torch import Tensor

from .derivatives import Gradients, with_derivative
from .modes import is_eager, needs_gradient

_PIXELS = (-2, -1)


def divide_or_zero(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, for a numerator that is zero wherever the denominator is."""
    return numerator / denominator.masked_fill(denominator == 0, 1)


def root(square: Tensor) -> Tensor:
    """The square root, with gradient 0 instead of infinity at 0. A NaN stays a NaN."""
    zero = square <= 0
    return square.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def spatial_mean(values: Tensor, weight: Tensor | None) -> Tensor:
    """`(*, C, H, W)` to `(*, C)`. Weights that are all zero give 0."""
    if weight is None:
        return values.mean(_PIXELS)
    return divide_or_zero((values * weight).sum(_PIXELS), weight.sum(_PIXELS))


def mean_square(values: Tensor, weight: Tensor | None) -> Tensor:
    """The `spatial_mean` of the squares."""
    if weight is not None:
        return spatial_mean(values.square(), weight)
    return with_derivative(_mean_square, _mean_square_derivative, values)


def _mean_square(values: Tensor) -> Tensor:
    if needs_gradient(values) or not is_eager() or 1 not in values.stride()[-2:]:
        return values.square().mean(_PIXELS)
    # Norms need no temporary image. Taken row by row, they also keep their digits.
    norms = torch.linalg.vector_norm(values, dim=values.dim() - (1 if values.stride(-1) == 1 else 2))
    return norms.square().sum(-1) / values.shape[-2:].numel()


def _mean_square_derivative(upstream: Tensor, values: Tensor) -> Gradients:
    return [values * (upstream * (2 / values.shape[-2:].numel()))[..., None, None]]


def with_mean(errors: Tensor, mean: Tensor) -> Tensor:
    """Rescale non-negative maps `(*, H, W)` so that they average to `mean`, of shape `(*)`."""
    return divide_or_zero(errors, errors.mean(_PIXELS, keepdim=True)) * mean[..., None, None]
