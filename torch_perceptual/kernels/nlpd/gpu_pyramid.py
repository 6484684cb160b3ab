"""The Laplacian pyramid and its adjoint on a GPU. It must equal `laplacian_pyramid` in `ops/pyramid.py`.

With R for reduce and E for expand, a band is `f - E R f`. If `g` is the gradient to a band, the gradient to
its level is `g - Rᵀ u`, where `u` is `Eᵀ g` minus the gradient to the next level. The pyramids lie in the
rows of one array: the predictions' planes, the targets' planes, and then the masks.
"""

import triton
import triton.language as tl

from ...ops import colour, inputs, pyramid
from ..triton_tools import constexpr_rows, kernel, locate, offset, place, put, sample, tile_count, weight_at

COLORS = {"channels": 0, "luma": 1, "ycbcr": 2}
YCBCR = constexpr_rows(colour.YCBCR)
_FAR, _NEAR, _CENTRE = (tl.constexpr(tap) for tap in pyramid.TAPS[:3])
_LOWEST, _HIGHEST = tl.constexpr(inputs.LOWEST_HIDDEN), tl.constexpr(inputs.HIGHEST_HIDDEN)


@triton.jit
def level_at(h: tl.tensor, w: tl.tensor, level: tl.tensor) -> tl.tuple:
    """Return a level's size and start."""
    start = level * 0
    for _ in range(level):
        start, h, w = start + h * w, (h + 1) // 2, (w + 1) // 2
    return h, w, start


@triton.jit
def locate_in_levels(h: tl.tensor, w: tl.tensor, count: tl.tensor, step: tl.constexpr) -> tl.tuple:
    """Work as `locate`, for `count` tiles a plane over all levels, with a lane for `step`² samples.

    Also gives the level, its size and its start.
    """
    tile = tl.program_id(0) % count
    level, start = tile * 0, tile * 0
    own = tile_count(tl.cdiv(h, step), tl.cdiv(w, step))
    while tile >= own:
        tile, level, start, h, w = tile - own, level + 1, start + h * w, (h + 1) // 2, (w + 1) // 2
        own = tile_count(tl.cdiv(h, step), tl.cdiv(w, step))
    i, j = place(tile, tl.cdiv(w, step))
    return tl.program_id(0) // count, i, j, level, h, w, start


@triton.jit
def dot3(weights: tl.tuple, a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tensor:
    return tl.fma(a, weights[0], tl.fma(b, weights[1], c * weights[2]))


@triton.jit
def _reduce_taps(m: tl.tensor, size: tl.tensor) -> tl.tuple:
    """Return the five fine samples under a coarse one, mirrored at the border, and their weights."""
    first, last = tl.minimum(2 * m, size - 1), size - 1
    before = tl.minimum(tl.maximum(first - 2, 1 - first), last), tl.maximum(first - 1, 0)
    after = tl.minimum(first + 1, last), tl.maximum(tl.minimum(first + 2, 2 * size - 3 - first), 0)
    return (before[0], before[1], first, after[0], after[1]), (_FAR, _NEAR, _CENTRE, _NEAR, _FAR)


@triton.jit
def _transposed_expand_taps(m: tl.tensor, size: tl.tensor) -> tl.tuple:
    """Return the samples and weights of Eᵀ. The outer coarse samples also stood for those beyond them."""
    is_first, is_last, last = m == 0, 2 * m + 2 >= size, size - 1
    first = tl.minimum(2 * m, last)
    places = (
        tl.maximum(first - 2, 0),
        tl.maximum(first - 1, 0),
        first,
        tl.minimum(first + 1, last),
        tl.minimum(first + 2, last),
    )
    return places, (
        tl.where(is_first, 0.0, 2 * _FAR),
        tl.where(is_first, 0.0, 2 * _NEAR),
        tl.where(is_first, 2 * _FAR, 0.0) + tl.where(is_last, 2 * _FAR, 0.0) + 2 * _CENTRE,
        tl.where(is_last, tl.where(first < last, 4 * _NEAR, 0.0), 2 * _NEAR),
        tl.where(is_last, 0.0, 2 * _FAR),
    )


@triton.jit
def _down(fine: tl.tensor, rows: tl.tuple, columns: tl.tuple, w: tl.tensor) -> tl.tensor:
    result = tl.zeros(rows[0][0].shape, tl.float32)
    for down in tl.static_range(5):
        line = fine + rows[0][down] * w
        row = tl.load(line + columns[0][0]) * columns[1][0]
        for across in tl.static_range(1, 5):
            row = tl.fma(tl.load(line + columns[0][across]), columns[1][across], row)
        result = tl.fma(row, rows[1][down], result)
    return result


@triton.jit
def _up_taps(m: tl.tensor, size: tl.tensor, of_expand: tl.constexpr) -> tl.tuple:
    """Return three coarse samples, and their weights in the even and the odd fine one, for E or Rᵀ."""
    last = (size - 1) // 2
    middle = tl.minimum(m, last)
    places = tl.maximum(middle - 1, 0), middle, tl.minimum(middle + 1, last)
    if of_expand:
        even, odd = (2 * _FAR, 2 * _CENTRE, 2 * _FAR), (2 * _NEAR, 2 * _NEAR)
    else:  # what R read in the mirror goes back to where it came from
        folded = (
            tl.where(m == 0, _NEAR, 0.0)
            + tl.where(2 * m + 1 == size, _NEAR, 0.0)
            + tl.where(size == 1, 2 * _FAR, 0.0)
        )
        even = tl.where(m == 0, 0.0, _FAR), folded + _CENTRE, tl.where(m == last, 0.0, _FAR)
        odd = (
            tl.where(m == 0, _FAR, 0.0) + tl.where(2 * m + 2 == size, _FAR, 0.0) + _NEAR,
            tl.where(m == last, 0.0, _NEAR) + tl.where(2 * m + 3 == size, _FAR, 0.0),
        )
    return places, even, odd


@triton.jit
def _widen(line: tl.tensor, columns: tl.tuple) -> tl.tuple:
    left, middle, right = (
        tl.load(line + columns[0][0]),
        tl.load(line + columns[0][1]),
        tl.load(line + columns[0][2]),
    )
    return dot3(columns[1], left, middle, right), tl.fma(middle, columns[2][0], right * columns[2][1])


@triton.jit
def _up(
    coarse: tl.tensor, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor, of_expand: tl.constexpr
) -> tl.tuple:
    """E or Rᵀ at the 2×2 fine samples of coarse ones, row by row."""
    rows, columns, half = _up_taps(i, h, of_expand), _up_taps(j, w, of_expand), (w + 1) // 2
    above, middle = _widen(coarse + rows[0][0] * half, columns), _widen(coarse + rows[0][1] * half, columns)
    below = _widen(coarse + rows[0][2] * half, columns)
    return (
        dot3(rows[1], above[0], middle[0], below[0]),
        dot3(rows[1], above[1], middle[1], below[1]),
        tl.fma(middle[0], rows[2][0], below[0] * rows[2][1]),
        tl.fma(middle[1], rows[2][0], below[1] * rows[2][1]),
    )


@triton.jit
def _minus_up(
    fine: tl.tensor,
    coarse: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
    is_residual: tl.tensor,
    of_expand: tl.constexpr,
) -> tl.tuple:
    """Return a band, or the gradient to a level, at those four samples."""
    a, b = sample(fine, 2 * i, 2 * j, h, w), sample(fine, 2 * i, 2 * j + 1, h, w)
    c, d = sample(fine, 2 * i + 1, 2 * j, h, w), sample(fine, 2 * i + 1, 2 * j + 1, h, w)
    if not is_residual:
        up = _up(coarse, i, j, h, w, of_expand)
        # The band of a single sample is exactly 0; a root would blow up the filters' rounding.
        a, b, c, d = a - tl.where((h * w == 1) & of_expand, a, up[0]), b - up[1], c - up[2], d - up[3]
    return a, b, c, d


@triton.jit
def visible(
    y: tl.tensor, x: tl.tensor, hidden: tl.tensor, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor
) -> tl.tuple:
    """Return the samples of one channel of both images, with the masked ones hidden."""
    target = sample(x, i, j, h, w)
    target = tl.where(hidden & ~((target >= _LOWEST) & (target <= _HIGHEST)), 0.0, target)
    return tl.where(hidden, target, sample(y, i, j, h, w)), target


@triton.jit
def visible_rgb(
    y: tl.tensor,
    x: tl.tensor,
    step: tl.tensor,
    hidden: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
) -> tl.tuple:
    """A grey image has the step 0, and is read as R = G = B."""
    red, green = visible(y, x, hidden, i, j, h, w), visible(y + step, x + step, hidden, i, j, h, w)
    blue = visible(y + 2 * step, x + 2 * step, hidden, i, j, h, w)
    return (red[0], green[0], blue[0]), (red[1], green[1], blue[1])


@kernel(warps=8)
def mix(
    pyramids: tl.tensor,
    prediction: tl.tensor,
    target: tl.tensor,
    mask: tl.tensor,
    count: tl.int32,
    targets: tl.int32,
    target_pyramids: tl.int32,
    masks: tl.int32,
    hides: tl.int32,
    channels: tl.int32,
    planes: tl.int32,
    color: tl.int32,
    height: tl.int32,
    width: tl.int32,
    samples: tl.int32,
) -> None:
    """Write the finest level: the channels as they are, or the luma, or all of Y, Cb and Cr."""
    image, i, j = locate(height, width)
    pixels = height * width
    y, x = prediction + offset(image * channels, pixels), target + offset(image % targets * channels, pixels)
    out_y, out_x = (
        pyramids + offset(image * planes, samples),
        pyramids + offset((count + image) * planes, samples),
    )
    weight = weight_at(mask, masks, image, pixels, i, j, height, width)
    hidden, rows_of_x = (weight == 0) & (hides != 0), tl.where(image < target_pyramids, height, 0)
    if image < masks:
        put(
            pyramids + offset((count + target_pyramids) * planes + image, samples),
            weight,
            i,
            j,
            height,
            width,
        )
    if color == 0:
        for c in range(channels):
            of_y, of_x = visible(y + offset(pixels, c), x + offset(pixels, c), hidden, i, j, height, width)
            put(out_y + offset(samples, c), of_y, i, j, height, width)
            put(out_x + offset(samples, c), of_x, i, j, rows_of_x, width)
    else:
        rgb_y, rgb_x = visible_rgb(y, x, pixels, hidden, i, j, height, width)
        for plane in tl.static_range(3):
            if plane < planes:
                at, middle = offset(samples, plane), 0.5 if plane else 0.0
                put(
                    out_y + at, dot3(YCBCR[plane], rgb_y[0], rgb_y[1], rgb_y[2]) + middle, i, j, height, width
                )
                put(
                    out_x + at,
                    dot3(YCBCR[plane], rgb_x[0], rgb_x[1], rgb_x[2]) + middle,
                    i,
                    j,
                    rows_of_x,
                    width,
                )


@kernel
def reduce(
    pyramids: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    samples: tl.int32,
    first_level: tl.int32,
    last_level: tl.int32,
    shares: tl.int32,
) -> None:
    """Add the level after each of these. A plane has `shares` programs, which is 1 for several levels."""
    h, w, start = level_at(height, width, first_level)
    fine = pyramids + offset(tl.program_id(0) // shares, samples) + start
    for _ in range(first_level, last_level):
        for tile in range(tl.program_id(0) % shares, tile_count((h + 1) // 2, (w + 1) // 2), shares):
            i, j = place(tile, (w + 1) // 2)
            put(
                fine + h * w,
                _down(fine, _reduce_taps(i, h), _reduce_taps(j, w), w),
                i,
                j,
                (h + 1) // 2,
                (w + 1) // 2,
            )
        tl.debug_barrier()  # the next level reads what the program's other threads wrote
        fine, h, w = fine + h * w, (h + 1) // 2, (w + 1) // 2


@kernel
def subtract(
    bands: tl.tensor,
    pyramids: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
    quads: tl.int32,
) -> None:
    plane, i, j, level, h, w, start = locate_in_levels(height, width, quads, 2)
    at = offset(plane, samples) + start
    quad = _minus_up(pyramids + at, pyramids + at + h * w, i, j, h, w, level == levels - 1, True)
    for k in tl.static_range(4):
        put(bands + at, quad[k], 2 * i + k // 2, 2 * j + k % 2, h, w)


@triton.jit
def _taps_of_one(n: tl.tensor, size: tl.tensor) -> tl.tuple:
    """Return the three coarse samples and their weights in a fine one, for Rᵀ."""
    places, even, odd = _up_taps(n >> 1, size, False)
    is_odd = n & 1 != 0
    return places, (
        tl.where(is_odd, 0.0, even[0]),
        tl.where(is_odd, odd[0], even[1]),
        tl.where(is_odd, odd[1], even[2]),
    )


@triton.jit
def level_gradient(
    of_band: tl.tensor,
    u: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
    is_residual: tl.tensor,
) -> tl.tensor:
    """Return `g - Rᵀ u` at single samples."""
    values = sample(of_band, i, j, h, w)
    if not is_residual:
        rows, columns = _taps_of_one(i, h), _taps_of_one(j, w)
        for down in tl.static_range(3):
            line = u + rows[0][down] * ((w + 1) // 2)
            left, middle = tl.load(line + columns[0][0]), tl.load(line + columns[0][1])
            values -= rows[1][down] * dot3(columns[1], left, middle, tl.load(line + columns[0][2]))
    return values


@kernel
def adjoint(
    u: tl.tensor,
    kept: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
    first_level: tl.int32,
    last_level: tl.int32,
    shares: tl.int32,
) -> None:
    """Compute `u` of these levels from the coarsest on, and store each in the next level's place."""
    for done in range(last_level - first_level):
        level = last_level - 1 - done
        rows, columns, start = level_at(height, width, level)
        fine, h, w = offset(tl.program_id(0) // shares, samples) + start, (rows + 1) // 2, (columns + 1) // 2
        coarse = fine + rows * columns
        for tile in range(tl.program_id(0) % shares, tile_count(h, w), shares):
            i, j = place(tile, w)
            values = _down(
                kept + fine, _transposed_expand_taps(i, rows), _transposed_expand_taps(j, columns), columns
            )
            values -= level_gradient(kept + coarse, u + coarse + h * w, i, j, h, w, level + 2 == levels)
            put(u + coarse, values, i, j, h, w)
        tl.debug_barrier()


@kernel(warps=8)
def unmix(
    gradient: tl.tensor,
    u: tl.tensor,
    kept: tl.tensor,
    upstream: tl.tensor,
    mask: tl.tensor,
    masks: tl.int32,
    hides: tl.int32,
    channels: tl.int32,
    planes: tl.int32,
    color: tl.int32,
    height: tl.int32,
    width: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
) -> None:
    """Write the gradient to the image. A program takes one channel, or all that were mixed."""
    h, w, is_residual = height, width, levels == 1
    unit, i, j = locate((h + 1) // 2, (w + 1) // 2)
    image, at = (
        unit // tl.where(color == 0, channels, 1),
        offset(unit * tl.where(color == 0, 1, planes), samples),
    )
    scale = tl.load(upstream + image)
    luma = _minus_up(kept + at, u + at + h * w, i, j, h, w, is_residual, False)
    cb = luma[0] * 0, luma[1] * 0, luma[2] * 0, luma[3] * 0
    cr = cb
    if color == 2:
        cb = _minus_up(kept + at + samples, u + at + samples + h * w, i, j, h, w, is_residual, False)
        cr = _minus_up(kept + at + 2 * samples, u + at + 2 * samples + h * w, i, j, h, w, is_residual, False)
    for k in tl.static_range(4):
        row, column = 2 * i + k // 2, 2 * j + k % 2
        scales = tl.zeros_like(luma[k]) + scale
        if hides != 0:
            scales = tl.where(weight_at(mask, masks, image, h * w, row, column, h, w) == 0, 0.0, scales)
        if color == 0:
            put(gradient + offset(unit, h * w), scales * luma[k], row, column, h, w)
        else:
            for c in tl.static_range(3):
                value = dot3((YCBCR[0][c], YCBCR[1][c], YCBCR[2][c]), luma[k], cb[k], cr[k])
                put(gradient + offset(3 * unit + c, h * w), scales * value, row, column, h, w)
