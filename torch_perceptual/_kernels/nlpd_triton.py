"""NLPD on a GPU. Only the pyramid and its adjoint need a launch a level."""

from itertools import accumulate

import triton
import triton.language as tl
from torch import Tensor

from . import gpu, pyramid_triton
from .gpu import BLOCK, kernel, launch, sample
from .nlpd import level_sizes
from .pyramid_triton import COLORS, locate_in_levels


def forward(
    outputs: tuple[Tensor, Tensor, Tensor],
    prediction: Tensor,
    target: Tensor,
    shares: Tensor | None,
    sigmas: Tensor,
    neighbors: Tensor,
    color: str,
    shared: bool,
    contrast: float,
    keeps: bool,
    learns: bool,
) -> None:
    squares, kept, slopes = outputs
    (count, levels, planes), targets = squares.shape, len(target)
    sizes, starts = _layout(prediction.shape[2], prediction.shape[3], levels)
    samples, blocks = starts[-1], sum(gpu.blocks(h * w) for h, w in sizes)
    images, all_planes = (
        (prediction, target, count, targets, planes, COLORS[color]),
        (count + targets) * planes,
    )
    shape = (*sizes[0], levels, samples, blocks)

    gaussian, bands = (prediction.new_empty(all_planes, samples) for _ in range(2))
    for size, (h, w), start in zip(sizes, sizes[1:], starts, strict=False):
        launch(
            pyramid_triton.reduce, all_planes * gpu.blocks(h * w), gaussian, *images, *size, start, samples
        )
    launch(pyramid_triton.bands, all_planes * blocks, bands, *images, gaussian, *shape)
    del gaussian

    terms, programs = 1 + slopes.shape[-1], count * planes * blocks
    sums = prediction.new_empty(programs, terms)
    direct, pulls = (gpu.or_unused(kept.new_empty(kept.shape), sums)[0] for _ in range(2))
    counts = (count, targets, planes, *gpu.or_unused(shares, sums))
    form = (sigmas, neighbors, int(shared), contrast, int(keeps), terms)
    launch(_compare, programs, sums, direct, pulls, bands, *counts, *form, *shape)
    totals = (squares, gpu.or_unused(slopes, sums)[0], sums, planes, terms)
    launch(_add_up, squares.numel() * terms, *totals, *sizes[0], levels, blocks)
    if keeps:
        launch(_spread, programs, kept, direct, pulls, bands, neighbors, *shape)


def backward(gradient: Tensor, upstream: Tensor, kept: Tensor, shape: list[int], color: str) -> None:
    (count, levels, planes), (_, height, width) = upstream.shape, shape
    sizes, starts = _layout(height, width, levels)
    shared = (kept.new_empty(kept.shape), kept, upstream, planes, levels, starts[-1])
    for level in reversed(range(levels - 1)):
        programs = count * planes * gpu.blocks(starts[level + 2] - starts[level + 1])
        launch(pyramid_triton.adjoint_step, programs, *shared, level, *sizes[level], starts[level])
    programs = count * (planes if color == "channels" else 1) * gpu.blocks(height * width)
    launch(pyramid_triton.adjoint_end, programs, gradient, *shared, COLORS[color], height, width)


def _layout(height: int, width: int, levels: int) -> tuple[list[tuple[int, int]], list[int]]:
    sizes = level_sizes(height, width, levels)
    return sizes, list(accumulate((h * w for h, w in sizes), initial=0))


@triton.jit
def _neighbour_sum(
    plane: tl.tensor,
    weights: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
    transposed: tl.constexpr,
) -> tl.tensor:
    """The weighted sum of magnitudes, or its transpose on signed values."""
    result = tl.full((BLOCK,), 0, tl.float32)
    for tap in range(25):
        weight = tl.load(weights + tap)
        if weight != 0:
            if transposed:
                result += weight * sample(plane, i + 2 - tap // 5, j + 2 - tap % 5, h, w)
            else:
                result += weight * tl.abs(sample(plane, i - 2 + tap // 5, j - 2 + tap % 5, h, w))
    return result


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
    shared: tl.int32,
    contrast: tl.float32,
    keeps: tl.int32,
    terms: tl.int32,
    height: tl.int32,
    width: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
    blocks: tl.int32,
) -> None:
    """A block's sum of `share · d²`, with its derivatives to the band, to `A(band)` and to the weights."""
    plane, index, i, j, level, h, w, start = locate_in_levels(height, width, levels, blocks)
    image, at = plane // planes, plane * samples + start
    band_y, band_x = (
        bands + at,
        bands + ((count + image % targets) * planes + plane % planes) * samples + start,
    )
    y, x, sigma = sample(band_y, i, j, h, w), sample(band_x, i, j, h, w), tl.load(sigmas + level)
    around_y = _neighbour_sum(band_y, neighbors + 25 * level, i, j, h, w, False)
    around_x = _neighbour_sum(band_x, neighbors + 25 * level, i, j, h, w, False)
    share = tl.where(i < h, 1.0 / (h * w), 0.0)
    if masks > 0:
        share = sample(shares + image % masks * samples + start, i, j, h, w)

    if shared != 0:
        below = sigma + 0.5 * (around_y + around_x)
        d, gap, scale = (y - x) / below, (around_y - around_x) / below, share / below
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

    out = sums + tl.program_id(0).to(tl.int64) * terms
    tl.store(out, tl.sum(share * square))
    if keeps != 0:
        tl.store(direct + at + index, slope, i < h)
        tl.store(pulls + at + index, pull_y, i < h)
    if terms > 1:
        for tap in range(25):
            row, column = i - 2 + tap // 5, j - 2 + tap % 5
            of_y, of_x = tl.abs(sample(band_y, row, column, h, w)), tl.abs(sample(band_x, row, column, h, w))
            tl.store(out + 1 + tap, tl.sum(pull_y * of_y + pull_x * of_x))
        tl.store(out + 26, tl.sum(pull_y + pull_x))


@kernel
def _add_up(
    squares: tl.tensor,
    slopes: tl.tensor,
    sums: tl.tensor,
    planes: tl.int32,
    terms: tl.int32,
    height: tl.int32,
    width: tl.int32,
    levels: tl.int32,
    blocks: tl.int32,
) -> None:
    """One term of one image, level and plane, over its blocks."""
    entry, term = (tl.program_id(0) // terms).to(tl.int64), tl.program_id(0) % terms
    first = (entry // planes // levels * planes + entry % planes) * blocks
    for _ in range(tl.program_id(0) // terms // planes % levels):
        first += tl.cdiv(height * width, BLOCK)
        height, width = (height + 1) // 2, (width + 1) // 2
    value = gpu.total(sums + first * terms + term, tl.cdiv(height * width, BLOCK), terms)
    if term == 0:
        tl.store(squares + entry, value)
    else:
        tl.store(slopes + entry * (terms - 1) + term - 1, value)


@kernel
def _spread(
    kept: tl.tensor,
    direct: tl.tensor,
    pulls: tl.tensor,
    bands: tl.tensor,
    neighbors: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
    blocks: tl.int32,
) -> None:
    """The whole gradient to a band: the direct part, and that through its neighbours' divisors."""
    plane, index, i, j, level, h, w, start = locate_in_levels(height, width, levels, blocks)
    at = plane * samples + start
    band = sample(bands + at, i, j, h, w)
    spread = _neighbour_sum(pulls + at, neighbors + 25 * level, i, j, h, w, True)
    signed = tl.where(band > 0, spread, tl.where(band < 0, -spread, 0.0))
    tl.store(kept + at + index, sample(direct + at, i, j, h, w) + signed, i < h)
