"""Turn free offsets into valid weights. An offset of 0 gives the starting value exactly."""

import torch
from torch import Tensor, nn

LARGEST_OFFSET = 1e4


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
