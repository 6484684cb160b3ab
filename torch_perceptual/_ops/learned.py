"""Turn free offsets into valid weights. An offset of 0 gives the starting value exactly."""

import torch
from torch import Tensor, nn

from .constants import constant

_LARGEST_OFFSET = 1e4


def offsets(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape))  # never without a dimension, which FSDP cannot shard


def positive(start: object, offset: Tensor, like: Tensor) -> Tensor:
    """`start * exp(offset)` for small offsets; large ones neither overflow nor lose their gradient."""
    offset = offset.to(like.dtype)
    bounded = offset.detach().clamp(-_LARGEST_OFFSET, _LARGEST_OFFSET) + (offset - offset.detach())
    return constant(start, like) * bounded.asinh().exp()


def non_negative(start: object, offset: Tensor, like: Tensor, most: float = _LARGEST_OFFSET) -> Tensor:
    """`start + offset`, reflected at 0 and at `most`. Unlike with `abs`, the slope at 0 is 1."""
    value = constant(start, like) + offset.to(like.dtype)
    value = torch.where(value >= 0, value, -value) % (2 * most)
    return torch.where(value <= most, value, 2 * most - value)
