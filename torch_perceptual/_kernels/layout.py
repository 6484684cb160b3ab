"""What a metric's operators and its kernels must agree on."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops.blocks import BLOCK, HOP, WAVES, WINDOW
from .._ops.filters import Rows

FLAT_ENERGY = 1e-6  # keeps the adaptive metric's system solvable where a direction vanishes
# Kernels make that metric's default directions themselves. A code from 0 up is a place among those given.
INTENSITY, SHIFT = -1, -2

EVERY_NEIGHBOR, NEAREST_NEIGHBORS = 2**25 - 1, 0b00000_01110_01110_01110_00000
NLPD, MSE, GRID, BANDS = range(4)  # the order of TextureNLPD's terms; each band of texture is one
# A level's slopes are those of the score to its weight, its chroma weight, its sigma and its 25 neighbours.
POOLING_SLOPES, FEW_SLOPES, ALL_SLOPES = 2, 3, 28
MOST_GPU_LEVELS = 32
# For the GPU: each windowed cosine followed by its sine, and then the squared window.
BLOCK_TABLE = (*(WAVES[k // 2 + k % 2 * HOP] for k in range(BLOCK)), tuple(w * w for w in WINDOW))
TINY = torch.finfo(torch.float32).tiny  # only ever divides a 0


class Weights(NamedTuple):
    """The numbers of NLPD that can be learned, with one entry a level, and then those of TextureNLPD."""

    sigmas: Tensor
    neighbors: Tensor
    chroma_weights: Tensor
    level_weights: Tensor
    term_weights: Any = None  # of shape (terms,); kernels also take one row for each image
    band_sigmas: Any = None


class Form(NamedTuple):
    """The options of NLPD and TextureNLPD that are never learned."""

    color: str
    shared: bool
    contrast: float
    exponent: float
    in_use: int = EVERY_NEIGHBOR  # a bit for each place in the 5×5 whose weight may be above 0
    block_power: int = 2
    has_pixel_terms: bool = False  # whether the colour and blocking terms follow the bands
    excess: float = 0.0  # added to `contrast` where the prediction has more local contrast than the target


class Comparison(NamedTuple):
    """The arguments of both metrics' forward operators: the images, the `Weights` and the `Form`."""

    prediction: Tensor
    target: Tensor
    shares: Tensor | None  # what each sample counts in its level's mean
    sigmas: Tensor
    neighbors: Tensor
    chroma_weights: Tensor
    level_weights: Tensor
    term_weights: Any
    band_sigmas: Any
    color: str
    shared: bool
    contrast: float
    exponent: float
    in_use: int
    block_power: int
    has_pixel_terms: bool
    excess: float
    table: (
        Tensor | None
    )  # the GPU's block transform; made in an operator, it would lie in a CUDA graph's pool
    keeps: bool  # whether to keep the gradient to the prediction's bands
    learns: int  # how many slopes to return for each level


class Synthesis(NamedTuple):
    """The arguments of their backward operators, which take the kept gradient back to the image."""

    upstream: Tensor
    scales: Tensor
    kept: Tensor
    results: Tensor
    prediction: Tensor
    target: Tensor
    shares: Tensor | None
    term_weights: Any
    color: str
    has_pixel_terms: bool


def neighbors_in_use(levels: tuple[Rows, ...]) -> int:
    return sum(1 << tap for tap in range(25) if any(weights[tap // 5][tap % 5] for weights in levels))


def level_sizes(height: int, width: int, levels: int) -> list[tuple[int, int]]:
    return [((height - 1) // 2**level + 1, (width - 1) // 2**level + 1) for level in range(levels)]


def samples(height: int, width: int, levels: int) -> int:
    """Return the number of samples in a plane's pyramid, whose levels lie one after another."""
    return sum([rows * columns for rows, columns in level_sizes(height, width, levels)])
