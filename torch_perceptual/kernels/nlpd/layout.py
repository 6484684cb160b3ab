"""What the operator and the kernels must agree on.

A plane's pyramid is one flat array, with the levels one after another. The kernels add up weighted errors
into each image's *totals*. Pooling turns those into the terms, and into *factors*, which are the terms'
slopes to the totals. A mask's weights are never normalized: their sum is one of the totals.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.blocks import BLOCK, HOP, TILE, WAVES, WINDOW
from ...ops.phases import CYCLE

# The totals of one level and plane. The last two are slopes, and are there only if those weights are learned.
SQUARE, WEIGHT, OF_SIGMA, OF_NEIGHBORS = range(4)
# The totals of the pixels. Each direction has its errors by phase, and then its weights by phase.
MSE, COLOR, GRID, PHASES = range(4)
PIXEL_TOTALS, PIXEL_FACTORS = PHASES + 4 * CYCLE, PHASES + 2 * CYCLE
# A level's slopes are those of NLPD to its weight, its chroma weight, its sigma and its 25 neighbours.
FEW_SLOPES, ALL_SLOPES = 3, 28
# For the GPU: each windowed cosine followed by its sine, and then the squared window.
BLOCK_TABLE = (*(WAVES[k // 2 + k % 2 * HOP] for k in range(BLOCK)), tuple(w * w for w in WINDOW))
TINY = torch.finfo(torch.float32).tiny  # only ever divides a 0


class Comparison(NamedTuple):
    """The arguments of the forward operator: the images, the `Weights`, the `Form`, and what to keep."""

    prediction: Tensor
    target: Tensor
    mask: Tensor | None
    sigmas: Tensor
    neighbors: Tensor
    chroma_weights: Tensor
    level_weights: Tensor
    term_weights: Tensor
    band_sigmas: Tensor | None
    color: str
    has_own_divisors: bool
    prediction_share: float
    contrast_weight: float
    halo_weight: float
    level_exponent: float
    neighbors_in_use: int
    block_power: int
    terms: str
    hides_masked: bool
    table: Tensor | None  # the GPU's block transform; made in an operator, it would lie in a graph's pool
    keeps: bool  # whether to keep the gradient to the prediction's bands
    combines: bool  # whether to keep it as one weighted sum, or apart for each term
    learns: int  # how many slopes to return for each level


class Measurement(NamedTuple):
    """The results of the forward operator, each with a row for each image."""

    scores: Tensor
    parts: Tensor  # the unweighted terms
    factors: Tensor
    kept: Tensor  # NLPD's gradient to the bands, or with `combines` that of all the terms that read bands
    pulls: Tensor  # without `combines`, that of the texture term
    folds: Tensor  # and that of the grid term
    slopes: Tensor  # those of the levels, then those of the texture term to its sigmas


class Synthesis(NamedTuple):
    """The arguments of the backward operator, which takes the kept gradient back to the image."""

    prediction: Tensor
    target: Tensor
    mask: Tensor | None
    upstream: Tensor
    term_weights: Tensor  # one row, or one for each image
    factors: Tensor
    kept: Tensor
    pulls: Tensor
    folds: Tensor
    color: str
    terms: str
    hides_masked: bool
    combines: bool
    levels: int
    learns: int


class Places(NamedTuple):
    """Where things lie in an image's rows. A term that the loss lacks has the slot −1."""

    levels: int
    planes: int
    depth: int  # the number of bands of texture
    per_level: int  # totals, for each plane
    learns: int
    texture_totals: int
    pixel_totals: int
    total_count: int
    texture_factors: int
    pixel_factors: int
    factor_count: int
    part_count: int
    nlpd_slot: int
    mse_slot: int
    grid_slot: int
    texture_slot: int
    color_slot: int
    blocking_slot: int
    color_degree: int
    luma_levels: int  # how many of the luma's bands the texture and grid terms read
    has_pixel_terms: int


def places_of(terms: str, levels: int, planes: int, learns: int, is_grey: bool = False) -> Places:
    names = terms.replace("color_rms", "color").split()
    slots = {
        f"{name}_slot": names.index(name) if name in names else -1
        for name in ("nlpd", "mse", "grid", "texture", "color", "blocking")
    }
    depth, per_level = names.count("texture"), max(learns, OF_SIGMA)
    texture_totals = levels * planes * per_level
    return Places(
        levels=levels,
        planes=planes,
        depth=depth,
        per_level=per_level,
        learns=learns,
        texture_totals=texture_totals,
        pixel_totals=texture_totals + 2 * depth,
        total_count=texture_totals + 2 * depth + PIXEL_TOTALS,
        texture_factors=levels * planes,
        pixel_factors=levels * planes + depth,
        factor_count=levels * planes + depth + PIXEL_FACTORS,
        part_count=len(names),
        color_degree=2 if "color_rms" in terms else 1,
        luma_levels=max(depth, int("grid" in names)),
        has_pixel_terms=int("mse" in names or "blocking" in names or ("color" in names and not is_grey)),
        **slots,
    )


places = lru_cache(maxsize=256)(places_of)


def level_sizes(height: int, width: int, levels: int) -> list[tuple[int, int]]:
    return [((height - 1) // 2**level + 1, (width - 1) // 2**level + 1) for level in range(levels)]


def samples(height: int, width: int, levels: int) -> int:
    """Return the number of samples in the first levels of a plane's pyramid."""
    return sum([rows * columns for rows, columns in level_sizes(height, width, levels)])


def fold_samples(height: int, width: int) -> int:
    """The grid term's gradient repeats within a tile, so a quarter of its rows are enough."""
    return (height + TILE - 1) // TILE * HOP * ((width + TILE - 1) // TILE * TILE)
