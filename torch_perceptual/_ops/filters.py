"""Filters over the last two dimensions, and the choice between two ways of running them.

A depthwise convolution is one launch on a GPU. On a CPU, a sum of shifted slices is several times faster.
"""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from .constants import constant
from .derivatives import linear
from .modes import is_eager, reuse

Rows = tuple[tuple[float, ...], ...]


def launches_are_costly(image: Tensor) -> bool:
    """Whether few operations matter more than cheap ones. A compiler fuses them by itself."""
    return not image.is_cpu and is_eager() and image.numel() > 0


def convolve(
    image: Tensor,
    kernel: Tensor | Rows,
    *,
    bias: Tensor | float | None = None,
    stride: int = 1,
    padding: tuple[int, int] = (0, 0),
    transposed: bool = False,
    output_padding: tuple[int, int] = (0, 0),
) -> Tensor:
    """`conv2d` or `conv_transpose2d` of every plane with the same 2-D kernel."""
    planes = image.reshape(1, -1, *image.shape[-2:])
    count = planes.shape[1]
    weight = _repeated(kernel, (count, 1, len(kernel), len(kernel[0])), image)
    biases = None if bias is None else _repeated(bias, (count,), image)
    arguments = (planes, weight, biases, (stride, stride), padding, (1, 1), transposed, output_padding, count)
    if image.is_meta:  # on torch 2.9 it lacks the other entry point
        result = torch.convolution(*arguments)
    else:
        # Only this entry point can refuse TF32 for one call; its 10 bits would drown small errors.
        result = torch._convolution(
            *arguments,
            benchmark=False,
            deterministic=torch.backends.cudnn.deterministic or torch.are_deterministic_algorithms_enabled(),
            cudnn_enabled=torch.backends.cudnn.enabled,
            allow_tf32=False,
        )
    return result.reshape(image.shape[:-2] + result.shape[-2:])


def _repeated(values: Tensor | Rows | float, shape: tuple[int, ...], like: Tensor) -> Tensor:
    if isinstance(values, Tensor):
        return values.expand(shape).contiguous()
    return constant((values, shape), like, _build_repeated)


def _build_repeated(values_and_shape: tuple[Rows | float, tuple[int, ...]]) -> Tensor:
    values, shape = values_and_shape
    return torch.tensor(values, dtype=torch.float64, device="cpu").expand(shape).contiguous()


def weighted_sum(terms: Iterable[tuple[Tensor | float, Tensor]]) -> Tensor:
    """The sum of `weight * image` over the terms, accumulated in one buffer."""
    (weight, image), *others = terms
    total = image * weight
    for weight, image in others:
        if isinstance(weight, Tensor):
            total = reuse(torch.addcmul, total, image, weight)
        else:
            total = reuse(torch.add, total, image, alpha=weight)
    return total


def mirror(image: Tensor, margin: int) -> Tensor:
    """Extend every side as `b a | a b c`, however small the image is."""
    for dim in (-2, -1):
        size = image.shape[dim]
        index = torch.arange(-margin, size + margin, device=image.device)
        image = image.index_select(dim, mirrored(index, size))
    return image


def mirrored(index: Tensor, size: int) -> Tensor:
    index = index % (2 * size)
    return torch.minimum(index, 2 * size - 1 - index)


def box_sum(image: Tensor, size: int) -> Tensor:
    """The sum over an odd square around each pixel of `(*, C, H, W)`, clipped at the border."""

    def operator(x: Tensor) -> tuple[Tensor]:
        return (_box_sum(x, size),)

    return linear(operator, operator, image)[0] if size > 1 else image.clone()


def _box_sum(image: Tensor, size: int) -> Tensor:
    radius = size // 2
    if launches_are_costly(image):
        planes = image.reshape(-1, *image.shape[-2:])
        planes = F.avg_pool2d(planes, (size, 1), 1, (radius, 0), divisor_override=1)
        planes = F.avg_pool2d(planes, (1, size), 1, (0, radius), divisor_override=1)
        return planes.reshape(image.shape)
    return _window_sums(_window_sums(F.pad(image, (radius,) * 4), -2, size), -1, size)


def _window_sums(image: Tensor, dim: int, size: int) -> Tensor:
    """Sums of `size` neighbours by doubling: logarithmic cost, and none of a running sum's rounding."""
    if size == 1:
        return image
    half, count = size // 2, image.shape[dim] - size + 1
    halves = _window_sums(image, dim, half)
    sums = halves.narrow(dim, 0, count) + halves.narrow(dim, half, count)
    return reuse(torch.add, sums, image.narrow(dim, size - 1, count)) if size % 2 else sums
