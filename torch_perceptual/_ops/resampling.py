"""The pyramid's reduce and expand steps and their adjoints: convolutions on a GPU, else sparse matrices."""

import torch
import torch.nn.functional as F
from torch import Tensor

from . import filters
from .constants import constant
from .sparse_filters import Size, resample

_TAPS = (0.05, 0.25, 0.4, 0.25, 0.05)
_EXPAND_TAPS = tuple(2 * tap for tap in _TAPS)  # to make up for the inserted zeros
_REDUCE_KERNEL, _EXPAND_KERNEL = (
    tuple(tuple(a * b for a in taps) for b in taps) for taps in (_TAPS, _EXPAND_TAPS)
)

Margins = tuple[int, int, int, int]  # left, right, top, bottom
_EDGE: Margins = (1, 1, 1, 1)


def reduce(fine: Tensor) -> Tensor:
    """Blur, and keep rows and columns 0, 2, 4, ..."""
    if not filters.launches_are_costly(fine):
        return resample(fine, _reduce_matrix, _halved(fine))
    return filters.convolve(_extend(fine, _reduce_margins(*fine.shape[-2:])), _REDUCE_KERNEL, stride=2)


def reduce_adjoint(coarse: Tensor, height: int, width: int) -> Tensor:
    if not filters.launches_are_costly(coarse):
        return resample(coarse, _reduce_matrix, (height, width), transposed=True)
    extended = filters.convolve(coarse, _REDUCE_KERNEL, stride=2, transposed=True)
    return _fold(extended, _reduce_margins(height, width))


def expand(coarse: Tensor, height: int, width: int) -> Tensor:
    """Insert zeros and blur."""
    if not filters.launches_are_costly(coarse):
        return resample(coarse, _expand_matrix, (height, width))
    return filters.convolve(
        _extend(coarse, _EDGE),
        _EXPAND_KERNEL,
        stride=2,
        padding=(4, 4),
        transposed=True,
        output_padding=(1 - height % 2, 1 - width % 2),
    )


def expand_adjoint(fine: Tensor) -> Tensor:
    if not filters.launches_are_costly(fine):
        return resample(fine, _expand_matrix, _halved(fine), transposed=True)
    return _fold(filters.convolve(fine, _EXPAND_KERNEL, stride=2, padding=(4, 4)), _EDGE)


def _halved(image: Tensor) -> Size:
    return (image.shape[-2] + 1) // 2, (image.shape[-1] + 1) // 2


def _reduce_matrix(size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    entry = torch.arange(5 * ((size + 1) // 2), device=like.device)
    coarse, tap = entry // 5, entry % 5
    return coarse, filters.mirrored(2 * coarse + tap - 2, size), constant(_TAPS, like)[tap]


def _expand_matrix(size: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """An even sample takes taps 0, 2 and 4, and the odd one after it takes taps 1 and 3."""
    entry = torch.arange(5 * (size // 2) + 3 * (size % 2), device=like.device)
    tap = 2 * entry % 5
    fine = entry // 5 * 2 + tap % 2
    coarse = ((fine + tap) // 2 - 1).clamp(0, (size - 1) // 2)
    return fine, coarse, constant(_EXPAND_TAPS, like)[tap]


def _reduce_margins(height: int, width: int) -> Margins:
    return 2, 1 + width % 2, 2, 1 + height % 2


def _extend(image: Tensor, margins: Margins) -> Tensor:
    """Mirror the borders by one or two samples."""
    left, right, top, bottom = margins
    extended = F.pad(image.flatten(0, -3), margins, mode="replicate")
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
