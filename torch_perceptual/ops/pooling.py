"""Means over the image, and roots whose gradient is safe at zero."""

from torch import Tensor

_PIXELS = (-2, -1)


def divide_or_zero(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Return the quotient, for a numerator that is zero wherever the denominator is."""
    return numerator / denominator.masked_fill(denominator == 0, 1)


def root(square: Tensor, degree: float = 2) -> Tensor:
    """Return `square ** (1 / degree)`, with gradient 0 instead of infinity at 0. A NaN stays a NaN."""
    zero = square <= 0
    safe = square.masked_fill(zero, 1)
    return (safe.sqrt() if degree == 2 else safe ** (1 / degree)).masked_fill(zero, 0)


def power_mean(values: Tensor, shares: Tensor, exponent: float) -> Tensor:
    """`(Σ share · value^exponent)^(1 / exponent)` over the last dimension."""
    if exponent == 1:
        return (shares * values).sum(-1)
    largest = values.detach().amax(-1)  # keeps high powers from underflowing
    powers = root(divide_or_zero(values, largest[..., None]), 1 / exponent)
    return largest * root((shares * powers).sum(-1), exponent)


def mean_square(values: Tensor, dim: int = -3) -> Tensor:
    """Keep `dim`, by default that of the channels. `square` and `mean` have slower backward passes."""
    return (values * values).sum(dim, keepdim=True) / values.shape[dim]


def spatial_mean(values: Tensor, mask: Tensor | None) -> Tensor:
    """`(*, C, H, W)` to `(*, C)`. Weights that are all zero give 0."""
    if mask is None:
        return values.sum(_PIXELS) / (values.shape[-2] * values.shape[-1])
    return divide_or_zero((values * mask).sum(_PIXELS), mask.sum(_PIXELS))


def with_mean(errors: Tensor, mean: Tensor) -> Tensor:
    """Rescale non-negative maps `(*, H, W)` so that they average to `mean`, of shape `(*)`."""
    return divide_or_zero(errors, errors.mean(_PIXELS, keepdim=True)) * mean[..., None, None]


def zero_if_identical(result: Tensor, prediction: Tensor, target: Tensor) -> Tensor:
    """Batches of different sizes round differently, so equal images need not cancel by themselves."""
    # Through the difference, so that two infinities do not count as equal.
    identical = (prediction.detach() - target.detach()).abs().sum((-3, -2, -1)) == 0
    return result.masked_fill(identical.reshape(identical.shape + (1,) * (result.dim() - identical.dim())), 0)
