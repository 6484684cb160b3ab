"""The Laplacian pyramid and its adjoint on a CPU. It must equal `laplacian_pyramid` in `ops/pyramid.py`.

A level is walked in strips of rows. With R for reduce and E for expand, a band is `f - E R f`, and the
gradient of a level is `s g - Rᵀ (s Eᵀ g - coarser gradient)`. Both go down with five taps and up with three,
so they share their code and differ in their table of taps.
"""

from typing import Any, NamedTuple

import numpy as np

from ...ops.inputs import HIGHEST_HIDDEN, LOWEST_HIDDEN
from ...ops.pyramid import TAPS
from ..numba_tools import lanes
from ..numba_tools.compiling import inlined, jit, kernel
from ..numba_tools.lanes import chunks, load, store, where
from ..numba_tools.spans import Floats, span
from .layout import Places

f32 = np.float32
Range = tuple[int, int]

ANALYSIS, ADJOINT = np.arange(2)  # not Python integers, for each of which Numba would compile again
FINEST = np.int64(0)
_MODEL = 10  # longer axes have the borders of one with 10 or 11 samples


class Pair(NamedTuple):
    """Both batches of images, and the weights of their pixels. A single target or mask serves all."""

    prediction: Floats
    target: Floats
    weights: Floats  # each mask's pyramid, or else one row of ones
    mixes: Floats  # empty if the planes are the channels
    count: int  # type: ignore[assignment]
    targets: int
    masks: int
    weights_a_mask: int
    channels: int
    planes: int
    height: int
    width: int
    levels: int
    samples: int
    strip: int  # the number of rows in a strip
    hides: bool


class Level(NamedTuple):
    height: int
    width: int
    start: Any  # within a pyramid; a plain constant would make Numba compile anew, so it is an np.int64


def _tables() -> tuple[Floats, Floats]:
    """Return the taps down and up, by direction, size and output sample, with the borders folded in."""
    down, up = (np.zeros((2, _MODEL + 2, _MODEL + 2, taps), np.float32) for taps in (5, 3))
    for size in range(1, _MODEL + 2):
        half = (size + 1) // 2
        mirrored, edged = np.pad(np.eye(size), [(2, 2), (0, 0)], "symmetric"), np.zeros((2 * half + 4, half))
        edged[::2] = np.pad(np.eye(half), [(1, 1), (0, 0)], "edge")
        reduce = np.stack([np.dot(TAPS, mirrored[2 * m : 2 * m + 5]) for m in range(half)])
        expand = np.stack([2 * np.dot(TAPS, edged[i : i + 5]) for i in range(size)])
        for direction, (first, second) in enumerate([(reduce, expand), (expand.T, reduce.T)]):
            for m, row in enumerate(np.pad(first, [(0, 0), (2, 2)])):
                down[direction, size, m] = row[2 * m : 2 * m + 5]
            for i, row in enumerate(np.pad(second, [(0, 0), (1, 1)])):
                up[direction, size, i] = row[i // 2 : i // 2 + 3]
    return down.ravel(), up.ravel()


_DOWN, _UP = _tables()


def scratch_size(width: int, strip: int) -> int:
    """Return the number of floats that `level_rows` needs, and then three strips."""
    return 16 + (strip + 14) * (width + 64) + 3 * strip * width


@inlined
def padded(width: int) -> int:
    """Return the length of a row of scratch, in which whole vectors may be loaded beyond the end."""
    return (width + 63) >> 4 << 4


@jit
def level_at(height: int, width: int, index: int) -> Level:
    start = 0
    for _ in range(index):
        start, height, width = start + height * width, (height + 1) >> 1, (width + 1) >> 1
    return Level(height, width, start)


@inlined
def images_at(pair: Pair, n: int) -> tuple[Floats, Floats]:
    size = pair.channels * pair.height * pair.width
    return pair.prediction + n * size, pair.target + (n * size if pair.targets > 1 else 0)


@inlined
def weights_at(pair: Pair, n: int, level: Level) -> tuple[Floats, int]:
    """Return the weights of an image's level, and the step from one of their rows to the next."""
    if pair.masks == 0:
        return pair.weights, 0
    return pair.weights + ((n * pair.weights_a_mask if pair.masks > 1 else 0) + level.start), level.width


@inlined
def weight_of(term_weights: Floats, slot: int) -> f32:
    return term_weights[slot] if slot >= 0 else f32(0)


@jit
def fill(out: Floats, count: int, value: f32) -> None:
    for j in chunks(count):
        out[j] = value


@jit
def copy(source: Floats, out: Floats, count: int) -> None:
    for j in chunks(count):
        out[j] = source[j]


@inlined
def _if_image(values: Any) -> Any:
    return where(values >= LOWEST_HIDDEN, where(values <= HIGHEST_HIDDEN, values, 0), 0)


@jit
def mix(pair: Pair, n: int, plane: int, rows: Range, out_y: Floats, out_x: Floats) -> None:
    """Write some rows of one plane of both images, with the masked pixels hidden."""
    pixels, at, count = pair.height * pair.width, rows[0] * pair.width, (rows[1] - rows[0]) * pair.width
    red, green, blue, offset, step, first = f32(1), f32(0), f32(0), f32(0), 0, at + plane * pixels
    if pair.mixes:
        own = pair.mixes + 4 * plane
        red, green, blue, offset, step, first = own[0], own[1], own[2], own[3], pixels, at
    (y, x), weights = images_at(pair, n), weights_at(pair, n, Level(pair.height, pair.width, at))[0]
    y, x = y + first, x + first
    for j in chunks(count):
        y0, y1, y2, x0, x1, x2 = (
            y[j],
            (y + step)[j],
            (y + 2 * step)[j],
            x[j],
            (x + step)[j],
            (x + 2 * step)[j],
        )
        if pair.hides:
            hidden = weights[j] == 0
            x0, x1, x2 = (
                where(hidden, _if_image(x0), x0),
                where(hidden, _if_image(x1), x1),
                where(hidden, _if_image(x2), x2),
            )
            y0, y1, y2 = where(hidden, x0, y0), where(hidden, x1, y1), where(hidden, x2, y2)
        out_y[j] = offset + red * y0 + green * y1 + blue * y2
        out_x[j] = offset + red * x0 + green * x1 + blue * x2


@inlined
def _in_model(direction: int, index: int, size: int) -> tuple[int, int]:
    """Return the tables' row for a short axis whose taps are the same, and the sample within it."""
    model = min(size, _MODEL + (size & 1))
    row = (direction * (_MODEL + 2) + model) * (_MODEL + 2)
    return row, index if index < 4 else max(index - size + model, 4 + (index & 1))


@inlined
def _down_taps(direction: int, m: int, size: int) -> Floats:
    row, index = _in_model(direction, 2 * m, size)
    return span(_DOWN) + 5 * (row + (index >> 1))


@inlined
def _up_taps(direction: int, index: int, size: int) -> Floats:
    row, sample = _in_model(direction, index, size)
    return span(_UP) + 3 * (row + sample)


@jit
def _sum_down(direction: int, source: Floats, level: Level, m: int, row: Floats) -> None:
    """Filter down the columns for the coarse row `m`. The result has two zeros on each side."""
    width, last, taps = level.width, level.height - 1, _down_taps(direction, m, level.height)
    k0, k1, k2, k3, k4 = taps[0], taps[1], taps[2], taps[3], taps[4]
    r0, r1, r2 = (
        source + max(2 * m - 2, 0) * width,
        source + max(2 * m - 1, 0) * width,
        source + 2 * m * width,
    )
    r3, r4 = source + min(2 * m + 1, last) * width, source + min(2 * m + 2, last) * width
    for j in chunks(width):
        row[j] = k0 * r0[j] + k1 * r1[j] + k2 * r2[j] + k3 * r3[j] + k4 * r4[j]
    row[-2] = row[-1] = row[width] = row[width + 1] = 0


@jit
def _narrow(direction: int, row: Floats, width: int, out: Floats) -> None:
    """Filter along a row of scratch, and keep every other sample."""
    half, gain = (width + 1) >> 1, f32(1 + direction)
    far, near, centre, at = gain * f32(TAPS[0]), gain * f32(TAPS[1]), gain * f32(TAPS[2]), row + -2
    for j in chunks(half):
        a, b, c, d = load(at, 0), load(at, 16), load(at, 2), load(at, 18)
        outer = lanes.evens(a, b) + lanes.evens(load(at, 4), load(at, 20))
        out[j], at = (
            far * outer + near * (lanes.odds(a, b) + lanes.odds(c, d)) + centre * lanes.evens(c, d),
            at + 32,
        )
    for m in (0, half - 1):
        k, r = _down_taps(direction, m, width), row + 2 * m
        out[m] = k[0] * r[-2] + k[1] * r[-1] + k[2] * r[0] + k[3] * r[1] + k[4] * r[2]


@jit
def _widen(direction: int, low: Floats, width: int, out: Floats) -> None:
    """Expand a coarse row to the fine width. Both are rows of scratch."""
    low[-1] = low[(width + 1) >> 1] = 0
    gain = f32(2 - direction)
    far, near, centre = gain * f32(TAPS[0]), gain * f32(TAPS[1]), gain * f32(TAPS[2])
    for m in range(0, width >> 1, 16):
        middle, right = load(low, m), load(low, m + 1)
        even, odd = far * (load(low, m - 1) + right) + centre * middle, near * (middle + right)
        store(out, 2 * m, lanes.low_pairs(even, odd))
        store(out, 2 * m + 16, lanes.high_pairs(even, odd))
    for place in (0, min(1, width - 1), max(width - 2, 0), width - 1):
        k, c = _up_taps(direction, place, width), low + (place >> 1)
        out[place] = k[0] * c[-1] + k[1] * c[0] + k[2] * c[1]


class Rows(NamedTuple):
    """A call of `level_rows`. It reads up to 4 rows of `source` on each side of those that it writes."""

    source: Floats
    coarse: Floats  # the analysis stores the next level here, and the adjoint reads that level's gradient
    out: Floats
    stride: int  # of `out`, whose first row is `top`
    top: int
    bottom: int
    owned: Range  # the rows whose part of the next level the analysis stores
    scale: f32
    is_residual: bool


@jit
def level_rows(direction: int, level: Level, rows: Rows, scratch: Floats) -> None:
    """Write some rows of a band, or of the gradient to a level."""
    width, half, scale = level.width, (level.width + 1) >> 1, rows.scale
    if rows.is_residual:
        for i in range(rows.top, rows.bottom):
            fine, out = rows.source + i * width, rows.out + (i - rows.top) * rows.stride
            for j in chunks(width):
                out[j] = scale * fine[j]
        return
    first, last = max((rows.top - 1) >> 1, 0), min((rows.bottom + 1) >> 1, (level.height - 1) >> 1)
    # Each step goes over all rows, since a processor is slow to load across what it has just stored.
    stride = padded(width)
    wide, lows = scratch + (16 - first * stride), scratch + (16 + (last + 1 - 2 * first) * stride)
    for m in range(first, last + 1):
        _sum_down(direction, rows.source, level, m, wide + m * stride)
    for m in range(first, last + 1):
        _narrow(direction, wide + m * stride, width, lows + m * stride)
    for m in range(first, last + 1):
        low, stored = lows + m * stride, rows.coarse + m * half
        if direction == ADJOINT:
            for j in chunks(half):
                low[j] = scale * low[j] - stored[j]
        elif rows.owned[0] <= 2 * m < rows.owned[1]:
            copy(low, stored, half)
    for m in range(first, last + 1):
        _widen(direction, lows + m * stride, width, wide + m * stride)
    for i in range(rows.top, rows.bottom):
        taps, m = _up_taps(direction, i, level.height), i >> 1
        k0, k1, k2 = taps[0], taps[1], taps[2]
        above, middle, below = (
            wide + max(m - 1, first) * stride,
            wide + m * stride,
            wide + min(m + 1, last) * stride,
        )
        fine, out = rows.source + i * width, rows.out + (i - rows.top) * rows.stride
        for j in chunks(width):
            out[j] = scale * fine[j] - (k0 * above[j] + k1 * middle[j] + k2 * below[j])


@kernel
def reduce_masks(masks: Floats, size: Range, levels: int, pyramids: Floats, row: Floats, own: Range) -> None:
    pixels, samples = size[0] * size[1], level_at(size[0], size[1], levels).start
    for n in range(own[0], own[1]):
        copy(masks + n * pixels, pyramids + n * samples, pixels)
        for index in range(levels - 1):
            level = level_at(size[0], size[1], index)
            fine, half = pyramids + (n * samples + level.start), (level.width + 1) >> 1
            for m in range((level.height + 1) >> 1):
                _sum_down(ANALYSIS, fine, level, m, row + 16)
                _narrow(ANALYSIS, row + 16, level.width, fine + (level.height * level.width + m * half))


@kernel
def synthesize(
    pair: Pair,
    places: Places,
    factors: Floats,
    term_weights: Floats,
    step: int,
    upstream: Floats,
    kept: Floats,
    gradient: Floats,
    pyramids: Floats,
    room: int,
    scratch: Floats,
    images: Range,
    levels: Range,
    part: Range,
) -> None:
    """Take the gradient to the bands back to the image. `pyramids` holds that to the coarse levels."""
    pixels, strip = pair.height * pair.width, pair.strip * pair.width
    for n in range(images[0], images[1]):
        of_nlpd, image = (
            weight_of(term_weights + n * step, places.nlpd_slot),
            gradient + n * pair.channels * pixels,
        )
        for index in range(levels[1] - 1, levels[0] - 1, -1):
            level, scales = (
                level_at(pair.height, pair.width, index),
                factors + (n * places.factor_count + index * pair.planes),
            )
            last_row = level.height * (part[0] + 1) // part[1]
            for top in range(level.height * part[0] // part[1], last_row, pair.strip):
                bottom, at = min(top + pair.strip, last_row), top * level.width
                for plane in range(pair.planes):
                    own = pyramids + (n * room + plane * (pair.samples - pixels) + level.start - pixels)
                    out = (
                        own + at
                        if index
                        else scratch + plane * strip
                        if pair.mixes
                        else image + (plane * pixels + at)
                    )
                    # The luma's finest bands were scaled when the other terms' gradients were added to them.
                    scale = f32(1) if plane == 0 and index < places.luma_levels else of_nlpd * scales[plane]
                    source, coarse = (
                        kept + ((n * pair.planes + plane) * pair.samples + level.start),
                        own + level.height * level.width,
                    )
                    rows = Rows(
                        source,
                        coarse,
                        out,
                        level.width,
                        top,
                        bottom,
                        (top, bottom),
                        upstream[n] * scale,
                        index == pair.levels - 1,
                    )
                    level_rows(ADJOINT, level, rows, scratch + 3 * strip)
                if pair.mixes and index == 0:
                    _unmix(pair, scratch, image + at, (bottom - top) * level.width)


@jit
def _unmix(pair: Pair, strips: Floats, image: Floats, count: int) -> None:
    """Write the gradient to R, G and B from that to one or three planes."""
    step, others = (pair.strip * pair.width, 4) if pair.planes == 3 else (0, 0)
    for channel in range(3):
        out, weights, share = (
            image + channel * pair.height * pair.width,
            pair.mixes + channel,
            f32(others >> 2),
        )
        luma, cb, cr = weights[0], share * weights[others], share * weights[2 * others]
        for j in chunks(count):
            out[j] = luma * strips[j] + cb * (strips + step)[j] + cr * (strips + 2 * step)[j]
