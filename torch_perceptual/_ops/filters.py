"""Filters over the last two dimensions of `(*, C, H, W)`."""

import torch
import torch.nn.functional as F
from torch import Tensor

Rows = tuple[tuple[float, ...], ...]


def as_planes(image: Tensor) -> Tensor:
    """All planes as the channels of one image, in the memory layout that the device convolves best."""
    planes = image.reshape(1, -1, *image.shape[-2:])
    on_onednn = planes.is_cpu and planes.dtype == torch.float32
    return planes.movedim(1, -1).contiguous().movedim(-1, 1) if on_onednn else planes.contiguous()


def convolve(image: Tensor, kernel: Tensor, *, stride: int = 1, padding: tuple[int, int] = (0, 0)) -> Tensor:
    """`conv2d` of each plane by itself, with one kernel `(h, w)` or with one a channel, `(C, h, w)`."""
    kernels = kernel.expand(image.shape[:-2] + kernel.shape[-2:]).reshape(-1, 1, *kernel.shape[-2:])
    planes, count = as_planes(image), len(kernels)
    # A GPU runs depthwise convolutions in full float32, and all others in TF32, whose 10 bits would
    # drown small errors. It takes two planes to be depthwise.
    if count < 2:
        planes = torch.stack([planes.flatten(0, 1), planes.detach().flatten(0, 1)], -1).movedim(-1, 1)
        kernels = kernel.reshape(-1, 1, *kernel.shape[-2:])[:1].expand(2, -1, -1, -1)
    result = F.conv2d(planes, kernels, stride=stride, padding=padding, groups=len(kernels))
    result = result.unbind(1)[0] if count < 2 else result
    return result.reshape(image.shape[:-2] + result.shape[-2:])


def mirror(image: Tensor, margin: int) -> Tensor:
    """Extend every side as `b a | a b c`, however small the image is."""
    for dim in (-2, -1):
        size = image.shape[dim]
        index = torch.arange(-margin, size + margin, device=image.device) % (2 * size)
        index = torch.minimum(index, 2 * size - 1 - index)
        before, after = (
            image.index_select(dim, index[:margin]),
            image.index_select(dim, index[margin + size :]),
        )
        image = torch.cat([before, image, after], dim)
    return image


def box_sum(image: Tensor, size: int) -> Tensor:
    """The sum over an odd square around each pixel, clipped at the border."""
    columns = convolve(image, image.new_ones(size, 1), padding=(size // 2, 0))
    return convolve(columns, image.new_ones(1, size), padding=(0, size // 2))
