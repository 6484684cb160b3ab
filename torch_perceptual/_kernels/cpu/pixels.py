"""TextureNLPD's colour and blocking terms on a CPU, which must equal `color_term` and `blocking_term`.

They read the images row by row, and keep only one slope for each direction and phase. The backward pass
computes the luma's steps again, and adds the gradient of MSE in the same walk.
"""

import numpy as np

from ..._ops.colour import YCBCR
from ..._ops.phases import CYCLE, PERIODS, STEP_SIGMA
from .compiling import Array, jit, jit_sum, kernel

f32 = np.float32
_MIX = np.array(YCBCR, f32)
_ONE, _HALF, _SIGMA = f32(1), f32(0.5), f32(STEP_SIGMA)
SUMS = 4 * CYCLE + 1  # of errors and then of shares, by direction and phase; last, the colour term
SCRATCH_ROWS = 12


def blocking(sums: Array) -> tuple[Array, Array]:
    """Return each image's mean square, and its slopes to the sums of errors, as `(images, 2 · CYCLE)`."""
    errors, shares = sums[:, :-1].reshape(-1, 2, 2, CYCLE).swapaxes(0, 1)
    overall = errors.sum(-1, keepdims=True) / np.maximum(shares.sum(-1, keepdims=True), 1e-300)
    squares, slopes = np.zeros(len(sums)), np.zeros_like(errors)
    for period in PERIODS:
        error, share = (each.reshape(len(sums), 2, -1, period).sum(2) for each in (errors, shares))
        deviations = error / np.maximum(share, 1e-300) - overall
        squares += (share * deviations**2).sum((1, 2)) / 2
        slopes += np.tile(deviations, CYCLE // period)
    return squares, slopes.reshape(len(sums), -1)


@jit
def _luma(image: Array, at: int, width: int, out: Array) -> None:
    if len(image) == 1:
        grey = image[0, at:]
        for j in range(width):
            out[j] = grey[j]
    else:
        red, green, blue = image[0, at:], image[1, at:], image[2, at:]
        for j in range(width):
            out[j] = _MIX[0, 0] * red[j] + _MIX[0, 1] * green[j] + _MIX[0, 2] * blue[j]


@jit
def _chroma(red: f32, green: f32, blue: f32) -> tuple[f32, f32]:
    return (
        _MIX[1, 0] * red + _MIX[1, 1] * green + _MIX[1, 2] * blue,
        _MIX[2, 0] * red + _MIX[2, 1] * green + _MIX[2, 2] * blue,
    )


@jit
def _step_errors(
    y: Array, next_y: Array, x: Array, next_x: Array, share: Array, count: int, out: Array
) -> None:
    for j in range(count):
        of_y, of_x = abs(next_y[j] - y[j]), abs(next_x[j] - x[j])
        out[j] = share[j] * (of_y - of_x) / (_SIGMA + _HALF * (of_y + of_x))


@jit
def _step_slopes(
    y: Array, next_y: Array, x: Array, next_x: Array, share: Array, count: int, out: Array
) -> None:
    for j in range(count):
        step, of_x = next_y[j] - y[j], abs(next_x[j] - x[j])
        divisor = _SIGMA + _HALF * (abs(step) + of_x)
        out[j] = (f32(step > 0) - f32(step < 0)) * share[j] * (_SIGMA + of_x) / (divisor * divisor)


@jit_sum
def _total(values: Array, count: int) -> f32:
    total = f32(0)
    for j in range(count):
        total += values[j]
    return total


@jit_sum
def _colour_error(y: Array, x: Array, at: int, share: Array, width: int) -> f32:
    total, (r, g, b), (true_r, true_g, true_b) = f32(0), _rows(y, at), _rows(x, at)
    for j in range(width):
        cb, cr = _chroma(r[j] - true_r[j], g[j] - true_g[j], b[j] - true_b[j])
        total += share[j] * (cb * cb + cr * cr)
    return _HALF * total


@jit
def _rows(image: Array, at: int) -> tuple[Array, Array, Array]:
    return image[0, at:], image[1, at:], image[2, at:]


@kernel
def measure(
    images: tuple[Array, Array],
    shares: Array,
    size: tuple[int, int],
    part_rows: int,
    sums: Array,
    scratch: Array,
    first_image: int,
    last_image: int,
    part: int,
) -> None:
    (height, width), top = size, part * part_rows
    even, errors, column_errors, column_shares = scratch[4], scratch[5], scratch[6], scratch[7]
    for n in range(first_image, last_image):
        y, x, totals = images[0][n], images[1][n % len(images[1])], sums[part, n]
        for j in range(width):
            even[j], column_errors[j], column_shares[j] = f32(1 / (height * width)), 0, 0
        _luma(y, top * width, width, scratch[top % 2])
        _luma(x, top * width, width, scratch[2 + top % 2])
        for i in range(top, min(top + part_rows, height)):
            share = shares[n % len(shares), i * width :] if len(shares) else even
            row_y, row_x = scratch[i % 2], scratch[2 + i % 2]
            _step_errors(row_y, row_y[1:], row_x, row_x[1:], share, width - 1, errors)
            for j in range(width - 1):
                column_errors[j] += errors[j]
                column_shares[j] += share[j]
            if i + 1 < height:
                below_y, below_x = scratch[1 - i % 2], scratch[3 - i % 2]
                _luma(y, (i + 1) * width, width, below_y)
                _luma(x, (i + 1) * width, width, below_x)
                _step_errors(row_y, below_y, row_x, below_x, share, width, errors)
                totals[CYCLE + i % CYCLE] += _total(errors, width)
                totals[3 * CYCLE + i % CYCLE] += _total(share, width)
            if len(y) == 3:
                totals[SUMS - 1] += _colour_error(y, x, i * width, share, width)
        for j in range(width - 1):
            totals[j % CYCLE] += column_errors[j]
            totals[2 * CYCLE + j % CYCLE] += column_shares[j]


@kernel
def add_gradients(
    gradient: Array,
    images: tuple[Array, Array],
    shares: Array,
    size: tuple[int, int],
    part_rows: int,
    weights: Array,
    phases: Array,
    scratch: Array,
    first_image: int,
    last_image: int,
    part: int,
) -> None:
    """`weights` holds each image's weights of MSE and colour, and `phases` its blocking slopes."""
    (height, width), top = size, part * part_rows
    even, across, of_columns, pull = scratch[4], scratch[5], scratch[6], scratch[7]
    for n in range(first_image, last_image):
        y, x, start = images[0][n], images[1][n % len(images[1])], max(top - 1, 0)
        for j in range(width):
            even[j], of_columns[j], scratch[9 - start % 2, j] = (
                f32(1 / (height * width)),
                phases[n, j % CYCLE],
                0,
            )
        _luma(y, start * width, width, scratch[start % 2])
        _luma(x, start * width, width, scratch[2 + start % 2])
        for i in range(start, min(top + part_rows, height)):
            share = shares[n % len(shares), i * width :] if len(shares) else even
            row_y, row_x, down, above = (
                scratch[i % 2],
                scratch[2 + i % 2],
                scratch[8 + i % 2],
                scratch[9 - i % 2],
            )
            below_y, below_x, below = scratch[1 - i % 2], scratch[3 - i % 2], min(i + 1, height - 1)
            _luma(
                y, below * width, width, below_y
            )  # the last row is compared with itself, which has no slope
            _luma(x, below * width, width, below_x)
            _step_slopes(row_y, below_y, row_x, below_x, share, width, down)
            if i < top:
                continue
            right, of_row, of_above = (
                across[1:],
                phases[n, CYCLE + i % CYCLE],
                phases[n, CYCLE + (i - 1) % CYCLE],
            )
            _step_slopes(row_y, row_y[1:], row_x, row_x[1:], share, width - 1, right)
            across[0] = right[width - 1] = 0
            for j in range(width):
                right[j] *= of_columns[j]
            for j in range(width):
                pull[j] = across[j] - right[j] + of_above * above[j] - of_row * down[j]
            _add_row(gradient[n], y, x, i * width, share, pull, weights[n], width, scratch[10], scratch[11])


@jit
def _add_row(
    gradient: Array,
    y: Array,
    x: Array,
    at: int,
    share: Array,
    pull: Array,
    weights: Array,
    width: int,
    cb: Array,
    cr: Array,
) -> None:
    of_mse, of_colour = f32(2 / len(y)) * weights[0], weights[1]
    if len(y) == 1:
        out, grey, true = gradient[0, at:], y[0, at:], x[0, at:]
        for j in range(width):
            out[j] += pull[j] + of_mse * share[j] * (grey[j] - true[j])
        return
    (r, g, b), (true_r, true_g, true_b) = _rows(y, at), _rows(x, at)
    for j in range(width):
        cb[j], cr[j] = _chroma(r[j] - true_r[j], g[j] - true_g[j], b[j] - true_b[j])
    for c in range(3):
        out, own, true = gradient[c, at:], y[c, at:], x[c, at:]
        of_luma, of_cb, of_cr = _MIX[0, c], of_colour * _MIX[1, c], of_colour * _MIX[2, c]
        for j in range(width):
            out[j] += of_luma * pull[j] + share[j] * (
                of_mse * (own[j] - true[j]) + of_cb * cb[j] + of_cr * cr[j]
            )
