"""The adaptive distortion and its gradient on a CPU. It must equal `distortion` in `losses/adaptive.py`.

Images are read row by row, and only the rows of one patch are held. Three stages follow each other half a
patch apart: the products of a row, the solve of the patches that it completes, and the gradient of the row
that those complete. The distortion is a minimum over the coefficients, so its gradient holds them fixed.
"""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ...ops import colour, transfer
from ...ops.settings import FLAT_ENERGY
from ..numba_tools import threads
from ..numba_tools.compiling import Array, add_up, array, inlined, jit, jit_sum, kernel
from .layout import INTENSITY, SHIFT, Comparison

_TASK_PIXELS = 2**14
_PART_ROWS = 128
f32 = np.float32
_XYZ = np.array(colour.RELATIVE_XYZ, f32)
_FROM_XYZ = np.ascontiguousarray(_XYZ.T)
_LAB = np.array(colour.LAB, f32)
_FROM_LAB = np.ascontiguousarray(_LAB.T)


def forward(outputs: tuple[Tensor, Tensor, Tensor], call: Comparison) -> None:
    (count, _, height, width), vectors = call.prediction.shape, len(call.codes) + 1
    down, across = min(call.size // 2, height - 1), min(call.size // 2, width - 1)
    parts = max(height // max(_PART_ROWS, 20 * down), 1)
    # Each part has sums of its own, so that the order of the threads cannot change a bit.
    sums = np.zeros((parts, count, vectors))
    arguments = (
        call.prediction.numpy(),
        call.target.numpy(),
        array(call.shares, -1, height, width),
        array(call.given, len(call.target), -1, 3, height, width),
        np.array(call.codes, np.int64),
        call.ridges.numpy(),
        f32(call.scale),
        outputs[2].numpy().reshape(-1, 3, height, width),
        sums,
    )

    def allocate() -> tuple[Any, ...]:
        # A window's rows, then their running sum, the whole sum and a spare one; see `_box_sum`.
        products, pulls = (
            np.zeros((2 * down + 5, planes, width + 2 * across), f32)
            for planes in (vectors * (vectors + 1) // 2 + 1, vectors)
        )
        pixels, spare = (
            np.empty((2 * down + 1, 2 + vectors, 3, width), f32),
            np.empty((4 + vectors, 3, width), f32),
        )
        flat = products.reshape(len(products), -1), pulls.reshape(len(pulls), -1)
        return pixels, products, pulls, flat, spare

    groups = threads.groups(count, height * width, _TASK_PIXELS)
    threads.run(
        partial(_walk, *arguments), [(*images, part) for images in groups for part in range(parts)], allocate
    )
    add_up(call.scale * sums, *outputs[:2])


@kernel
def _walk(
    predictions: Array,
    targets: Array,
    shares: Array,
    given: Array,
    codes: Array,
    ridges: Array,
    scale: f32,
    gradient: Array,
    sums: Array,
    pixels: Array,
    products: Array,
    pulls: Array,
    flat: tuple[Array, Array],
    spare: Array,
    first_image: int,
    last_image: int,
    part: int,
) -> None:
    """`pixels` holds for each row of a window the two slopes of J, then the directions and the error."""
    height, width, window, count = targets.shape[2], targets.shape[3], len(pixels), len(codes)
    down, across = window // 2, (products.shape[2] - width) // 2
    top, bottom = height * part // len(sums), height * (part + 1) // len(sums)
    halo = down if len(gradient) else 0
    first, second, uniform = spare[0], spare[1], spare[2, 0]
    for j in range(width):
        uniform[j] = f32(1) / f32(height * width)
    for n in range(first_image, last_image):
        y, x = predictions[n], targets[n % len(targets)]
        for step in range(bottom - top + 2 * (halo + down)):
            i, slot = top - halo - down + step, step % window
            if 0 <= i < height:
                row = pixels[slot]
                _slopes(x, i, row[0], row[1], first)
                for k in range(count + 1):
                    code = codes[k] if k < count else _ERROR
                    for c in range(3):
                        other = given[n % len(given), code, c, i] if code >= 0 else y[c, i]
                        _direction(code, x[c, i], other, row[0, c], first[c])
                    _mix(_XYZ, first, second)
                    _scale(second, row[1])
                    _mix(_LAB, second, row[2 + k])
                _multiply(
                    row[2:], shares[n % len(shares), i] if len(shares) else uniform, products[slot], across
                )
            else:
                _clear(flat[0][slot])
            _box_sum(flat[0], slot, across, step >= 2 * down)

            i, slot = i - down, (step - 2 * down) % window
            if step < 2 * down:
                continue
            if 0 <= i < height:
                share = shares[n % len(shares), i] if len(shares) else uniform
                totals = sums[part, n] if top <= i < bottom else sums[part, n, :0]
                _solve(products[-1], ridges, scale, share, pulls[slot], across, totals, spare[3:])
            else:
                _clear(flat[1][slot])
            if not len(gradient):
                continue
            _box_sum(flat[1], slot, across, step >= 4 * down)

            i, row = i - down, pixels[(step - 2 * down) % window]
            if step >= 4 * down:
                _combine(row[2:], pulls[-1], shares[n % len(shares), i] if len(shares) else uniform, first)
                _mix(_FROM_LAB, first, second)
                _scale(second, row[1])
                _mix(_FROM_XYZ, second, first)
                for c in range(3):
                    _direction(np.int64(0), first[c], first[c], row[0, c], gradient[n, c, i])


_ERROR = -3


@inlined
def _inverse_root(value: f32, degree: int) -> f32:
    """`value ** (-1 / degree)` for 3 or 5, by Newton's method, since `pow` is not vectorized."""
    step = f32(1) / f32(degree)
    # The bits of a float are nearly its logarithm, which gives a start within 4%.
    root = np.int32((f32(1) + step) * f32(1064866805) - step * f32(f32(value).view(np.int32))).view(f32)
    for _ in range(3):
        square = root * root
        power = square * square if degree == 5 else square
        root += step * root * (f32(1) - value * root * power)
    return root


@jit
def _slopes(image: Array, i: int, decoding: Array, compression: Array, light: Array) -> None:
    """Compute the derivatives of the sRGB curve and of CIELAB's cube root, on row `i`."""
    for c in range(3):
        values, slopes, out = image[c, i], decoding[c], light[c]
        for j in range(len(out)):
            value = values[j]
            is_curved = value > f32(transfer.SRGB_KNEE)
            base = ((value if is_curved else f32(1)) + f32(0.055)) * f32(1 / 1.055)
            root = _inverse_root(base, 5)
            power = (base * root) * (base * root) * root
            out[j] = power * base if is_curved else value * f32(transfer.SRGB_SLOPE)
            slopes[j] = power * f32(2.4 / 1.055) if is_curved else f32(transfer.SRGB_SLOPE)
    _mix(_XYZ, light, compression)
    for c in range(3):
        out = compression[c]
        for j in range(len(out)):
            is_curved = out[j] > f32(colour.LAB_KNEE)
            root = _inverse_root(out[j] if is_curved else f32(1), 3)
            out[j] = root * root * f32(1 / 3) if is_curved else f32(colour.LAB_SLOPE)


@jit
def _direction(code: int, x: Array, other: Array, slope: Array, out: Array) -> None:
    """Compute one channel of a direction or of the error, times `slope`."""
    width = len(out)
    if code == SHIFT:
        for j in range(width - 2):
            out[j + 1] = f32(0.5) * (x[j + 2] - x[j]) * slope[j + 1]
        for j in (0, width - 1):
            out[j] = f32(0.5) * (x[min(j + 1, width - 1)] - x[max(j - 1, 0)]) * slope[j]
    elif code == _ERROR:
        for j in range(width):
            out[j] = (other[j] - x[j]) * slope[j]
    else:
        values = x if code == INTENSITY else other
        for j in range(width):
            out[j] = values[j] * slope[j]


@jit
def _mix(matrix: Array, source: Array, out: Array) -> None:
    for c in range(3):
        k0, k1, k2, result = matrix[c, 0], matrix[c, 1], matrix[c, 2], out[c]
        for j in range(len(result)):
            result[j] = k0 * source[0, j] + k1 * source[1, j] + k2 * source[2, j]


@jit
def _scale(values: Array, factors: Array) -> None:
    for c in range(3):
        for j in range(values.shape[1]):
            values[c, j] *= factors[c, j]


@jit
def _clear(values: Array) -> None:
    for j in range(len(values)):
        values[j] = 0


@jit
def _multiply(vectors: Array, weight: Array, out: Array, margin: int) -> None:
    """Compute the lower triangle of the vectors' weighted dot products, and then the weight itself."""
    width, entry = vectors.shape[2], 0
    for k in range(len(vectors)):
        for other in range(k + 1):
            a, b, result = vectors[k], vectors[other], out[entry, margin:]
            for j in range(width):
                result[j] = weight[j] * (a[0, j] * b[0, j] + a[1, j] * b[1, j] + a[2, j] * b[2, j])
            entry += 1
    result = out[entry, margin:]
    for j in range(width):
        result[j] = weight[j]


@jit
def _box_sum(rows: Array, slot: int, across: int, is_wanted: bool) -> None:
    """Take in the new `rows[slot]`, and leave in `rows[-1]` the sums over the window that ends with it.

    Down the columns, a window is the end of one block of rows plus the start of the next. Along a row,
    windows double. Neither subtracts, so no digits are lost, and neither grows much with the size.
    """
    window, length = len(rows) - 4, rows.shape[1]
    new, start, columns = rows[slot], rows[window], rows[window + 1]
    for j in range(length):
        start[j] = (start[j] if slot else f32(0)) + new[j]
    if slot == window - 1:
        columns = start
        for earlier in range(window - 2, 0, -1):
            ends, later = rows[earlier], rows[earlier + 1]
            for j in range(length):
                ends[j] += later[j]
    elif is_wanted:
        ends = rows[slot + 1]
        for j in range(length):
            columns[j] = start[j] + ends[j]
    if not is_wanted:
        return
    size, doublings, sums = 2 * across + 1, 0, columns
    while size >> (doublings + 1):
        doublings += 1
    for j in range(0 if doublings else length):
        rows[window + 3, j] = columns[j]
    for left in range(doublings - 1, -1, -1):
        span, out = size >> left, rows[window + 3 - left % 2]
        further, last = sums[span // 2 :], columns[span - 1 :]
        for j in range(length - span + 1):
            out[j] = sums[j] + further[j] + (last[j] if span % 2 else f32(0))
        sums = out


@jit_sum
def _solve(
    sums: Array,
    ridges: Array,
    scale: f32,
    share: Array,
    pulls: Array,
    margin: int,
    totals: Array,
    spare: Array,
) -> None:
    """Eliminate the directions from each patch of a row; what is left of ⟨e, e⟩ is the distortion.

    Adds it and its gradients to the ridges to `totals`, unless that is empty. `pulls` gets the factor of
    each vector in the gradient to the error, to be summed over the patches that hold a pixel.
    """
    count, width, area = len(ridges), len(share), sums[len(sums) - 1]
    for j in range(width):
        area[j] = area[j] if area[j] != 0 else f32(1)
    for entry in range(len(sums) - 1):
        values = sums[entry]
        for j in range(width):
            values[j] /= area[j]
    for k in range(count):
        diagonal, energy, ridge = sums[_entry(k, k)], spare[k, 0], ridges[k]
        for j in range(width):
            energy[j] = diagonal[j] + f32(FLAT_ENERGY)
            diagonal[j] += ridge * energy[j]
    for k in range(count):
        pivot, energy, ridge = sums[_entry(k, k)], spare[k, 0], ridges[k]
        for j in range(width):
            pivot[j] = f32(1) / (ridge * energy[j] if pivot[j] < ridge * energy[j] else pivot[j])
        for row in range(k + 1, count + 1):
            for column in range(k + 1, row + 1):
                values, a, b = sums[_entry(row, column)], sums[_entry(row, k)], sums[_entry(column, k)]
                for j in range(width):
                    values[j] -= a[j] * pivot[j] * b[j]
    residual, of_error, total = sums[_entry(count, count)], pulls[count, margin:], f32(0)
    for j in range(width):
        total += share[j] * (f32(0) if residual[j] < 0 else residual[j])
        of_error[j] = f32(2) * scale * share[j] / area[j]
    if len(totals):
        totals[0] += total
    for k in range(count - 1, -1, -1):
        coefficient, pivot, energy, pull = (
            sums[_entry(count, k)],
            sums[_entry(k, k)],
            spare[k, 0],
            pulls[k, margin:],
        )
        for row in range(k + 1, count):
            a, later = sums[_entry(row, k)], sums[_entry(count, row)]
            for j in range(width):
                coefficient[j] -= a[j] * later[j]
        total = f32(0)
        for j in range(width):
            value = coefficient[j] * pivot[j]
            coefficient[j], pull[j] = value, -value * of_error[j]
            total += share[j] * value * value * energy[j]
        if len(totals):
            totals[1 + k] += total


@inlined
def _entry(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


@jit
def _combine(vectors: Array, factors: Array, weight: Array, out: Array) -> None:
    for c in range(3):
        result = out[c]
        for k in range(len(vectors)):
            vector, factor = vectors[k, c], factors[k]
            for j in range(len(result)):
                result[j] = (result[j] if k else f32(0)) + weight[j] * factor[j] * vector[j]
