"""The Weber distance with a fixed exponent, on any device: PyTorch's operators, in place.

It has so little arithmetic that fresh memory is most of its cost.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._ops.constants import constant
from .._ops.pooling import spatial_mean
from . import fusion
from .fusion import Gradients

Exponent = float | tuple[float, ...]


def forward(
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
    knee, y = floor - offset, torch.broadcast_tensors(y, x)[0]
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


def backward(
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
