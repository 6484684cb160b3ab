"""Windowed Fourier transforms of overlapping blocks, and means over a lattice of samples."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .constants import constant

BLOCK, HOP, TILE = 16, 8, 32
FLOOR = 1e-3  # of a magnitude, which keeps it smooth at 0

# The squares of two overlapping windows add up to 1.
WINDOW = tuple(math.sin(math.pi * (i + 0.5) / BLOCK) for i in range(BLOCK))
# Eight windowed cosines, then their sines. Frequencies lie at k + ½, so none is its own mirror image.
WAVES = tuple(
    tuple(
        w * wave(2 * math.pi * (k + 0.5) * (i + 0.5) / BLOCK) / math.sqrt(HOP) for i, w in enumerate(WINDOW)
    )
    for wave in (math.cos, math.sin)
    for k in range(HOP)
)


def magnitudes(band: Tensor) -> Tensor:
    """From `(*, H, W)`, return each block's distinct Fourier magnitudes, as `(*, rows, columns, 128)`."""
    height, width = band.shape[-2:]
    rows, columns = -(-height // HOP) + 2, -(-width // HOP) + 2  # of cells; a block covers 2×2 of them
    padded = F.pad(band, (HOP, HOP * (columns - 1) - width, HOP, HOP * (rows - 1) - height))
    padded = padded.double() if band.is_cuda else padded  # in float32, cuDNN would round to TF32
    waves = constant(WAVES, padded).view(BLOCK, 2, HOP).mT
    across = _transformed(padded.reshape(-1, rows * HOP, columns, HOP), waves[:, :, None, :])
    # Down the columns, the input is complex. Each pair of frequencies makes two waves of opposite slant.
    cells = (
        across.unflatten(1, (rows, HOP))
        .unflatten(-1, (2, HOP))
        .permute(0, 1, 3, 5, 4, 2)
        .flatten(4)
        .flatten(2, 3)
    )
    cos, sin = waves[..., None].chunk(2)
    real = _transformed(cells, torch.cat([torch.cat([cos, -sin], 1), torch.cat([cos, sin], 1)]))
    imaginary = _transformed(cells, torch.cat([torch.cat([sin, cos], 1), torch.cat([sin, -cos], 1)]))
    powers = (real * real + imaginary * imaginary).to(band.dtype)
    return (powers + FLOOR**2).sqrt().reshape(*band.shape[:-2], rows - 1, columns - 1, BLOCK * HOP)


def _transformed(cells: Tensor, waves: Tensor) -> Tensor:
    """Multiply the samples of every two neighbouring cells, which lie in the last dimension, by a matrix.

    It is a convolution, because autocast would narrow the backward pass of `matmul`.
    """
    return F.conv2d(cells.movedim(-1, 1), waves).movedim(1, -1)


def at_samples(values: Tensor, height: int, width: int) -> Tensor:
    """Give each sample the values of its four blocks, weighted by their squared windows."""
    rising = constant(WINDOW[:HOP], values).square()
    for size in (width, height):
        mixed = values[..., :-1, None] * (1 - rising) + values[..., 1:, None] * rising
        values = mixed.flatten(-2)[..., :size].mT
    return values


def repeating_part(plane: Tensor) -> Tensor:
    """Give each sample the mean of the 16 in its tile that lie whole hops away, with 0 beyond the border."""
    height, width = plane.shape[-2:]
    cells = F.pad(plane, (0, -width % TILE, 0, -height % TILE))
    cells = cells.unflatten(-2, (-1, TILE // HOP, HOP)).unflatten(-1, (-1, TILE // HOP, HOP))
    means = cells.mean(-5, keepdim=True).mean(-2, keepdim=True)
    return means.expand_as(cells).flatten(-3).flatten(-4, -2)[..., :height, :width]
