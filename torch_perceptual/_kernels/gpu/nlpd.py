"""NLPD and its gradient on a GPU. It must equal `nlpd_score` in `_metrics/nlpd.py`.

A plane's pyramid is one flat array, with the levels one after another, and the targets' planes follow the
predictions'. One launch compares the tiles of all levels. Only the pyramid and its adjoint need a launch for
each level.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import layout
from ..layout import Comparison, Synthesis
from . import pyramid
from .launching import (
    LANES,
    kernel,
    launch,
    offset,
    on_device,
    or_unused,
    put,
    sample,
    share_at,
    tile_count,
    total,
)
from .pyramid import locate_in_levels

_LEVELS, _TINY = tl.constexpr(layout.MOST_GPU_LEVELS), tl.constexpr(layout.TINY)


def forward(outputs: tuple[Tensor, ...], call: Comparison) -> Tensor:
    """Keeps the score's gradient to the prediction's bands, and returns both images' bands."""
    scores, scales, kept, slopes, _ = outputs
    (count, levels, planes), (_, _, height, width) = scales.shape, call.prediction.shape
    _, starts, counts = pyramid.layout(height, width, levels)
    terms, tiles = 1 + max(call.learns - layout.POOLING_SLOPES, 0), sum(counts[:-1])
    programs, shape = count * planes * tiles, (height, width, starts[-1], tiles)
    with on_device(scores):
        bands = pyramid.analyse(call.prediction, call.target, planes, levels, call.color)
        sums, neighbors = scores.new_empty(programs, terms), (call.neighbors, call.in_use)
        direct, pulls = (kept, torch.empty_like(kept)) if call.keeps else (sums, sums)
        images = count, call.target.shape[0], planes, *or_unused(call.shares, sums)
        form = (
            call.sigmas,
            *neighbors,
            int(call.shared),
            call.contrast,
            call.contrast + call.excess,
            int(call.keeps),
            terms,
        )
        launch(_compare, programs, sums, direct, pulls, bands, *images, *form, *shape)
        results = scores, scales, slopes if call.learns else sums, sums, *rows_of(call.term_weights, sums)
        pooling = call.chroma_weights, call.level_weights, int(call.color == "ycbcr"), call.exponent
        launch(_pool, count * terms, *results, *pooling, planes, levels, terms, height, width, tiles)
        if call.keeps:
            launch(_spread, programs, kept, pulls, bands, scales, *neighbors, planes, levels, *shape)
    return bands


def backward(gradient: Tensor, call: Synthesis) -> None:
    with on_device(gradient):
        pyramid.synthesize(gradient, call.upstream, call.kept, call.scales.shape[1], call.color)


def rows_of(term_weights: Tensor | None, unused: Tensor) -> tuple[Tensor, int]:
    """Return a pointer, and the step from one image's weights to the next. It is -1 without weights."""
    if term_weights is None:
        return unused, -1
    return term_weights, term_weights.shape[1] if term_weights.dim() == 2 else 0


@kernel
def _compare(
    sums: tl.tensor,
    direct: tl.tensor,
    pulls: tl.tensor,
    bands: tl.tensor,
    count: tl.int32,
    targets: tl.int32,
    planes: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    sigmas: tl.tensor,
    neighbors: tl.tensor,
    in_use: tl.int32,
    shared: tl.int32,
    of_lack: tl.float32,
    of_excess: tl.float32,
    keeps: tl.int32,
    terms: tl.int32,
    height: tl.int32,
    width: tl.int32,
    samples: tl.int32,
    tiles: tl.int32,
) -> None:
    """Compute a tile's sum of `share · d²`, and its derivatives to the band, `A(band)` and the weights."""
    plane, i, j, level, h, w, start = locate_in_levels(height, width, tiles, 1)
    image, at = plane // planes, offset(plane, samples) + start
    band_y, band_x = (
        bands + at,
        bands + offset((count + image % targets) * planes + plane % planes, samples) + start,
    )
    y, x, sigma = sample(band_y, i, j, h, w), sample(band_x, i, j, h, w), tl.load(sigmas + level)
    around_y, around_x = tl.zeros((LANES,), tl.float32), tl.zeros((LANES,), tl.float32)
    for tap in tl.static_range(25):
        if in_use & (1 << tap) != 0:
            weight = tl.load(neighbors + 25 * level + tap)
            around_y = tl.fma(
                tl.abs(sample(band_y, i - 2 + tap // 5, j - 2 + tap % 5, h, w)), weight, around_y
            )
            around_x = tl.fma(
                tl.abs(sample(band_x, i - 2 + tap // 5, j - 2 + tap % 5, h, w)), weight, around_x
            )
    share = share_at(shares + start, masks, image, samples, i, j, h, w)

    if shared != 0:
        inverse = 1 / (sigma + 0.5 * (around_y + around_x))
        d, gap, scale = (y - x) * inverse, (around_y - around_x) * inverse, share * inverse
        contrast = tl.where(gap > 0, of_excess, of_lack)
        square = d * d + contrast * gap * gap
        slope = 2 * d * scale
        pull_y, pull_x = (2 * contrast * gap - square) * scale, (-2 * contrast * gap - square) * scale
    else:
        # True divisions cancel exactly.
        normal_y, normal_x = tl.div_rn(y, sigma + around_y), tl.div_rn(x, sigma + around_x)
        d = normal_y - normal_x
        square = d * d
        slope = 2 * share * d / (sigma + around_y)
        pull_y, pull_x = -slope * normal_y, 2 * share * d * normal_x / (sigma + around_x)

    out = sums + offset(tl.program_id(0), terms)
    tl.store(out, tl.sum(share * square))
    if keeps != 0:
        put(direct + at, slope, i, j, h, w)
        put(pulls + at, pull_y, i, j, h, w)
    if terms > 1:
        tl.store(out + 1, tl.sum(pull_y + pull_x))
    for neighbor in range(terms - 2):
        row, column = i - 2 + neighbor // 5, j - 2 + neighbor % 5
        of_y, of_x = tl.abs(sample(band_y, row, column, h, w)), tl.abs(sample(band_x, row, column, h, w))
        tl.store(out + 2 + neighbor, tl.sum(pull_y * of_y + pull_x * of_x))


@triton.jit
def _power(value: tl.tensor, exponent: tl.tensor) -> tl.tensor:
    general = tl.where(value == 0, 0.0, tl.exp2(exponent * tl.log2(tl.where(value == 0, 1.0, value))))
    return tl.where(exponent == 1, value, general)


@kernel
def _pool(
    scores: tl.tensor,
    scales: tl.tensor,
    slopes: tl.tensor,
    sums: tl.tensor,
    term_weights: tl.tensor,
    step: tl.int32,
    chroma_weights: tl.tensor,
    level_weights: tl.tensor,
    has_chroma: tl.int32,
    exponent: tl.float32,
    planes: tl.int32,
    levels: tl.int32,
    terms: tl.int32,
    h: tl.int32,
    w: tl.int32,
    tiles: tl.int32,
) -> None:
    """Compute an image's score and its slopes to the mean squares, or one more term's. A lane is a level."""
    image, term, lane = tl.program_id(0) // terms, tl.program_id(0) % terms, tl.arange(0, _LEVELS)
    is_level, first = lane < levels, sums + offset(image, planes).to(tl.int64) * tiles * terms
    chroma = tl.load(chroma_weights + lane, is_level, other=0.0)
    of_first, of_others = (
        tl.where(has_chroma != 0, 1.0, 1.0 / planes),
        tl.where(has_chroma != 0, chroma * chroma, 1.0 / planes),
    )
    squares, others, own = chroma * 0, chroma * 0, chroma * 0
    for level in range(levels):
        count = tile_count(h, w)
        for plane in range(planes):
            at, weight = first + offset(tiles, terms) * plane, tl.where(plane == 0, of_first, of_others)
            value = total(at, count, terms)
            squares += tl.where(lane == level, weight * value, 0.0)
            others += tl.where((lane == level) & (plane > 0) & (has_chroma != 0), value, 0.0)
            if term > 0:
                own += tl.where(lane == level, weight * total(at + term, count, terms), 0.0)
        first, h, w = first + count * terms, (h + 1) // 2, (w + 1) // 2

    weights, roots = tl.load(level_weights + lane, is_level, other=0.0), tl.sqrt_rn(squares)
    all_weights, largest = (
        tl.sum(weights),
        tl.maximum(tl.max(roots), _TINY),
    )  # keeps high powers from underflowing
    powers = _power(roots / largest, exponent)
    mean = tl.sum(weights * powers) / all_weights
    score = largest * _power(mean, 1 / exponent)
    parts = powers * score / tl.maximum(mean, _TINY)  # r^β score^(1-β)
    factor = tl.load(term_weights + offset(image, step), step >= 0, other=1.0)  # NLPD's weight as a term
    of_squares = factor * weights / all_weights * parts / tl.maximum(2 * squares, _TINY)
    row = offset(image, levels) + lane
    if term > 0:
        tl.store(slopes + row * (terms + 1) + 1 + term, of_squares * own, is_level)
    else:
        tl.store(scores + image, score)
        for plane in range(planes):
            tl.store(
                scales + row * planes + plane,
                of_squares * tl.where(plane == 0, of_first, of_others),
                is_level,
            )
        if terms > 1:
            tl.store(
                slopes + row * (terms + 1), factor * (parts - score) / (exponent * all_weights), is_level
            )
            tl.store(slopes + row * (terms + 1) + 1, of_squares * 2 * chroma * others, is_level)


@kernel
def _spread(
    kept: tl.tensor,
    pulls: tl.tensor,
    bands: tl.tensor,
    scales: tl.tensor,
    neighbors: tl.tensor,
    in_use: tl.int32,
    planes: tl.int32,
    levels: tl.int32,
    height: tl.int32,
    width: tl.int32,
    samples: tl.int32,
    tiles: tl.int32,
) -> None:
    """Add the gradient through the neighbours' divisors to a band's direct gradient, and scale the sum."""
    plane, i, j, level, h, w, start = locate_in_levels(height, width, tiles, 1)
    at, spread = offset(plane, samples) + start, tl.zeros((LANES,), tl.float32)
    for tap in tl.static_range(25):
        if in_use & (1 << tap) != 0:
            pull = sample(pulls + at, i + 2 - tap // 5, j + 2 - tap % 5, h, w)
            spread = tl.fma(pull, tl.load(neighbors + 25 * level + tap), spread)
    band, scale = (
        sample(bands + at, i, j, h, w),
        tl.load(scales + (offset(plane // planes, levels) + level) * planes + plane % planes),
    )
    signed = tl.where(band > 0, spread, tl.where(band < 0, -spread, 0.0))
    put(kept + at, scale * (sample(kept + at, i, j, h, w) + signed), i, j, h, w)
