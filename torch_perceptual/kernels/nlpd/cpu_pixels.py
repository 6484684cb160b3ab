"""The MSE, colour and blocking terms on a CPU. They must equal those of `losses/texture_nlpd.py`.

They read the images row by row, and keep only their factors. The backward pass computes the luma's steps
again.
"""

from typing import Any

import numpy as np

from ...ops.colour import CHROMA, YCBCR
from ...ops.phases import CYCLE, STEP_SIGMA
from ..numba_tools import lanes
from ..numba_tools.compiling import inlined, jit, kernel
from ..numba_tools.lanes import chunks, where
from ..numba_tools.spans import Doubles, Floats, span
from .cpu_pyramid import FINEST, Level, Pair, Range, fill, images_at, mix, weight_of, weights_at
from .layout import COLOR, MSE, PHASES, Places

f32 = np.float32
_MIX = np.array(YCBCR, f32).T.ravel()  # by channel
(_CB_RED, _CB_BLUE), (_CR_RED, _CR_BLUE) = np.array(CHROMA, f32)

Lumas = tuple[Floats, Floats]  # a row of the prediction and of the target


def scratch_size(width: int) -> int:
    return 9 * (width + 1)


@inlined
def _chroma(red: Any, green: Any, blue: Any) -> tuple[Any, Any]:
    first, second = red - green, blue - green
    return _CB_RED * first + _CB_BLUE * second, _CR_RED * first + _CR_BLUE * second


@inlined
def _errors(y: Floats, x: Floats, step: int, j: Any) -> tuple[Any, Any, Any]:
    """A grey image has the step 0, and is read as R = G = B."""
    return y[j] - x[j], (y + step)[j] - (x + step)[j], (y + 2 * step)[j] - (x + 2 * step)[j]


@jit
def _squared_errors(y: Floats, x: Floats, step: int, weights: Floats, width: int) -> tuple[f32, f32]:
    """Return a row's weighted sums of the mean square of R, G and B, and of that of Cb and Cr."""
    of_rgb = of_chroma = lanes.zeros()
    for j in chunks(width):
        (red, green, blue), weight = _errors(y, x, step, j), weights[j]
        cb, cr = _chroma(red, green, blue)
        of_rgb += where(weight == 0, 0, weight * (red * red + green * green + blue * blue))
        of_chroma += where(weight == 0, 0, weight * (cb * cb + cr * cr))
    return lanes.total(of_rgb) / f32(3), lanes.total(of_chroma) / f32(2)


@inlined
def _step_errors(row: Lumas, ahead: Lumas, j: Any) -> Any:
    of_y, of_x = abs(ahead[0][j] - row[0][j]), abs(ahead[1][j] - row[1][j])
    return (of_y - of_x) / (STEP_SIGMA + 0.5 * (of_y + of_x))


@inlined
def _lumas(scratch: Floats, width: int, i: int) -> Lumas:
    """Return the room for a row's two lumas. It is that of the row before the last."""
    return scratch + (i & 1) * (width + 1), scratch + (2 + (i & 1)) * (width + 1)


@kernel
def measure(
    pair: Pair, places: Places, totals: Doubles, scratch: Floats, images: Range, part: int, rows: Range
) -> None:
    width, bottom, step = (
        pair.width,
        min(rows[1], pair.height),
        pair.height * pair.width * (pair.channels // 3),
    )
    column_errors, column_weights = scratch + 4 * (width + 1), scratch + 5 * (width + 1)
    for n in range(images[0], images[1]):
        (y, x), (mask, stride) = images_at(pair, n), weights_at(pair, n, Level(pair.height, width, FINEST))
        own = totals + ((part * pair.count + n) * places.total_count + places.pixel_totals)
        across, down = own + PHASES, own + (PHASES + 2 * CYCLE)
        fill(column_errors, 2 * (width + 1), f32(0))
        for i in range(rows[0] - 1, bottom):
            row, below, weights = _lumas(scratch, width, i), _lumas(scratch, width, i + 1), mask + i * stride
            if places.blocking_slot >= 0 and i + 1 < pair.height:
                mix(pair, n, FINEST, (i + 1, i + 2), below[0], below[1])
            if i < rows[0]:
                continue
            of_rgb, of_chroma = _squared_errors(y + i * width, x + i * width, step, weights, width)
            own[MSE], own[COLOR] = own[MSE] + of_rgb, own[COLOR] + of_chroma
            if places.blocking_slot < 0:
                continue
            for j in chunks(width - 1):
                column_errors[j] += weights[j] * _step_errors(row, (row[0] + 1, row[1] + 1), j)
                column_weights[j] += weights[j]
            errors = all_weights = lanes.zeros()
            for j in chunks(width if i + 1 < pair.height else 0):
                errors, all_weights = (
                    errors + weights[j] * _step_errors(row, below, j),
                    all_weights + weights[j],
                )
            down[i % CYCLE] += lanes.total(errors)
            down[CYCLE + i % CYCLE] += lanes.total(all_weights)
        for column in range(width - 1):
            across[column % CYCLE] += column_errors[column]
            across[CYCLE + column % CYCLE] += column_weights[column]


@jit
def _step_slopes(row: Lumas, ahead: Lumas, weights: Floats, out: Floats, count: int) -> None:
    for j in chunks(count):
        step, of_x = ahead[0][j] - row[0][j], abs(ahead[1][j] - row[1][j])
        divisor, sign = STEP_SIGMA + 0.5 * (abs(step) + of_x), where(step > 0, 1, where(step < 0, -1, 0))
        out[j] = sign * weights[j] * (STEP_SIGMA + of_x) / (divisor * divisor)


@kernel
def add_gradients(
    pair: Pair,
    places: Places,
    factors: Floats,
    term_weights: Floats,
    step: int,
    upstream: Floats,
    gradient: Floats,
    scratch: Floats,
    images: Range,
    part: int,
    rows: Range,
) -> None:
    """Add the gradients of the three terms, and clear that of the hidden pixels."""
    width, has_steps, first = pair.width, places.blocking_slot >= 0, max(rows[0] - 1, 0)
    pulls, of_columns, right = (
        scratch + 6 * (width + 1),
        scratch + 7 * (width + 1),
        scratch + (8 * (width + 1) + 1),
    )
    for n in range(images[0], images[1]):
        own, weights = factors + (n * places.factor_count + places.pixel_factors), term_weights + n * step
        of_mse = upstream[n] * weight_of(weights, places.mse_slot) * own[MSE] * f32(2 / pair.channels)
        of_color = upstream[n] * weight_of(weights, places.color_slot) * own[COLOR]
        of_steps, (mask, stride) = (
            upstream[n] * weight_of(weights, places.blocking_slot),
            weights_at(pair, n, Level(pair.height, width, FINEST)),
        )
        fill(scratch + 4 * (width + 1), 5 * (width + 1), f32(0))
        for column in range(width if has_steps else 0):
            of_columns[column] = of_steps * own[PHASES + column % CYCLE]
        for i in range(first - 1, min(rows[1], pair.height)):
            row, below = _lumas(scratch, width, i), _lumas(scratch, width, i + 1)
            if has_steps:  # the last row is compared with itself, which has no slope
                ahead = min(i + 1, pair.height - 1)
                mix(pair, n, FINEST, (ahead, ahead + 1), below[0], below[1])
            if has_steps and i >= first:
                down, above = scratch + (4 + (i & 1)) * (width + 1), scratch + (5 - (i & 1)) * (width + 1)
                for other, out, count in ((below, down, width), ((row[0] + 1, row[1] + 1), right, width - 1)):
                    _step_slopes(row, other, mask + i * stride, out, count)
                of_row, of_above = (
                    of_steps * own[PHASES + CYCLE + i % CYCLE],
                    of_steps * own[PHASES + CYCLE + (i - 1) % CYCLE],
                )
                for j in chunks(width):
                    pulls[j] = (
                        (of_columns + -1)[j] * (right + -1)[j]
                        - of_columns[j] * right[j]
                        + of_above * above[j]
                        - of_row * down[j]
                    )
            if i >= rows[0]:
                _add_row(pair, n, i * width, mask + i * stride, pulls, of_mse, of_color, gradient)


@jit
def _add_row(
    pair: Pair, n: int, at: int, weights: Floats, pulls: Floats, of_mse: f32, of_color: f32, gradient: Floats
) -> None:
    (y, x), pixels, mixes = images_at(pair, n), pair.height * pair.width, span(_MIX)
    y, x, out = y + at, x + at, gradient + (n * pair.channels * pixels + at)
    for j in chunks(pair.width):
        weight, pull = weights[j], pulls[j]
        if pair.mixes:
            errors = _errors(y, x, pixels, j)
            cb, cr = _chroma(*errors)
            for c in range(3):
                slope = of_mse * errors[c] + of_color * (mixes[3 * c + 1] * cb + mixes[3 * c + 2] * cr)
                _add(out + c * pixels, j, mixes[3 * c] * pull + weight * slope, weight, pair.hides)
        else:
            for c in range(pair.channels):
                error = (y + c * pixels)[j] - (x + c * pixels)[j]
                _add(out + c * pixels, j, pull + weight * of_mse * error, weight, pair.hides)


@inlined
def _add(out: Floats, j: Any, values: Any, weight: Any, hides: bool) -> None:
    out[j] = where(weight == 0, 0, out[j] + values) if hides else out[j] + values
