"""The MSE, colour, grid and blocking terms on a GPU. They must equal those of `losses/texture_nlpd.py`.

Only the factors are kept, so the backward pass computes the luma's steps again.
"""

import triton
import triton.language as tl

from ...ops import blocks, colour, phases
from ..triton_tools import constexpr_rows, kernel, locate, offset, put, sample, weight_at
from . import layout
from .gpu_levels import weight_of
from .gpu_pyramid import YCBCR, dot3, level_gradient, visible_rgb

_CHROMA = constexpr_rows(colour.CHROMA)
_CYCLE, _SIGMA, _HOP, _TILE = map(tl.constexpr, (phases.CYCLE, phases.STEP_SIGMA, blocks.HOP, blocks.TILE))
_EACH = tl.constexpr(blocks.TILE // blocks.HOP)
_MSE, _COLOR, _GRID, _PHASES = map(tl.constexpr, (layout.MSE, layout.COLOR, layout.GRID, layout.PHASES))
# An image has a row of sums for each of the first three totals, with an entry for each square. Then it has
# four rows of steps, in which a square has two cycles of entries.
SUMS_A_SQUARE = layout.PHASES + 4 * 2 * phases.CYCLE
_SUMS_A_SQUARE = tl.constexpr(SUMS_A_SQUARE)


@triton.jit
def _chroma(errors: tl.tuple) -> tl.tuple:
    first, second = errors[0] - errors[1], errors[2] - errors[1]
    return first * _CHROMA[0][0] + second * _CHROMA[0][1], first * _CHROMA[1][0] + second * _CHROMA[1][1]


@triton.jit
def _step_errors(
    y: tl.tensor, x: tl.tensor, lumas: tl.tuple, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor
) -> tl.tensor:
    of_y, of_x = tl.abs(sample(y, i, j, h, w) - lumas[0]), tl.abs(sample(x, i, j, h, w) - lumas[1])
    return (of_y - of_x) / (0.5 * (of_y + of_x) + _SIGMA)


@triton.jit
def _store_by_phase(out: tl.tensor, sums: tl.tensor, first: tl.tensor) -> None:
    """Store the sums of a square's columns or rows, each at a place that has its phase."""
    tl.store(out + first % _CYCLE + tl.arange(0, _TILE), sums)
    tl.store(out + (first % _CYCLE + _TILE + tl.arange(0, 2 * _CYCLE - _TILE)) % (2 * _CYCLE), 0.0)


@kernel(warps=8)
def measure(
    square_sums: tl.tensor,
    folds: tl.tensor,
    prediction: tl.tensor,
    target: tl.tensor,
    pyramids: tl.tensor,
    bands: tl.tensor,
    weights: tl.tensor,
    count: tl.int32,
    targets: tl.int32,
    target_pyramids: tl.int32,
    masks: tl.int32,
    channels: tl.int32,
    planes: tl.int32,
    grid_slot: tl.int32,
    blocking_slot: tl.int32,
    keeps: tl.int32,
    height: tl.int32,
    width: tl.int32,
    samples: tl.int32,
    squares: tl.int32,
) -> None:
    """A program takes a square, which is one tile of the grid term."""
    h, w, across = height, width, tl.cdiv(width, _TILE)
    image, square = tl.program_id(0) // squares, tl.program_id(0) % squares
    top, left = square // across * _TILE, square % across * _TILE
    i, j = tl.broadcast(top + tl.arange(0, _TILE)[:, None], left + tl.arange(0, _TILE)[None, :])
    weight, out = (
        weight_at(weights, masks, image, samples, i, j, h, w),
        square_sums + offset(image * _SUMS_A_SQUARE, squares),
    )
    y, x = prediction + offset(image * channels, h * w), target + offset(image % targets * channels, h * w)
    rgb_y, rgb_x = visible_rgb(y, x, channels // 3 * h * w, weight == 0, i, j, h, w)
    red, green, blue = rgb_y[0] - rgb_x[0], rgb_y[1] - rgb_x[1], rgb_y[2] - rgb_x[2]
    cb, cr = _chroma((red, green, blue))
    tl.store(out + _MSE * squares + square, tl.sum(weight * (red * red + green * green + blue * blue)) / 3)
    tl.store(out + _COLOR * squares + square, tl.sum(weight * (cb * cb + cr * cr)) / 2)

    of_y, of_x = offset(image * planes, samples), offset((count + image % target_pyramids) * planes, samples)
    if grid_slot >= 0:
        error = sample(bands + of_y, i, j, h, w) - sample(bands + of_x, i, j, h, w)
        mean = tl.sum(tl.sum(tl.reshape(error, (_EACH, _HOP, _EACH, _HOP)), 0), 1) / (_EACH * _EACH)
        shared = tl.sum(tl.sum(tl.reshape(weight, (_EACH, _HOP, _EACH, _HOP)), 0), 1)
        tl.store(out + _GRID * squares + square, tl.sum(shared * mean * mean))
        if keeps != 0:
            row, column = (
                top // _EACH + tl.arange(0, _HOP)[:, None],
                left // _EACH + tl.arange(0, _HOP)[None, :],
            )
            fold = folds + offset(image, squares * _HOP * _HOP) + row * (across * _HOP) + column
            tl.store(fold, shared * mean * 2 / (_EACH * _EACH))
    if blocking_slot >= 0:
        lumas = sample(pyramids + of_y, i, j, h, w), sample(pyramids + of_x, i, j, h, w)
        right, below = tl.where(j + 1 < w, weight, 0.0), tl.where(i + 1 < h, weight, 0.0)
        steps, length = out + _PHASES * squares + square * 2 * _CYCLE, squares * 2 * _CYCLE
        _store_by_phase(
            steps,
            tl.sum(right * _step_errors(pyramids + of_y, pyramids + of_x, lumas, i, j + 1, h, w), 0),
            left,
        )
        _store_by_phase(steps + length, tl.sum(right, 0), left)
        _store_by_phase(
            steps + 2 * length,
            tl.sum(below * _step_errors(pyramids + of_y, pyramids + of_x, lumas, i + 1, j, h, w), 1),
            top,
        )
        _store_by_phase(steps + 3 * length, tl.sum(below, 1), top)


@triton.jit
def _lumas(rgb: tl.tuple) -> tl.tuple:
    return dot3(YCBCR[0], rgb[0][0], rgb[0][1], rgb[0][2]), dot3(YCBCR[0], rgb[1][0], rgb[1][1], rgb[1][2])


@kernel(warps=8)
def finish(
    gradient: tl.tensor,
    u: tl.tensor,
    kept: tl.tensor,
    upstream: tl.tensor,
    prediction: tl.tensor,
    target: tl.tensor,
    mask: tl.tensor,
    targets: tl.int32,
    masks: tl.int32,
    hides: tl.int32,
    factors: tl.tensor,
    factor_count: tl.int32,
    pixel_factors: tl.int32,
    term_weights: tl.tensor,
    weights_step: tl.int32,
    mse_slot: tl.int32,
    color_slot: tl.int32,
    blocking_slot: tl.int32,
    channels: tl.int32,
    planes: tl.int32,
    height: tl.int32,
    width: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
) -> None:
    """Write the gradient to the image: that through the pyramid, and those of the terms that read pixels."""
    h, w = height, width
    image, i, j = locate(h, w)
    at, step = offset(image * planes, samples), channels // 3 * h * w
    luma = level_gradient(kept + at, u + at + h * w, i, j, h, w, levels == 1)
    of_cb, of_cr = tl.zeros_like(luma), tl.zeros_like(luma)
    if planes == 3:
        of_cb = level_gradient(kept + at + samples, u + at + samples + h * w, i, j, h, w, levels == 1)
        of_cr = level_gradient(kept + at + 2 * samples, u + at + 2 * samples + h * w, i, j, h, w, levels == 1)

    own, weights = (
        factors + offset(image, factor_count) + pixel_factors,
        term_weights + offset(image, weights_step),
    )
    y, x = prediction + offset(image * channels, h * w), target + offset(image % targets * channels, h * w)
    weight = weight_at(mask, masks, image, h * w, i, j, h, w)
    hidden = (weight == 0) & (hides != 0)
    rgb = visible_rgb(y, x, step, hidden, i, j, h, w)
    errors, lumas = (rgb[0][0] - rgb[1][0], rgb[0][1] - rgb[1][1], rgb[0][2] - rgb[1][2]), _lumas(rgb)
    # A pixel takes part in the steps to its right, left, lower and upper neighbour.
    if blocking_slot >= 0:
        for k in tl.static_range(4):
            is_down, is_before = k // 2, k % 2
            row, column = i + is_down * (1 - 2 * is_before), j + (1 - is_down) * (1 - 2 * is_before)
            theirs = weight_at(mask, masks, image, h * w, row, column, h, w)
            if hides != 0:
                others = _lumas(visible_rgb(y, x, step, theirs == 0, row, column, h, w))
            else:  # the compiler then drops the hiding
                others = _lumas(visible_rgb(y, x, step, False, row, column, h, w))
            of_y, of_x = lumas[0] - others[0], tl.abs(lumas[1] - others[1])
            divisor, phase = (
                0.5 * (tl.abs(of_y) + of_x) + _SIGMA,
                (tl.where(is_down != 0, i, j) + _CYCLE - is_before) % _CYCLE,
            )
            share = tl.where(is_before != 0, theirs, tl.where((row < h) & (column < w), weight, 0.0))
            share *= tl.load(weights + blocking_slot) * tl.load(own + _PHASES + is_down * _CYCLE + phase)
            luma += (
                tl.where(of_y > 0, share, tl.where(of_y < 0, -share, 0.0))
                * (of_x + _SIGMA)
                / (divisor * divisor)
            )

    of_mse = weight * (2 * weight_of(weights, mse_slot) * tl.load(own + _MSE) / channels)
    of_color = weight * (weight_of(weights, color_slot) * tl.load(own + _COLOR))
    cb, cr = _chroma(errors)
    of_cb, of_cr, scale = of_cb + of_color * cb, of_cr + of_color * cr, tl.load(upstream + image)
    for c in tl.static_range(3):
        if c < channels:
            mixed = tl.where(
                channels == 3, dot3((YCBCR[0][c], YCBCR[1][c], YCBCR[2][c]), luma, of_cb, of_cr), luma
            )
            value = tl.where(hidden, 0.0, scale * (mixed + of_mse * errors[c]))
            put(gradient + offset(image * channels + c, h * w), value, i, j, h, w)
