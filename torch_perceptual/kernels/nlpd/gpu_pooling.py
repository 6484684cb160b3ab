"""From the tiles' sums to each image's totals, and from those to its terms and their slopes, on a GPU."""

import triton
import triton.language as tl

from ...limits import MAX_LEVELS
from ...ops import phases
from ..triton_tools import kernel, offset, tile_count, total
from . import gpu_pixels, layout
from .gpu_texture import group_count

_SQUARE, _WEIGHT, _OF_SIGMA = map(tl.constexpr, (layout.SQUARE, layout.WEIGHT, layout.OF_SIGMA))
_MSE, _COLOR, _GRID, _PHASES = map(tl.constexpr, (layout.MSE, layout.COLOR, layout.GRID, layout.PHASES))
_CYCLE, _LONG, _SHORT = map(tl.constexpr, (phases.CYCLE, *phases.PERIODS))
_LANES, _TINY = tl.constexpr(MAX_LEVELS), tl.constexpr(layout.TINY)  # a lane is a level, or a phase
_SUMS_A_SQUARE = tl.constexpr(gpu_pixels.SUMS_A_SQUARE)


@kernel
def add_up(
    totals: tl.tensor,
    tile_sums: tl.tensor,
    group_sums: tl.tensor,
    square_sums: tl.tensor,
    used_totals: tl.int32,
    total_count: tl.int32,
    texture_totals: tl.int32,
    pixel_totals: tl.int32,
    grid_slot: tl.int32,
    planes: tl.int32,
    per_level: tl.int32,
    height: tl.int32,
    width: tl.int32,
    tiles: tl.int32,
    groups: tl.int32,
    squares: tl.int32,
) -> None:
    """Each total of each image has a program of its own."""
    image, place = tl.program_id(0) // used_totals, tl.program_id(0) % used_totals
    h, w, stride = height, width, place * 0 + 1
    if place < texture_totals:
        row = place % (planes * per_level)
        sums = tile_sums + offset(image * planes * per_level + row, tiles)
        for _ in range(place // (planes * per_level)):
            sums, h, w = sums + tile_count(h, w), (h + 1) // 2, (w + 1) // 2
        count = tl.where((row % per_level == _WEIGHT) & (row >= per_level), 0, tile_count(h, w))
    elif place < pixel_totals:
        sums = group_sums + offset(2 * image + (place - texture_totals) % 2, groups)
        for _ in range((place - texture_totals) // 2):
            sums, h, w = sums + group_count(h, w), (h + 1) // 2, (w + 1) // 2
        count = group_count(h, w)
    else:
        kind, step = tl.minimum(place - pixel_totals, _PHASES), tl.maximum(place - pixel_totals - _PHASES, 0)
        sums = (
            square_sums
            + offset(image * _SUMS_A_SQUARE + kind + step // _CYCLE * 2 * _CYCLE, squares)
            + step % _CYCLE
        )
        count = tl.where(
            kind == _PHASES, 2 * squares, tl.where((kind == _GRID) & (grid_slot < 0), 0, squares)
        )
        stride = tl.where(kind == _PHASES, _CYCLE, stride)
    tl.store(totals + offset(image, total_count) + place, total(sums, count, stride))


@triton.jit
def _ratio(numerator: tl.tensor, denominator: tl.tensor) -> tl.tensor:
    return tl.where(denominator == 0, 0.0, numerator / tl.where(denominator == 0, 1.0, denominator))


@triton.jit
def _power(value: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    general = tl.where(value == 0, 0.0, tl.exp2(exponent * tl.log2(tl.where(value == 0, 1.0, value))))
    return tl.where(exponent == 1, value, general)


@triton.jit
def _root(whole: tl.tensor, weight: tl.tensor, degree: tl.tensor) -> tl.tuple:
    """Return a root of the mean, of degree 1, 2 or 4, and its slope to the total."""
    mean = _ratio(whole, weight)
    value = tl.where(degree == 1, mean, tl.sqrt_rn(tl.where(degree == 2, mean, tl.sqrt_rn(mean))))
    return value, tl.where(degree == 1, _ratio(weight * 0 + 1, weight), _ratio(value, whole * degree))


@triton.jit
def _deviations(errors: tl.tensor) -> tl.tuple:
    """Return one direction's weighted sum of squared deviations, and half its slope to each phase."""
    lane = tl.arange(0, _LANES)
    weights = tl.load(errors + _CYCLE + lane, lane < _CYCLE, other=0.0)
    overall = _ratio(tl.sum(tl.load(errors + lane, lane < _CYCLE, other=0.0)), tl.sum(weights))
    squares, slopes = tl.zeros((_LANES,), tl.float32), tl.zeros((_LANES,), tl.float32)
    for k in tl.static_range(2):
        error, weight = tl.zeros((_LANES,), tl.float32), tl.zeros((_LANES,), tl.float32)
        for start in tl.static_range(0, _CYCLE, _SHORT if k else _LONG):
            alike = errors + start + lane % (_SHORT if k else _LONG)
            error, weight = error + tl.load(alike), weight + tl.load(alike + _CYCLE)
        deviation = tl.where(weight < 1e-30, 0.0, error / tl.maximum(weight, 1e-30) - overall)
        squares, slopes = squares + weights * deviation * deviation, slopes + deviation
    return tl.sum(squares), slopes


@triton.jit
def _pool_levels(
    totals: tl.tensor,
    factors: tl.tensor,
    slopes: tl.tensor,
    chroma_weights: tl.tensor,
    level_weights: tl.tensor,
    has_chroma: tl.tensor,
    exponent: tl.tensor,
    levels: tl.tensor,
    planes: tl.tensor,
    per_level: tl.tensor,
    learns: tl.tensor,
) -> tl.tensor:
    """Return NLPD, and store its factors and slopes."""
    lane = tl.arange(0, _LANES)
    is_level, own = lane < levels, totals + lane * planes * per_level
    chroma, inverse = (
        tl.load(chroma_weights + lane, is_level, other=0.0),
        _ratio(tl.full((_LANES,), 1, tl.float32), tl.load(own + _WEIGHT, is_level, other=0.0)),
    )
    of_first = inverse * tl.where(has_chroma, 1.0, 1.0 / planes)
    of_others = inverse * tl.where(has_chroma, chroma * chroma, 1.0 / planes)
    others = tl.zeros((_LANES,), tl.float32)
    for plane in range(1, planes):
        others += tl.load(own + plane * per_level + _SQUARE, is_level, other=0.0)
    squares = of_first * tl.load(own + _SQUARE, is_level, other=0.0) + of_others * others

    weights, roots = tl.load(level_weights + lane, is_level, other=0.0), tl.sqrt_rn(squares)
    all_weights, largest = (
        tl.sum(weights),
        tl.maximum(tl.max(roots), _TINY),
    )  # keeps high powers from underflowing
    powers = _power(roots / largest, exponent)
    mean = tl.sum(weights * powers) / all_weights
    score = largest * _power(mean, 1 / exponent)
    parts = powers * score / tl.maximum(mean, _TINY)  # r^β score^(1-β)
    of_squares = weights / all_weights * parts / tl.maximum(2 * squares, _TINY)
    for plane in range(planes):
        tl.store(
            factors + lane * planes + plane, of_squares * tl.where(plane == 0, of_first, of_others), is_level
        )
    if learns > 0:
        tl.store(slopes + lane * learns, (parts - score) / (exponent * all_weights), is_level)
        tl.store(
            slopes + lane * learns + 1,
            tl.where(has_chroma, of_squares * 2 * chroma * inverse * others, 0.0),
            is_level,
        )
    for k in range(_OF_SIGMA, learns):
        slope = tl.zeros((_LANES,), tl.float32)
        for plane in range(planes):
            slope += tl.where(plane == 0, of_first, of_others) * tl.load(
                own + plane * per_level + k, is_level, other=0.0
            )
        tl.store(slopes + lane * learns + k, of_squares * slope, is_level)
    return score


@triton.jit
def _record(parts: tl.tensor, term_weights: tl.tensor, slot: tl.tensor, value: tl.tensor) -> tl.tensor:
    """Store a term, if the loss has it, and return its part of the score."""
    tl.store(parts + slot, value, slot >= 0)
    return tl.where(slot >= 0, value * tl.load(term_weights + slot, slot >= 0, other=0.0), 0.0)


@kernel(warps=1)
def pool(
    scores: tl.tensor,
    parts: tl.tensor,
    factors: tl.tensor,
    slopes: tl.tensor,
    totals: tl.tensor,
    chroma_weights: tl.tensor,
    level_weights: tl.tensor,
    term_weights: tl.tensor,
    color: tl.int32,
    level_exponent: tl.float32,
    block_power: tl.int32,
    color_degree: tl.int32,
    levels: tl.int32,
    planes: tl.int32,
    depth: tl.int32,
    per_level: tl.int32,
    learns: tl.int32,
    texture_totals: tl.int32,
    pixel_totals: tl.int32,
    used_totals: tl.int32,
    total_count: tl.int32,
    texture_factors: tl.int32,
    pixel_factors: tl.int32,
    factor_count: tl.int32,
    part_count: tl.int32,
    nlpd_slot: tl.int32,
    mse_slot: tl.int32,
    grid_slot: tl.int32,
    texture_slot: tl.int32,
    color_slot: tl.int32,
    blocking_slot: tl.int32,
) -> None:
    """A program takes one image, whose totals are a few hundred numbers."""
    image, lane = tl.program_id(0), tl.arange(0, _LANES)
    totals, parts = totals + offset(image, total_count), parts + offset(image, part_count)
    factors, slopes = factors + offset(image, factor_count), slopes + offset(image, levels * learns + depth)
    first = _pool_levels(
        totals,
        factors,
        slopes,
        chroma_weights,
        level_weights,
        color == 2,
        level_exponent,
        levels,
        planes,
        per_level,
        learns,
    )
    score, weight = _record(parts, term_weights, nlpd_slot, first), tl.load(totals + _WEIGHT)
    for band in range(depth):
        own = totals + texture_totals + 2 * band
        of_band = _root(tl.load(own), tl.load(totals + band * planes * per_level + _WEIGHT), block_power)
        score += _record(parts, term_weights, texture_slot + band, of_band[0])
        tl.store(factors + texture_factors + band, of_band[1])
        tl.store(slopes + levels * learns + band, of_band[1] * tl.load(own + 1))

    pixels, of_pixels = totals + pixel_totals, factors + pixel_factors
    slots, degrees = (
        (mse_slot, color_slot, grid_slot),
        (color_degree * 0 + 1, color_degree, color_degree * 0 + 2),
    )
    for k in tl.static_range(_PHASES):
        value, factor = _root(tl.load(pixels + k, used_totals > pixel_totals, other=0.0), weight, degrees[k])
        score += _record(parts, term_weights, slots[k], value)
        tl.store(of_pixels + k, factor)
    if blocking_slot >= 0:
        across, down = _deviations(pixels + _PHASES), _deviations(pixels + _PHASES + 2 * _CYCLE)
        blocking, of_square = _root(0.5 * (across[0] + down[0]), weight, degrees[2])
        score += _record(parts, term_weights, blocking_slot, blocking)
        tl.store(of_pixels + _PHASES + lane, of_square * across[1], lane < _CYCLE)
        tl.store(of_pixels + _PHASES + _CYCLE + lane, of_square * down[1], lane < _CYCLE)
    tl.store(scores + image, score)
