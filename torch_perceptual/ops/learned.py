"""Turn free offsets into valid weights. An offset of 0 gives the starting value exactly."""

from typing import Any

import torch
from torch import Tensor, nn

from .modes import is_transformed, may_be_dual, needs_gradient

LARGEST_OFFSET = 1e4
REACH = 0.75  # the offset at which `positive` doubles a weight


def offsets(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape))  # never without a dimension, which FSDP cannot shard


def positive(start: Tensor, offset: Tensor) -> Tensor:
    """Return about `start * exp(offset)`, in a form that neither overflows nor loses its gradient."""
    bounded = offset.detach().clamp(-LARGEST_OFFSET, LARGEST_OFFSET) + (offset - offset.detach())
    return start * bounded.asinh().exp()


def non_negative(start: Tensor, offset: Tensor, most: float = LARGEST_OFFSET) -> Tensor:
    """`start + offset`, reflected at 0 and at `most`. Unlike with `abs`, the slope at 0 is 1."""
    value = start + offset
    value = torch.where(value >= 0, value, -value) % (2 * most)
    return torch.where(value <= most, value, 2 * most - value)


def guarded(offset: Tensor, lowest: float | Tensor = -REACH, highest: float | Tensor = REACH) -> Tensor:
    """Return the offset as it is. Beyond the bounds, its gradient always leads back towards them.

    An optimizer that minimizes the loss itself would otherwise move the weights until it sees nothing.
    """
    if not needs_gradient(offset) or is_transformed() or may_be_dual():
        return offset
    return _Guard.apply(offset, offset.detach() - offset.detach().clamp(lowest, highest))  # type: ignore[arg-type]


class _Guard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, offset: Tensor, excess: Tensor) -> Tensor:
        ctx.save_for_backward(excess)
        return offset.view_as(offset)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (excess,) = ctx.saved_tensors
        return gradient.where(excess == 0, gradient.copysign(excess)), None
