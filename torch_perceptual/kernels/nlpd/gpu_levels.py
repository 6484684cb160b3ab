"""NLPD's totals and the gradient to the bands on a GPU. It must equal `squared_error` in `losses/nlpd.py`.

One launch takes the tiles of all levels.
"""

import triton
import triton.language as tl

from ...ops import blocks, settings
from ..triton_tools import LANES, kernel, offset, put, sample, weight_at
from . import layout
from .gpu_pyramid import locate_in_levels

_SQUARE, _WEIGHT, _OF_SIGMA, _OF_NEIGHBORS = map(tl.constexpr, range(4))
_HOP, _TILE, _GRID = map(tl.constexpr, (blocks.HOP, blocks.TILE, layout.GRID))
_NEAREST = tl.constexpr(settings.NEAREST_NEIGHBORS)


@triton.jit
def weight_of(term_weights: tl.tensor, slot: tl.tensor) -> tl.tensor:
    return tl.load(term_weights + slot, slot >= 0, other=0.0)


@triton.jit
def _amplitudes(
    y: tl.tensor,
    x: tl.tensor,
    shares: tl.tensor,
    in_use: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
) -> tl.tuple:
    """Return `A(band)` of both images."""
    around_y, around_x = tl.zeros((LANES,), tl.float32), tl.zeros((LANES,), tl.float32)
    for tap in tl.static_range(25):
        if in_use & (1 << tap) != 0:
            share, row, column = tl.load(shares + tap), i - 2 + tap // 5, j - 2 + tap % 5
            around_y = tl.fma(tl.abs(sample(y, row, column, h, w)), share, around_y)
            around_x = tl.fma(tl.abs(sample(x, row, column, h, w)), share, around_x)
    return around_y, around_x


@triton.jit
def _gathered(
    slopes: tl.tensor,
    shares: tl.tensor,
    in_use: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
) -> tl.tensor:
    """Apply the transpose of the filter in `A`."""
    through = tl.zeros((LANES,), tl.float32)
    for tap in tl.static_range(25):
        if in_use & (1 << tap) != 0:
            through = tl.fma(
                sample(slopes, i + 2 - tap // 5, j + 2 - tap % 5, h, w), tl.load(shares + tap), through
            )
    return through


@kernel
def compare(
    tile_sums: tl.tensor,
    kept: tl.tensor,
    amplitude_slopes: tl.tensor,
    bands: tl.tensor,
    count: tl.int32,
    target_pyramids: tl.int32,
    planes: tl.int32,
    weights: tl.tensor,
    masks: tl.int32,
    sigmas: tl.tensor,
    neighbors: tl.tensor,
    neighbors_in_use: tl.int32,
    has_own_divisors: tl.int32,
    prediction_share: tl.float32,
    of_lack: tl.float32,
    of_excess: tl.float32,
    keeps: tl.int32,
    per_level: tl.int32,
    height: tl.int32,
    width: tl.int32,
    samples: tl.int32,
    tiles: tl.int32,
) -> None:
    """Compute a tile's sum of `weight · d²`, and its derivatives to the band, `A(band)` and the weights."""
    plane, i, j, level, h, w, start = locate_in_levels(height, width, tiles, 1)
    image, at = plane // planes, offset(plane, samples) + start
    band_y = bands + at
    band_x = bands + offset((count + image % target_pyramids) * planes + plane % planes, samples) + start
    y, x, sigma = sample(band_y, i, j, h, w), sample(band_x, i, j, h, w), tl.load(sigmas + level)
    if neighbors_in_use == _NEAREST:  # as a constant, it needs no test for each tap
        around_y, around_x = _amplitudes(band_y, band_x, neighbors + 25 * level, _NEAREST, i, j, h, w)
    else:
        around_y, around_x = _amplitudes(band_y, band_x, neighbors + 25 * level, neighbors_in_use, i, j, h, w)
    weight = weight_at(weights + start, masks, image, samples, i, j, h, w)

    if has_own_divisors != 0:
        # True divisions cancel exactly.
        normal_y, normal_x = tl.div_rn(y, sigma + around_y), tl.div_rn(x, sigma + around_x)
        d = normal_y - normal_x
        square, slope = d * d, 2 * weight * d / (sigma + around_y)
        pull_y, pull_x = -slope * normal_y, 2 * weight * d * normal_x / (sigma + around_x)
    else:
        inverse = 1 / (sigma + prediction_share * around_y + (1 - prediction_share) * around_x)
        d, gap, scale = (y - x) * inverse, (around_y - around_x) * inverse, 2 * weight * inverse
        pull = tl.where(gap > 0, of_excess, of_lack) * gap
        square, slope = d * d + pull * gap, d * scale
        pull_y, pull_x = (
            (pull - prediction_share * square) * scale,
            ((prediction_share - 1) * square - pull) * scale,
        )

    out = tile_sums + offset(plane * per_level, tiles) + tl.program_id(0) % tiles
    tl.store(out + _SQUARE * tiles, tl.sum(weight * square))
    if plane % planes == 0:
        tl.store(out + _WEIGHT * tiles, tl.sum(weight))
    if keeps != 0:
        put(kept + at, slope, i, j, h, w)
        put(amplitude_slopes + at, pull_y, i, j, h, w)
    if per_level > _OF_SIGMA:
        tl.store(out + _OF_SIGMA * tiles, tl.sum(pull_y + pull_x))
    for neighbor in range(per_level - _OF_NEIGHBORS):
        down, across = i - 2 + neighbor // 5, j - 2 + neighbor % 5
        of_y, of_x = tl.abs(sample(band_y, down, across, h, w)), tl.abs(sample(band_x, down, across, h, w))
        tl.store(out + (neighbor + _OF_NEIGHBORS) * tiles, tl.sum(pull_y * of_y + pull_x * of_x))


@kernel
def spread(
    combined: tl.tensor,
    kept: tl.tensor,
    amplitude_slopes: tl.tensor,
    bands: tl.tensor,
    neighbors: tl.tensor,
    neighbors_in_use: tl.int32,
    parities: tl.tensor,
    pulls: tl.tensor,
    folds: tl.tensor,
    spreads: tl.int32,
    combines: tl.int32,
    factors: tl.tensor,
    factor_count: tl.int32,
    texture_factors: tl.int32,
    pixel_factors: tl.int32,
    term_weights: tl.tensor,
    weights_step: tl.int32,
    nlpd_slot: tl.int32,
    texture_slot: tl.int32,
    grid_slot: tl.int32,
    depth: tl.int32,
    planes: tl.int32,
    height: tl.int32,
    width: tl.int32,
    samples: tl.int32,
    band_samples: tl.int32,
    tiles: tl.int32,
) -> None:
    """Finish the gradient to the bands, in two steps that may run in one launch or apart.

    To *spread* is to add NLPD's gradient through the neighbours' divisors, and to merge the texture term's
    four planes. To *combine* is to add up the three terms with their factors and weights.
    """
    plane, i, j, level, h, w, start = locate_in_levels(height, width, tiles, 1)
    image, at, is_luma = plane // planes, offset(plane, samples) + start, plane % planes == 0
    values, pull, has_texture = (
        sample(kept + at, i, j, h, w),
        tl.zeros((LANES,), tl.float32),
        is_luma & (level < depth),
    )
    if spreads != 0:
        if neighbors_in_use == _NEAREST:
            through = _gathered(amplitude_slopes + at, neighbors + 25 * level, _NEAREST, i, j, h, w)
        else:
            through = _gathered(amplitude_slopes + at, neighbors + 25 * level, neighbors_in_use, i, j, h, w)
        band = sample(bands + at, i, j, h, w)
        values += tl.where(band > 0, through, tl.where(band < 0, -through, 0.0))
        if has_texture:
            for parity in tl.static_range(4):
                pull += sample(parities + offset(4 * image + parity, band_samples) + start, i, j, h, w)
    elif has_texture:
        pull = sample(pulls + offset(image, band_samples) + start, i, j, h, w)

    if combines != 0:
        own, weights = factors + offset(image, factor_count), term_weights + offset(image, weights_step)
        values *= weight_of(weights, nlpd_slot) * tl.load(own + level * planes + plane % planes)
        if has_texture:
            values += tl.load(weights + texture_slot + level) * tl.load(own + texture_factors + level) * pull
        if is_luma & (level == 0) & (grid_slot >= 0):
            rows, columns = tl.cdiv(h, _TILE) * _HOP, tl.cdiv(w, _TILE) * _HOP
            row, column = i // _TILE * _HOP + i % _HOP, j // _TILE * _HOP + j % _HOP
            fold = sample(folds + offset(image, rows * columns), row, column, rows, columns)
            values += tl.load(weights + grid_slot) * tl.load(own + pixel_factors + _GRID) * fold
    elif has_texture:
        put(pulls + offset(image, band_samples) + start, pull, i, j, h, w)
    put(combined + at, values, i, j, h, w)
