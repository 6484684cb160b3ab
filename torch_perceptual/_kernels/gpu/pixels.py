"""TextureNLPD's colour and blocking terms on a GPU, which must equal `color_term` and `blocking_term`.

In the forward pass, a lane is one pair of phases, and a program adds up a square of several cycles. Only one
slope for each direction and phase is kept, so the backward pass computes the luma's steps again.
"""

import triton
import triton.language as tl

from ..._ops import colour, phases
from .launching import constexpr_rows, kernel, locate, offset, put, sample, share_at

_YCBCR = constexpr_rows(colour.YCBCR)
_CYCLE, _SIGMA = tl.constexpr(phases.CYCLE), tl.constexpr(phases.STEP_SIGMA)
_LONG, _SHORT = map(tl.constexpr, phases.PERIODS)
_LANES, _CYCLES = tl.constexpr(32), tl.constexpr(2)  # the first power of 2 above the cycle; cycles a side
SIDE = _CYCLES.value * phases.CYCLE
# A program stores five rows of lanes: errors and shares across, the same down, and the colour term.
SUMS = 5 * _LANES.value


@triton.jit
def _rgb(
    image: tl.tensor, channels: tl.tensor, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor
) -> tl.tuple:
    """A grey image is read as R = G = B."""
    step = tl.where(channels == 3, h * w, 0)
    return (
        sample(image, i, j, h, w),
        sample(image + step, i, j, h, w),
        sample(image + step + step, i, j, h, w),
    )


@triton.jit
def _mixed(row: tl.constexpr, rgb: tl.tuple) -> tl.tensor:
    return tl.fma(rgb[0], _YCBCR[row][0], tl.fma(rgb[1], _YCBCR[row][1], rgb[2] * _YCBCR[row][2]))


@triton.jit
def _steps(
    images: tl.tuple, lumas: tl.tuple, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor
) -> tl.tuple:
    """Return the step from a pixel to its neighbour at `(i, j)` in `y`, and the size of that in `x`."""
    of_y = _mixed(0, _rgb(images[0], images[2], i, j, h, w)) - lumas[0]
    return of_y, tl.abs(_mixed(0, _rgb(images[1], images[2], i, j, h, w)) - lumas[1])


@triton.jit
def _error(steps: tl.tuple) -> tl.tensor:
    return (tl.abs(steps[0]) - steps[1]) / (0.5 * (tl.abs(steps[0]) + steps[1]) + _SIGMA)


@triton.jit
def _slope(steps: tl.tuple) -> tl.tensor:
    """Return the slope of `_error` to the pixel from which the step starts."""
    divisor = 0.5 * (tl.abs(steps[0]) + steps[1]) + _SIGMA
    return (
        tl.where(steps[0] > 0, -1.0, tl.where(steps[0] < 0, 1.0, 0.0))
        * (steps[1] + _SIGMA)
        / (divisor * divisor)
    )


@kernel
def measure(
    sums: tl.tensor,
    prediction: tl.tensor,
    target: tl.tensor,
    targets: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    samples: tl.int32,
    channels: tl.int32,
    h: tl.int32,
    w: tl.int32,
) -> None:
    across, lane = tl.cdiv(w, _CYCLES * _CYCLE), tl.arange(0, _LANES)
    squares = tl.cdiv(h, _CYCLES * _CYCLE) * across
    image, square = tl.program_id(0) // squares, tl.program_id(0) % squares
    images = (
        prediction + offset(image * channels, h * w),
        target + offset(image % targets * channels, h * w),
        channels,
    )
    zeros = tl.zeros((_LANES, _LANES), tl.float32)
    right, right_shares, down, down_shares, colours = zeros, zeros, zeros, zeros, zeros
    phase = tl.where(lane < _CYCLE, lane, 2**30)  # the spare lanes lie outside every image
    for k in range(_CYCLES * _CYCLES):
        top, left = (
            square // across * _CYCLES + k // _CYCLES.value,
            square % across * _CYCLES + k % _CYCLES.value,
        )
        i, j = tl.broadcast(top * _CYCLE + phase[:, None], left * _CYCLE + phase[None, :])
        y, x = _rgb(images[0], channels, i, j, h, w), _rgb(images[1], channels, i, j, h, w)
        share, lumas = share_at(shares, masks, image, samples, i, j, h, w), (_mixed(0, y), _mixed(0, x))
        to_right, to_below = tl.where(j + 1 < w, share, 0.0), tl.where(i + 1 < h, share, 0.0)
        right, right_shares = (
            right + to_right * _error(_steps(images, lumas, i, j + 1, h, w)),
            right_shares + to_right,
        )
        down, down_shares = (
            down + to_below * _error(_steps(images, lumas, i + 1, j, h, w)),
            down_shares + to_below,
        )
        errors = y[0] - x[0], y[1] - x[1], y[2] - x[2]
        cb, cr = _mixed(1, errors), _mixed(2, errors)
        colours += share * (cb * cb + cr * cr)
    out = sums + offset(tl.program_id(0), 5 * _LANES) + lane
    tl.store(out, tl.sum(right, 0))
    tl.store(out + _LANES, tl.sum(right_shares, 0))
    tl.store(out + 2 * _LANES, tl.sum(down, 1))
    tl.store(out + 3 * _LANES, tl.sum(down_shares, 1))
    tl.store(out + 4 * _LANES, tl.sum(colours, 0) * tl.where(channels == 3, 0.5, 0.0))


@triton.jit
def _added(row: tl.tensor, squares: tl.tensor) -> tl.tensor:
    """Return the sum of one row of lanes over an image's programs, always in the same order."""
    sums = tl.zeros((16, _LANES), tl.float32)
    for start in range(0, squares, 16):
        index = start + tl.arange(0, 16)[:, None]
        sums += tl.load(
            row + index * (5 * _LANES) + tl.arange(0, _LANES)[None, :], index < squares, other=0.0
        )
    return tl.sum(sums, 0)


@triton.jit
def _deviations(sums: tl.tensor, squares: tl.tensor) -> tl.tuple:
    """Return one direction's weighted sum of squared deviations, and half its slope to each phase's sum."""
    errors, shares, lane = _added(sums, squares), _added(sums + _LANES, squares), tl.arange(0, _LANES)
    overall = tl.sum(errors) / tl.where(tl.sum(shares) == 0, 1.0, tl.sum(shares))
    squared, slopes = tl.zeros((_LANES,), tl.float32), tl.zeros((_LANES,), tl.float32)
    for k in tl.static_range(2):
        is_alike = (lane[:, None] + _CYCLE * 2 - lane[None, :]) % (_SHORT if k else _LONG) == 0
        error, share = (
            tl.sum(tl.where(is_alike, errors[None, :], 0.0), 1),
            tl.sum(tl.where(is_alike, shares[None, :], 0.0), 1),
        )
        deviation = tl.where(share < 1e-30, 0.0, error / tl.maximum(share, 1e-30) - overall)
        squared, slopes = squared + shares * deviation * deviation, slopes + deviation
    return tl.sum(squared), slopes


@kernel
def pool(
    scores: tl.tensor,
    results: tl.tensor,
    length: tl.int32,
    weights: tl.tensor,
    step: tl.int32,
    term: tl.int32,
    sums: tl.tensor,
    squares: tl.int32,
) -> None:
    """Add an image's two terms to its score. They have the places `term` and `term + 1`."""
    image, lane = tl.program_id(0), tl.arange(0, _LANES)
    sums, weights = sums + offset(image, squares * 5 * _LANES), weights + offset(image, step) + term
    across, down = _deviations(sums, squares), _deviations(sums + 2 * _LANES, squares)
    colour_term, blocking = (
        tl.sum(_added(sums + 4 * _LANES, squares)),
        tl.sqrt_rn(0.5 * (across[0] + down[0])),
    )
    of_square = tl.where(
        blocking == 0, 0.0, tl.load(weights + 1) / tl.where(blocking == 0, 1.0, 2 * blocking)
    )
    out = results + offset(image, length)
    tl.store(out + term, colour_term)
    tl.store(out + term + 1, blocking)
    tl.store(out + length - 2 * _CYCLE + lane, of_square * across[1], lane < _CYCLE)
    tl.store(out + length - _CYCLE + lane, of_square * down[1], lane < _CYCLE)
    score = tl.load(scores + image) + tl.load(weights) * colour_term + tl.load(weights + 1) * blocking
    tl.store(scores + image, score)


@kernel
def add_gradients(
    gradient: tl.tensor,
    upstream: tl.tensor,
    results: tl.tensor,
    length: tl.int32,
    weights: tl.tensor,
    step: tl.int32,
    mse_term: tl.int32,
    colour_term: tl.int32,
    prediction: tl.tensor,
    target: tl.tensor,
    targets: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    channels: tl.int32,
    h: tl.int32,
    w: tl.int32,
) -> None:
    """Add the gradients of MSE and of both terms. A pixel takes part in four steps."""
    image, i, j = locate(h, w)
    images = (
        prediction + offset(image * channels, h * w),
        target + offset(image % targets * channels, h * w),
        channels,
    )
    y, x = _rgb(images[0], channels, i, j, h, w), _rgb(images[1], channels, i, j, h, w)
    share, lumas = share_at(shares, masks, image, h * w, i, j, h, w), (_mixed(0, y), _mixed(0, x))
    across = results + offset(image + 1, length) - 2 * _CYCLE
    right = tl.where(j + 1 < w, share, 0.0) * tl.load(across + j % _CYCLE)
    below = tl.where(i + 1 < h, share, 0.0) * tl.load(across + _CYCLE + i % _CYCLE)
    left = share_at(shares, masks, image, h * w, i, j - 1, h, w) * tl.load(across + (j + _CYCLE - 1) % _CYCLE)
    above = share_at(shares, masks, image, h * w, i - 1, j, h, w) * tl.load(
        across + _CYCLE + (i + _CYCLE - 1) % _CYCLE
    )
    pull = right * _slope(_steps(images, lumas, i, j + 1, h, w)) + below * _slope(
        _steps(images, lumas, i + 1, j, h, w)
    )
    pull += left * _slope(_steps(images, lumas, i, j - 1, h, w)) + above * _slope(
        _steps(images, lumas, i - 1, j, h, w)
    )

    weights, scale, errors = (
        weights + offset(image, step),
        tl.load(upstream + image),
        (y[0] - x[0], y[1] - x[1], y[2] - x[2]),
    )
    of_mse, of_colour = (
        share * (2 * tl.load(weights + mse_term) / channels),
        share * tl.load(weights + colour_term),
    )
    cb, cr = of_colour * _mixed(1, errors), of_colour * _mixed(2, errors)
    for c in tl.static_range(3):
        if c < channels:
            mixed = tl.where(channels == 3, pull * _YCBCR[0][c] + cb * _YCBCR[1][c] + cr * _YCBCR[2][c], pull)
            out = gradient + offset(image * channels + c, h * w)
            put(out, sample(out, i, j, h, w) + scale * (mixed + of_mse * errors[c]), i, j, h, w)
