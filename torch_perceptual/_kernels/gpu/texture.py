"""TextureNLPD and its gradient on a GPU. It must equal `texture_terms` and `texture_score`.

NLPD's kernels hand over the bands, and take back their gradient. A block's transform is `W B Wᵀ`, where each
cosine in `W` is followed by its sine. A program takes a few blocks side by side, so that each product is one
`dot`. Blocks overlap, so their gradients go to four planes, one for each parity of row and column.
"""

from functools import lru_cache

import triton
import triton.language as tl
from torch import Tensor

from ..._ops import blocks
from .. import layout
from ..layout import Comparison, Synthesis
from . import nlpd, pixels, pyramid
from .launching import (
    LANES,
    kernel,
    launch,
    locate,
    offset,
    on_device,
    or_unused,
    put,
    sample,
    share_at,
    tiles,
    total,
)
from .pyramid import locate_in_levels

_BLOCK, _HOP, _TILE, _FLOOR = map(tl.constexpr, (blocks.BLOCK, blocks.HOP, blocks.TILE, blocks.FLOOR))
_GROUP, _FREQUENCIES = tl.constexpr(4), tl.constexpr(blocks.BLOCK**2 // 2)
_EACH = tl.constexpr(blocks.TILE // blocks.HOP)
_MSE, _GRID, _BANDS = map(tl.constexpr, (layout.MSE, layout.GRID, layout.BANDS))


def forward(outputs: tuple[Tensor, ...], call: Comparison) -> None:
    (scores, scales, kept, _, results), depth = outputs, call.band_sigmas.shape[0]
    (count, channels, height, width), (_, levels, planes) = call.prediction.shape, scales.shape
    (_, starts, counts), new = pyramid.layout(height, width, levels), scores.new_empty
    bands, groups = nlpd.forward(outputs, call), _groups(height, width, depth)
    cells = -(-height // blocks.TILE) * blocks.HOP, -(-width // blocks.TILE) * blocks.HOP
    cell_tiles, of_squares = tiles(*cells), new(count, layout.BANDS + depth)
    of_blocks, of_cells, folds = new(count, groups, 2), new(count, cell_tiles, 2), new(count, *cells)
    pulls = new(count, 4, starts[depth]) if call.keeps else folds
    images = (
        bands,
        count,
        call.target.shape[0],
        planes,
        *or_unused(call.shares, bands),
        height,
        width,
        starts[-1],
    )
    with on_device(scores):
        form = call.table, call.band_sigmas, call.block_power, int(call.keeps), starts[depth], groups
        launch(_compare, count * groups, of_blocks, pulls, *form, *images)
        launch(_fold, count * cell_tiles, of_cells, folds, call.prediction, call.target, channels, *images)
        sums = of_blocks, groups, of_cells, cell_tiles, call.block_power, depth, height, width
        weights, terms = nlpd.rows_of(call.term_weights, bands), call.term_weights.shape[-1]
        launch(_pool, count, scores, results, results.shape[1], terms, of_squares, *weights, *sums)
        if call.has_pixel_terms:
            squares = -(-height // pixels.SIDE) * -(-width // pixels.SIDE)
            of_pixels, pair = (
                new(count, squares, pixels.SUMS),
                (call.prediction, call.target, call.target.shape[0]),
            )
            mask = *or_unused(call.shares, bands), starts[-1]
            launch(pixels.measure, count * squares, of_pixels, *pair, *mask, channels, height, width)
            launch(
                pixels.pool, count, scores, results, results.shape[1], *weights, terms - 2, of_pixels, squares
            )
        if call.keeps:
            shape = depth, planes, height, width, starts[-1], starts[depth], sum(counts[:depth])
            launch(_combine, count * shape[-1], kept, pulls, folds, of_squares, *shape)


def backward(gradient: Tensor, call: Synthesis) -> None:
    count, channels, height, width = gradient.shape
    own = tiles(height, width)
    nlpd.backward(gradient, call)
    images = call.prediction, call.target, call.target.shape[0], *or_unused(call.shares, gradient)
    weights, shape = nlpd.rows_of(call.term_weights, gradient), (channels, height, width)
    with on_device(gradient):
        if call.has_pixel_terms:
            slopes = (
                call.results,
                call.results.shape[1],
                *weights,
                layout.MSE,
                call.term_weights.shape[-1] - 2,
            )
            launch(pixels.add_gradients, count * own, gradient, call.upstream, *slopes, *images, *shape)
        else:
            launch(_add_errors, count * channels * own, gradient, call.upstream, *weights, *images, *shape)


@lru_cache(maxsize=64)
def _groups(height: int, width: int, depth: int) -> int:
    sizes = layout.level_sizes(height, width, depth)
    return sum(-(-(-(-h // blocks.HOP) + 1) * (-(-w // blocks.HOP) + 1) // _GROUP.value) for h, w in sizes)


@triton.jit
def _group_count(h: tl.tensor, w: tl.tensor) -> tl.tensor:
    return tl.cdiv((tl.cdiv(h, _HOP) + 1) * (tl.cdiv(w, _HOP) + 1), _GROUP)


@triton.jit
def _waves(samples: tl.tensor, waves: tl.tensor, transposed: tl.tensor) -> tl.tuple:
    """Transform samples, by row, block and column, into the real and imaginary parts of two sets of waves."""
    rows = tl.reshape(tl.dot(waves, samples, input_precision="ieee"), (_BLOCK * _GROUP, _BLOCK))
    spectra = tl.reshape(tl.dot(rows, transposed, input_precision="ieee"), (_HOP, 2, _GROUP, _HOP, 2))
    cosines, sines = tl.split(tl.permute(spectra, (2, 0, 3, 4, 1)))
    cc, cs = tl.split(tl.reshape(cosines, (_GROUP, _HOP * _HOP, 2)))
    sc, ss = tl.split(tl.reshape(sines, (_GROUP, _HOP * _HOP, 2)))
    return cc - ss, cs + sc, cc + ss, cs - sc


@triton.jit
def _magnitude(real: tl.tensor, imaginary: tl.tensor) -> tl.tensor:
    return tl.sqrt(tl.fma(real, real, tl.fma(imaginary, imaginary, _FLOOR * _FLOOR)))


@kernel
def _compare(
    sums: tl.tensor,
    pulls: tl.tensor,
    table: tl.tensor,
    sigmas: tl.tensor,
    power: tl.int32,
    keeps: tl.int32,
    length: tl.int32,
    groups: tl.int32,
    bands: tl.tensor,
    count: tl.int32,
    targets: tl.int32,
    planes: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    h: tl.int32,
    w: tl.int32,
    samples: tl.int32,
) -> None:
    """Compute the blocks' sum of `share · RMS(d)^power`, and its derivatives to sigma and the band."""
    image, group = tl.program_id(0) // groups, tl.program_id(0) % groups
    level, start = group * 0, group * 0
    while group >= _group_count(h, w):
        group, level, start, h, w = (
            group - _group_count(h, w),
            level + 1,
            start + h * w,
            (h + 1) // 2,
            (w + 1) // 2,
        )
    within, lane, across = tl.arange(0, _BLOCK), tl.arange(0, _GROUP * _BLOCK)[None, :], tl.cdiv(w, _HOP) + 1
    row, column = (group * _GROUP + lane // _BLOCK) // across, (group * _GROUP + lane // _BLOCK) % across
    i, j = tl.broadcast((row - 1) * _HOP + within[:, None], (column - 1) * _HOP + lane % _BLOCK)
    waves, cover = tl.load(table + within[:, None] * _BLOCK + within[None, :]), table + _BLOCK * _BLOCK
    transposed = tl.load(table + within[None, :] * _BLOCK + within[:, None])

    covered = (
        share_at(shares + start, masks, image, samples, i, j, h, w)
        * tl.load(cover + within[:, None])
        * tl.load(cover + lane % _BLOCK)
    )
    share = tl.sum(tl.reshape(tl.sum(covered, 0), (_GROUP, _BLOCK)), 1)[:, None] * (1 / _FREQUENCIES)
    y = _waves(sample(bands + offset(image * planes, samples) + start, i, j, h, w), waves, transposed)
    x = _waves(
        sample(bands + offset((count + image % targets) * planes, samples) + start, i, j, h, w),
        waves,
        transposed,
    )
    y0, y1, x0, x1 = (
        _magnitude(y[0], y[1]),
        _magnitude(y[2], y[3]),
        _magnitude(x[0], x[1]),
        _magnitude(x[2], x[3]),
    )
    base = tl.load(sigmas + level) + tl.sum(y0 + x0 + y1 + x1, 1)[:, None] * (0.25 / _FREQUENCIES)
    inverse0, inverse1 = 1 / (base + 0.25 * (y0 + x0)), 1 / (base + 0.25 * (y1 + x1))
    d0, d1 = (y0 - x0) * inverse0, (y1 - x1) * inverse1
    of_base = -2 * tl.sum(d0 * d0 * inverse0 + d1 * d1 * inverse1, 1)[:, None]
    squares = tl.sum(d0 * d0 + d1 * d1, 1)[:, None]
    share *= tl.where(power == 4, squares * (2 / _FREQUENCIES), 1.0)  # now with the slope of the power
    tl.store(sums + offset(tl.program_id(0), 2), tl.sum(share * squares) * 2 / power)
    tl.store(sums + offset(tl.program_id(0), 2) + 1, tl.sum(share * of_base))

    if keeps != 0:
        first = share * ((2 - 0.5 * d0) * d0 * inverse0 + of_base * (0.25 / _FREQUENCIES)) / y0
        second = share * ((2 - 0.5 * d1) * d1 * inverse1 + of_base * (0.25 / _FREQUENCIES)) / y1
        cosines = tl.join(first * y[0] + second * y[2], first * y[1] + second * y[3])
        sines = tl.join(first * y[1] - second * y[3], second * y[2] - first * y[0])
        spectra = tl.permute(tl.reshape(tl.join(cosines, sines), (_GROUP, _HOP, _HOP, 2, 2)), (1, 4, 0, 2, 3))
        rows = tl.dot(tl.reshape(spectra, (_BLOCK * _GROUP, _BLOCK)), waves, input_precision="ieee")
        gradient = tl.dot(transposed, tl.reshape(rows, (_BLOCK, _GROUP * _BLOCK)), input_precision="ieee")
        plane = pulls + offset(4 * image + row % 2 * 2 + column % 2, length) + start
        tl.store(plane + (i * w + j), gradient, (i >= 0) & (i < h) & (j >= 0) & (j < w))


@kernel
def _fold(
    sums: tl.tensor,
    folds: tl.tensor,
    prediction: tl.tensor,
    target: tl.tensor,
    channels: tl.int32,
    bands: tl.tensor,
    count: tl.int32,
    targets: tl.int32,
    planes: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    h: tl.int32,
    w: tl.int32,
    samples: tl.int32,
) -> None:
    """MSE and the grid's mean square, with the latter's gradient. A lane averages 16 samples."""
    rows, columns = tl.cdiv(h, _TILE) * _HOP, tl.cdiv(w, _TILE) * _HOP
    image, row, column = locate(rows, columns)
    band_y, band_x = (
        bands + offset(image * planes, samples),
        bands + offset((count + image % targets) * planes, samples),
    )
    y, x = prediction + offset(image * channels, h * w), target + offset(image % targets * channels, h * w)
    error, shared, squares = (
        tl.zeros((LANES,), tl.float32),
        tl.zeros((LANES,), tl.float32),
        tl.zeros((LANES,), tl.float32),
    )
    top, left = row // _HOP * _TILE + row % _HOP, column // _HOP * _TILE + column % _HOP
    for k in range(_EACH * _EACH):
        i, j = top + k // _EACH.value * _HOP.value, left + k % _EACH.value * _HOP.value
        share = share_at(shares, masks, image, samples, i, j, h, w)
        error, shared = error + (sample(band_y, i, j, h, w) - sample(band_x, i, j, h, w)), shared + share
        for c in range(channels):
            difference = sample(y + c * h * w, i, j, h, w) - sample(x + c * h * w, i, j, h, w)
            squares += share * difference * difference
    mean = error / (_EACH * _EACH)
    tl.store(sums + offset(tl.program_id(0), 2), tl.sum(squares) / channels)
    tl.store(sums + offset(tl.program_id(0), 2) + 1, tl.sum(shared * mean * mean))
    put(
        folds + offset(image, rows * columns), shared * mean * 2 / (_EACH * _EACH), row, column, rows, columns
    )


@kernel
def _pool(
    scores: tl.tensor,
    results: tl.tensor,
    length: tl.int32,
    terms: tl.int32,
    of_squares: tl.tensor,
    weights: tl.tensor,
    step: tl.int32,
    of_blocks: tl.tensor,
    groups: tl.int32,
    of_cells: tl.tensor,
    cell_tiles: tl.int32,
    power: tl.int32,
    depth: tl.int32,
    h: tl.int32,
    w: tl.int32,
) -> None:
    """Add an image's terms to NLPD's score. Each root has a slope to its mean square."""
    image = tl.program_id(0)
    out, weights = results + offset(image, length), weights + offset(image, step)
    sums, count = of_cells + offset(image, 2 * cell_tiles), cell_tiles
    first_stage, mse = tl.load(scores + image), total(sums, count, 2)
    score = tl.load(weights) * first_stage + tl.load(weights + _MSE) * mse
    tl.store(out, first_stage)
    tl.store(out + _MSE, mse)
    sums += 1
    for term in range(_GRID, depth + _BANDS):
        if term == _BANDS:
            sums, count = of_blocks + offset(image, 2 * groups), _group_count(h, w)
        elif term > _BANDS:
            h, w = (h + 1) // 2, (w + 1) // 2
            sums, count = sums + 2 * count, _group_count(h, w)
        root, weight = tl.sqrt_rn(total(sums, count, 2)), tl.load(weights + term)
        steepness = 2 * root
        if (term >= _BANDS) & (power == 4):
            root = tl.sqrt_rn(root)
            steepness *= 2 * root
        of_square = tl.where(root == 0, 0.0, weight / tl.where(root == 0, 1.0, steepness))
        score += weight * root
        tl.store(out + term, root)
        tl.store(of_squares + offset(image, depth + _BANDS) + term, of_square)
        if term >= _BANDS:
            tl.store(out + terms + term - _BANDS, of_square * total(sums + 1, count, 2))
    tl.store(scores + image, score)


@kernel
def _combine(
    kept: tl.tensor,
    pulls: tl.tensor,
    folds: tl.tensor,
    of_squares: tl.tensor,
    depth: tl.int32,
    planes: tl.int32,
    height: tl.int32,
    width: tl.int32,
    samples: tl.int32,
    length: tl.int32,
    count: tl.int32,
) -> None:
    """Add the second stage's gradient to that of the luma's bands."""
    image, i, j, level, h, w, start = locate_in_levels(height, width, count, 1)
    out, scales, pull = (
        kept + offset(image * planes, samples) + start,
        of_squares + offset(image, depth + _BANDS),
        tl.zeros((LANES,), tl.float32),
    )
    for parity in tl.static_range(4):
        pull += sample(pulls + offset(4 * image + parity, length) + start, i, j, h, w)
    values = sample(out, i, j, h, w) + tl.load(scales + _BANDS + level) * pull
    if level == 0:
        rows, columns = tl.cdiv(h, _TILE) * _HOP, tl.cdiv(w, _TILE) * _HOP
        row, column = i // _TILE * _HOP + i % _HOP, j // _TILE * _HOP + j % _HOP
        values += tl.load(scales + _GRID) * sample(
            folds + offset(image, rows * columns), row, column, rows, columns
        )
    put(out, values, i, j, h, w)


@kernel
def _add_errors(
    gradient: tl.tensor,
    upstream: tl.tensor,
    weights: tl.tensor,
    step: tl.int32,
    prediction: tl.tensor,
    target: tl.tensor,
    targets: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    channels: tl.int32,
    h: tl.int32,
    w: tl.int32,
) -> None:
    """MSE's part of the gradient."""
    plane, i, j = locate(h, w)
    image, at = plane // channels, offset(plane, h * w)
    error = sample(prediction + at, i, j, h, w) - sample(
        target + offset(plane % (targets * channels), h * w), i, j, h, w
    )
    weight = tl.load(weights + offset(image, step) + _MSE) * tl.load(upstream + image)
    scale = 2 * weight / channels * share_at(shares, masks, image, h * w, i, j, h, w)
    put(gradient + at, sample(gradient + at, i, j, h, w) + scale * error, i, j, h, w)
