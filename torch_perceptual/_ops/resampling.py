"""The pyramid's reduce and expand steps and their adjoints."""

import torch
import torch.nn.functional as F
from torch import Tensor

from . import filters
from .modes import is_eager

_TAPS = (0.05, 0.25, 0.4, 0.25, 0.05)
_EXPAND_GAIN = 2.0  # on each axis, to make up for the inserted zeros
_KERNELS = {
    gain: tuple(tuple(gain * gain * a * b for a in _TAPS) for b in _TAPS) for gain in (1.0, _EXPAND_GAIN)
}

Margins = tuple[int, int, int, int]  # left, right, top, bottom
_EDGE: Margins = (1, 1, 1, 1)


def reduce(fine: Tensor) -> Tensor:
    """Blur, and keep rows and columns 0, 2, 4, ..."""
    return _downsample(_extend(fine, _reduce_margins(*fine.shape[-2:])), 1.0, padding=0)


def reduce_adjoint(coarse: Tensor, height: int, width: int) -> Tensor:
    extended = _upsample(coarse, 2 * coarse.shape[-2] + 3, 2 * coarse.shape[-1] + 3, 1.0, padding=2)
    return _fold(extended, _reduce_margins(height, width))


def expand(coarse: Tensor, height: int, width: int) -> Tensor:
    return _upsample(_extend(coarse, _EDGE), height, width, _EXPAND_GAIN, padding=0)


def expand_adjoint(fine: Tensor) -> Tensor:
    return _fold(_downsample(fine, _EXPAND_GAIN, padding=4), _EDGE)


def _reduce_margins(height: int, width: int) -> Margins:
    return 2, 1 + width % 2, 2, 1 + height % 2


def _extend(image: Tensor, margins: Margins) -> Tensor:
    """Mirror the borders by one or two samples."""
    left, right, top, bottom = margins
    if not is_eager() or image.numel() == 0:
        return filters.mirror(filters.mirror(image, -2, top, bottom), -1, left, right)
    planes = filters.as_channels(image) if filters.prefers_convolution(image) else image.flatten(0, -3)
    extended = F.pad(planes, margins, mode="replicate")
    for dim, before, after in ((-1, left, right), (-2, top, bottom)):
        if before == 2:
            extended.select(dim, 0).copy_(extended.select(dim, 3))
        if after == 2:
            extended.select(dim, -1).copy_(extended.select(dim, -4))
    return extended.reshape(image.shape[:-2] + extended.shape[-2:])


def _fold(spare: Tensor, margins: Margins) -> Tensor:
    """The adjoint of `_extend`: add the margins back onto the samples that they copied."""
    left, right, top, bottom = margins
    for dim, before, after in ((-1, left, right), (-2, top, bottom)):
        # Outer samples go first, because on a one-sample axis they land on the other margin.
        moves = [(0, 3)] * (before == 2) + [(-1, -4)] * (after == 2)
        for source, destination in [*moves, (before - 1, before), (-after, -after - 1)]:
            spare.select(dim, destination).add_(spare.select(dim, source))
        spare = spare.narrow(dim, before, spare.shape[dim] - before - after)
    return spare


def _downsample(image: Tensor, gain: float, padding: int) -> Tensor:
    """Filter with stride 2, after `padding` zeros on every side."""
    if filters.prefers_convolution(image):
        return filters.convolve(image, _KERNELS[gain], stride=2, padding=(padding, padding))
    if padding:
        image = F.pad(image, (padding,) * 4)
    height, width = image.shape[-2] - 4, image.shape[-1] - 4
    rows = filters.weighted_sum([(gain * t, image[..., i : i + height : 2, :]) for i, t in enumerate(_TAPS)])
    return filters.weighted_sum([(gain * t, rows[..., j : j + width : 2]) for j, t in enumerate(_TAPS)])


def _upsample(image: Tensor, height: int, width: int, gain: float, padding: int) -> Tensor:
    """Insert zeros and filter, from the second sample on, after `padding` zeros on every side."""
    if filters.prefers_convolution(image):
        crop = 4 - 2 * padding
        return filters.convolve(
            image,
            _KERNELS[gain],
            stride=2,
            padding=(crop, crop),
            transposed=True,
            output_padding=(1 - height % 2, 1 - width % 2),
        )
    if padding:
        image = F.pad(image, (padding,) * 4)
    outer, inner, centre = (gain * tap for tap in _TAPS[:3])
    for dim, size in ((-1, width), (-2, height)):
        before, here, after = (image.narrow(dim, start, image.shape[dim] - 2) for start in range(3))
        even = filters.weighted_sum([(outer, before), (centre, here), (outer, after)])
        odd = filters.weighted_sum([(inner, here), (inner, after)])
        shape = list(even.shape)
        shape[dim] *= 2
        image = torch.stack([even, odd], dim).reshape(shape).narrow(dim, 0, size)
    return image
