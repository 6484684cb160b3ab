"""Filters over the last two dimensions of `(*, C, H, W)`."""

import torch
import torch.nn.functional as F
from torch import Tensor

Rows = tuple[tuple[float, ...], ...]
Pair = tuple[int, int]

_STRIPS = 8


def as_planes(image: Tensor) -> Tensor:
    """All planes as the channels of one image, in the memory layout that the device convolves best."""
    if image.is_cpu and image.dtype == torch.float32:
        return _planes_last(image).contiguous().unsqueeze(0).movedim(-1, 1)
    return image.reshape(1, -1, *image.shape[-2:]).contiguous()


def _planes_last(image: Tensor) -> Tensor:
    return image.movedim((-2, -1), (0, 1)).reshape(*image.shape[-2:], -1)


def convolve(image: Tensor, kernel: Tensor, *, stride: Pair = (1, 1), padding: Pair = (0, 0)) -> Tensor:
    """`conv2d` of each plane by itself, with one kernel `(h, w)`, or kernels that broadcast to the planes.

    It is always depthwise, which a GPU runs in full float32. Other convolutions get TF32, whose 10 bits
    would drown small errors.
    """
    kernels = kernel.expand(image.shape[:-2] + kernel.shape[-2:]).reshape(-1, 1, *kernel.shape[-2:])
    if kernels.shape[0] == 0:
        one = convolve(
            image.new_zeros(1, *image.shape[-2:]),
            kernel.new_zeros(kernel.shape[-2:]),
            stride=stride,
            padding=padding,
        )
        return image.sum((-2, -1), keepdim=True) * one[0]
    if kernels.shape[0] == 1:
        result = _convolve_in_strips(image.reshape(image.shape[-2:]), kernels[0, 0], stride, padding)
    else:
        result = F.conv2d(as_planes(image), kernels, stride=stride, padding=padding, groups=kernels.shape[0])
    return result.reshape(image.shape[:-2] + result.shape[-2:])


def _convolve_in_strips(plane: Tensor, kernel: Tensor, stride: Pair, padding: Pair) -> Tensor:
    """One plane alone is not depthwise, so it is cut into several that overlap."""
    padded = F.pad(plane, (0, 0, padding[0], padding[0]))
    height = (padded.shape[0] - kernel.shape[0]) // stride[0] + 1
    step = stride[0] * ((height + _STRIPS - 1) // _STRIPS)
    within = torch.arange(step - stride[0] + kernel.shape[0], device=plane.device)
    rows = (step * torch.arange(_STRIPS, device=plane.device)[:, None] + within).clamp(
        max=padded.shape[0] - 1
    )
    strips = padded.index_select(0, rows.flatten()).unflatten(0, rows.shape)
    return convolve(strips, kernel, stride=stride, padding=(0, padding[1])).flatten(0, 1)[:height]


def mirror(image: Tensor, margin: int) -> Tensor:
    """Extend every side as `b a | a b c`, however small the image is."""
    pixels = _planes_last(image)
    for dim, size in enumerate(image.shape[-2:]):
        index = torch.arange(-margin, size + margin, device=image.device) % (2 * size)
        pixels = pixels.index_select(dim, torch.minimum(index, 2 * size - 1 - index))
    return pixels.movedim(-1, 0).reshape(image.shape[:-2] + pixels.shape[:2])


def box_sum(image: Tensor, size: int) -> Tensor:
    """The sum over an odd square around each pixel, clipped at the border."""
    columns = convolve(image, image.new_ones(size, 1), padding=(size // 2, 0))
    return convolve(columns, image.new_ones(1, size), padding=(0, size // 2))
