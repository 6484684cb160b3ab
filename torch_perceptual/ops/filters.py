"""Filters over the last two dimensions of `(*, C, H, W)`."""

import torch
import torch.nn.functional as F
from torch import Tensor

Rows = tuple[tuple[float, ...], ...]
Pair = tuple[int, int]

_MOST_PLANES = 2**15  # in one convolution; Apple GPUs refuse twice as many channels


def as_planes(image: Tensor) -> Tensor:
    """Return all planes as the channels of one image, in the memory layout that the device convolves best."""
    if image.is_cpu and image.dtype == torch.float32:
        pixels = image.movedim((-2, -1), (0, 1)).reshape(*image.shape[-2:], -1)
        return pixels.contiguous().unsqueeze(0).movedim(-1, 1)
    return image.reshape(1, -1, *image.shape[-2:]).contiguous()


def convolve(image: Tensor, kernel: Tensor, *, stride: Pair = (1, 1), padding: Pair = (0, 0)) -> Tensor:
    """Apply `conv2d` to each plane by itself, with one kernel `(h, w)` or kernels that broadcast to them.

    It is always depthwise, which a GPU runs in full float32. Other convolutions get TF32, whose 10 bits
    would drown small errors.
    """
    kernels = kernel.expand(image.shape[:-2] + kernel.shape[-2:]).reshape(-1, 1, *kernel.shape[-2:])
    result = _depthwise(as_planes(image), kernels, stride, padding)
    return result.reshape(image.shape[:-2] + result.shape[-2:])


def _depthwise(planes: Tensor, kernels: Tensor, stride: Pair, padding: Pair) -> Tensor:
    count = kernels.shape[0]
    if count > _MOST_PLANES:
        parts = zip(planes.split(_MOST_PLANES, 1), kernels.split(_MOST_PLANES), strict=True)
        return torch.cat([_depthwise(*part, stride, padding) for part in parts], 1)
    if count < 2:  # a depthwise convolution needs two planes
        extra = (0, 0, 0, 0, 0, 2 - count)
        padded = as_planes(F.pad(planes, extra)), F.pad(kernels, (0, 0, *extra))
        return _depthwise(*padded, stride, padding)[:, :count]
    return F.conv2d(planes, kernels, stride=stride, padding=padding, groups=count)


def mirror(image: Tensor, margin: int) -> Tensor:
    """Extend every side as `b a | a b c`, however small the image is."""
    for dim in (-2, -1):
        size = image.shape[dim]
        if margin == 2 and size > 4:  # the pyramid's case, in one operation each way
            a, b, middle, c, d = image.split([1, 1, size - 4, 1, 1], dim)
            image = torch.cat([b, a, a, b, middle, c, d, d, c], dim)
        elif size > 2 * margin:
            first, middle, last = image.split([margin, size - 2 * margin, margin], dim)
            image = torch.cat([first.flip(dim), first, middle, last, last.flip(dim)], dim)
        else:
            periods = margin // (2 * size) + 1
            repeated = torch.cat([image, image.flip(dim)] * (2 * periods + 1), dim)
            image = repeated.narrow(dim, 2 * size * periods - margin, size + 2 * margin)
    return image


def repeat_edges(image: Tensor, margin: int) -> Tensor:
    """Extend every side as `a a | a b c`.

    Under `torch.compile`, the backward pass of `F.pad(mode="replicate")` fails on channels-last tensors.
    """
    for dim in (-2, -1):
        size = image.shape[dim]
        # The backward pass of `split` is one operation, where each `narrow` would fill a whole tensor.
        pieces = image.split([1, size - 2, 1], dim) if size > 2 else image.split(1, dim)
        image = torch.cat([*[pieces[0]] * margin, *pieces, *[pieces[-1]] * margin], dim)
    return image


def box_sum(image: Tensor, size: int) -> Tensor:
    """Return the sum over an odd square around each pixel, clipped at the border."""
    columns = convolve(image, image.new_ones(size, 1), padding=(size // 2, 0))
    return convolve(columns, image.new_ones(1, size), padding=(0, size // 2))
