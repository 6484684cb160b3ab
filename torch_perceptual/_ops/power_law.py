"""Differences of P, the integral of the density `u ** -exponent`, with `u = value + offset`."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .derivatives import Gradients, with_derivative
from .modes import needs_gradient, reuse, reuse_second

SMALLEST_FLOOR = 1e-6


def measure_difference(prediction: Tensor, target: Tensor, exponent: Tensor | float, offset: float) -> Tensor:
    """`P(prediction) - P(target)`. Below `u = max(offset, 1e-6)`, P follows its tangent."""
    if needs_gradient(exponent):
        return _difference(prediction, target, exponent, offset)
    fixed: dict[str, Any] = {"exponent": exponent, "offset": offset}
    derivative = partial(_difference_derivative, **fixed)
    return with_derivative(partial(_difference, **fixed), derivative, prediction, target)


def _difference(prediction: Tensor, target: Tensor, exponent: Tensor | float, offset: float) -> Tensor:
    floor = max(offset, SMALLEST_FLOOR)
    # At the knee itself these share the slope, where two clamps would lose or double it.
    knee = target.new_full((), floor - offset)
    below = reuse(torch.sub, prediction.minimum(knee), target.minimum(knee))
    y, x = (reuse(torch.add, image.maximum(knee), offset) for image in (prediction, target))
    # Working from the ratio makes equal pixels differ by exactly 0.
    above = reuse(torch.log, reuse(torch.div, y, x))
    if isinstance(exponent, Tensor) or exponent != 1:
        scale = reuse(torch.exp, reuse(torch.mul, x.log(), 1 - exponent))
        above = reuse(torch.mul, _box_cox(above, 1 - exponent), scale)
    if isinstance(exponent, Tensor):
        return reuse(torch.addcmul, above, below, floor**-exponent)
    return reuse(torch.add, above, below, alpha=floor**-exponent)


def _box_cox(spare_log: Tensor, power: Tensor | float) -> Tensor:
    """`(exp(power * log) - 1) / power`, accurate and differentiable at and near a power of 0."""
    if not isinstance(power, Tensor):
        return reuse(torch.div, reuse(torch.expm1, reuse(torch.mul, spare_log, power)), power)
    near = power.abs() < torch.finfo(power.dtype).eps ** 0.25 / 4
    far_power = power.masked_fill(near, 1)
    closed = torch.expm1(spare_log * far_power) * (~near / far_power)
    series = near * power**3 / 24
    for coefficient in (power * power / 6, power / 2, 1):
        series = torch.addcmul(near * coefficient, series, spare_log)
    return torch.addcmul(closed, series, spare_log)


def _difference_derivative(
    upstream: Tensor, prediction: Tensor, target: Tensor, exponent: Tensor | float, offset: float
) -> Gradients:
    def through(image: Tensor) -> Tensor:
        level = (image + offset).clamp_(min=max(offset, SMALLEST_FLOOR))
        if isinstance(exponent, Tensor) or exponent != 1:
            level = level.log_().mul_(exponent).exp_()
        return reuse_second(torch.div, upstream, level)

    return through(prediction), -through(target) if target.requires_grad else None
