"""Separable filters as sparse matrices, which hold any stride and border, and transpose for free.

On a CPU, `embedding_bag` multiplies by one in a single vectorized pass. That is several times
faster than a convolution of few channels, and needs no padded copy.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .modes import is_readable, needs_gradient

# From a size, and a tensor of the type and device to use, to the rows, columns and values of a matrix.
Matrix = Callable[[int, Tensor], tuple[Tensor, Tensor, Tensor]]
Size = tuple[int, int]


def resample(image: Tensor, matrix: Matrix, size: Size, *, transposed: bool = False) -> Tensor:
    """Multiply both axes by `matrix`, which is built for the larger of the old and the new size."""
    if not (image.is_cpu and is_readable(image) and image.numel()) or needs_gradient(image):
        for new in size:
            rows, columns, values = _entries(matrix, transposed, image.shape[-2], new, image)
            terms = image.index_select(-2, columns) * values[:, None]
            image = terms.new_zeros(*image.shape[:-2], new, image.shape[-1]).index_add(-2, rows, terms).mT
        return image
    # Only whole rows are added quickly, so the planes are turned in between. They stay turned in
    # memory until the next call turns them back.
    if is_turned(image):
        return _resample_and_turn(image.mT, matrix, transposed, size[1], size[0])
    return _resample_and_turn(image, matrix, transposed, *size).mT


def is_turned(image: Tensor) -> bool:
    """Whether it lies in memory column by column."""
    return image.stride(-2) < image.stride(-1)


def _resample_and_turn(image: Tensor, matrix: Matrix, transposed: bool, height: int, width: int) -> Tensor:
    *leading, old_height, old_width = image.shape
    planes = math.prod(leading)
    rows = image.contiguous().view(-1, old_width)
    rows = torch.embedding_bag(rows, **_bags(matrix, transposed, old_height, height, planes, image.dtype))[0]
    # A shuffle of last channels transposes three times as fast as a copy.
    shuffled = F.channel_shuffle(rows.view(1, planes, 1, -1).permute(0, 3, 1, 2), height)
    rows = shuffled.permute(0, 2, 3, 1).reshape(-1, height)
    rows = torch.embedding_bag(rows, **_bags(matrix, transposed, old_width, width, planes, image.dtype))[0]
    return rows.view(*leading, width, height)


def _entries(matrix: Matrix, transposed: bool, old: int, new: int, like: Tensor) -> tuple[Tensor, ...]:
    rows, columns, values = matrix(max(old, new), like)
    return (columns, rows, values) if transposed else (rows, columns, values)


@lru_cache(maxsize=128)
def _bags(
    matrix: Matrix, transposed: bool, old: int, new: int, planes: int, dtype: torch.dtype
) -> dict[str, Any]:
    """The matrix once for each plane, as the arguments of `embedding_bag`."""
    rows, columns, values = _entries(matrix, transposed, old, new, torch.empty(0, dtype=dtype, device="cpu"))
    rows, order = rows.sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(new, device="cpu"))
    plane = torch.arange(planes, device="cpu")[:, None]
    return {
        "indices": (columns[order] + plane * old).flatten(),
        "offsets": (starts + plane * len(rows)).flatten(),
        "per_sample_weights": values[order].repeat(planes),
    }
