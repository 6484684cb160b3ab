"""Windowed Fourier transforms of overlapping blocks, and means over a lattice of samples."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .constants import constant
from .filters import convolve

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
    """From `(*, 1, H, W)` to `(*, 128, rows, columns)`: each block's magnitude at each distinct frequency."""
    height, width = band.shape[-2:]
    waves, planes = constant(WAVES, band), F.pad(band, (HOP, HOP + -width % HOP, HOP, HOP + -height % HOP))
    for kernels, stride in ((waves[:, :, None], (HOP, 1)), (waves[:, None, :], (1, HOP))):
        planes = convolve(
            planes.unsqueeze(-3).expand(*planes.shape[:-2], BLOCK, -1, -1), kernels, stride=stride
        )
    (cc, cs), (sc, ss) = (half.chunk(2, -3) for half in planes.squeeze(-5).chunk(2, -4))
    # Each pair of frequencies makes two waves, which lean in opposite directions.
    real, imaginary = torch.cat([cc - ss, cc + ss], -3), torch.cat([cs + sc, cs - sc], -3)
    return (real.square() + imaginary.square() + FLOOR**2).sqrt().flatten(-4, -3)


def at_samples(values: Tensor, height: int, width: int) -> Tensor:
    """From one value a block to one a sample: those of its four blocks, by their squared windows."""
    rising = constant(WINDOW[:HOP], values).square()
    for size in (width, height):
        mixed = values[..., :-1, None] * (1 - rising) + values[..., 1:, None] * rising
        values = mixed.flatten(-2)[..., :size].mT
    return values


def repeating_part(plane: Tensor) -> Tensor:
    """At each sample, the mean of the 16 in its tile that lie whole hops away. Beyond the border is 0."""
    height, width = plane.shape[-2:]
    cells = F.pad(plane, (0, -width % TILE, 0, -height % TILE))
    cells = cells.unflatten(-2, (-1, TILE // HOP, HOP)).unflatten(-1, (-1, TILE // HOP, HOP))
    return (
        cells.mean((-5, -2), keepdim=True).expand_as(cells).flatten(-3).flatten(-4, -2)[..., :height, :width]
    )
