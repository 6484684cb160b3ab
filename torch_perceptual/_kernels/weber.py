"""The Weber distance with a fixed exponent, on any device: PyTorch's operators, in place.

It has so little arithmetic that fresh memory is most of its cost.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._ops.constants import constant
from .._ops.modes import is_eager, needs_gradient
from .._ops.pooling import spatial_mean
from . import fusion
from .choice import obstacle, requested
from .fusion import Gradients

Exponent = float | tuple[float, ...]


def mean_errors(
    reference: Callable[..., Tensor],
    prediction: Tensor,
    target: Tensor,
    weight: Tensor | None,
    *,
    exponent: Exponent,
    offset: float,
    floor: float,
    p: int,
) -> Tensor:
    """`reference(prediction, target, weight)`, by the fastest means."""
    inputs = [prediction, target] if weight is None else [prediction, target, weight]
    is_plain = is_eager() and not obstacle(inputs, (torch.float32, torch.float64))
    if requested() == "reference" or not is_plain or needs_gradient(weight):
        return reference(prediction, target, weight)
    options: dict[str, Any] = {"exponent": exponent, "offset": offset, "floor": floor, "p": p}
    return fusion.fused(
        reference, partial(_forward, **options), partial(_backward, **options), prediction, target, weight
    )


def _forward(
    _: list[bool],
    y: Tensor,
    x: Tensor,
    weight: Tensor | None,
    *,
    exponent: Exponent,
    offset: float,
    floor: float,
    p: int,
) -> tuple[Tensor, Tensor]:
    knee, y = floor - offset, y.expand(fusion.leading_shape(y, x) + y.shape[-3:])
    spare = x.clamp(max=knee)
    below = y.clamp(max=knee).sub_(spare)
    level = torch.clamp(x, min=knee, out=spare).add_(offset)
    difference = y.clamp(min=knee).add_(offset).div_(level).log_()
    if exponent != 1:
        # A power of 1e-20 gives the logarithm to the last digit.
        powers = _each(exponent, x, lambda a: 1 - a or 1e-20)
        difference.mul_(powers).expm1_().div_(powers).mul_(level.log_().mul_(powers).exp_())
    difference.addcmul_(below, _each(exponent, x, lambda a: floor**-a))
    if p == 2 and weight is None and difference.stride(-1) == 1:
        # Norms need no pass for the squares. Taken row by row, they also keep their digits.
        return torch.linalg.vector_norm(difference, dim=-1).square().sum(-1) / y.shape[
            -2:
        ].numel(), difference
    errors = torch.abs(difference, out=below) if p == 1 else torch.square(difference, out=below)
    return spatial_mean(errors, weight), difference


def _backward(
    wanted: list[bool],
    upstream: Tensor,
    y: Tensor,
    x: Tensor,
    weight: Tensor | None,
    difference: Tensor,
    *,
    exponent: Exponent,
    offset: float,
    floor: float,
    p: int,
) -> Gradients:
    slope = difference.sign() if p == 1 else difference

    def to(image: Tensor, sign: int) -> Tensor:
        level = (image.expand_as(slope) + offset).clamp_(min=floor)
        if exponent != 1:
            level.log_().mul_(_each(exponent, x, float)).exp_()
        gradient, scale = torch.div(slope, level, out=level), sign * p
        if weight is None:
            scale /= slope.shape[-2:].numel()  # type: ignore[assignment]
        else:
            gradient.mul_(fusion.pixel_shares(weight).reshape(weight.shape))
        return gradient.mul_(scale * upstream[..., None, None])

    return to(y, 1) if wanted[0] else None, to(x, -1) if wanted[1] else None, None


def _each(exponent: Exponent, like: Tensor, function: Callable[[float], float]) -> Tensor:
    exponents = exponent if isinstance(exponent, tuple) else (exponent,)
    return constant(tuple(map(function, exponents)), like)[:, None, None]
