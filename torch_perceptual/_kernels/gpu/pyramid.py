"""The Laplacian pyramid and its adjoint on a GPU. It must equal `laplacian_pyramid` in `_ops/pyramid.py`.

The levels of a plane lie one after another in a flat array. With R for reduce and E for expand, a band is `f
- E R f`. If `g` is the gradient to a band, the gradient to its level is `g - Rᵀ u`, where `u` is `Eᵀ g` minus
the gradient to the next level.
"""

from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._ops import colour, pyramid
from ..layout import level_sizes
from .launching import constexpr_rows, kernel, launch, locate, offset, place, put, sample, tile_count, tiles

_COLORS = {"channels": 0, "luma": 1, "ycbcr": 2}
_FAR, _NEAR, _CENTRE = (tl.constexpr(tap) for tap in pyramid.TAPS[:3])
_YCBCR = constexpr_rows(colour.YCBCR)


class Layout(NamedTuple):
    """The size, start and number of tiles of each level. Each list also covers the next coarser level."""

    sizes: list[tuple[int, int]]
    starts: list[int]
    tiles: list[int]


@lru_cache(maxsize=64)
def layout(height: int, width: int, levels: int) -> Layout:
    sizes = level_sizes(height, width, levels + 1)
    return Layout(
        sizes, list(accumulate((h * w for h, w in sizes[:-1]), initial=0)), [tiles(*size) for size in sizes]
    )


def analyse(prediction: Tensor, target: Tensor, planes: int, levels: int, color: str) -> Tensor:
    """Compute the bands of all planes, with the targets' after the predictions'."""
    (count, _, height, width), images = prediction.shape, prediction.shape[0] + target.shape[0]
    (sizes, starts, counts), all_planes = layout(height, width, levels), images * planes
    gaussian, bands = (
        prediction.new_empty(all_planes, starts[-1]),
        prediction.new_empty(all_planes, starts[-1]),
    )
    units = planes if color == "channels" else 1
    sources = prediction, target, count * units, _COLORS[color]
    launch(_mix, images * units * counts[0], gaussian, *sources, height, width, starts[-1])
    for level in range(levels - 1):
        launch(_reduce, all_planes * counts[level + 1], gaussian, *sizes[level], starts[level], starts[-1])
    quads = sum(counts[1:])
    launch(_subtract, all_planes * quads, bands, gaussian, height, width, levels, starts[-1], quads)
    return bands


def synthesize(gradient: Tensor, upstream: Tensor, of_bands: Tensor, levels: int, color: str) -> None:
    (count, planes, _), (height, width) = of_bands.shape, gradient.shape[2:]
    (sizes, starts, counts), u = layout(height, width, levels), torch.empty_like(of_bands)
    for level in reversed(range(levels - 1)):
        of_level = *sizes[level], starts[level], starts[-1], int(level + 2 == levels)
        launch(_adjoint_step, count * planes * counts[level + 1], u, of_bands, *of_level)
    units = planes if color == "channels" else 1
    shape = height, width, starts[-1], int(levels == 1)
    launch(
        _adjoint_end,
        count * units * counts[1],
        gradient,
        u,
        of_bands,
        upstream,
        units,
        _COLORS[color],
        *shape,
    )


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
def _dot3(weights: tl.tuple, a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tensor:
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
    return _dot3(columns[1], left, middle, right), tl.fma(middle, columns[2][0], right * columns[2][1])


@triton.jit
def _up(
    coarse: tl.tensor, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor, of_expand: tl.constexpr
) -> tl.tuple:
    """E or Rᵀ at the 2×2 fine samples of coarse ones, row by row."""
    rows, columns, half = _up_taps(i, h, of_expand), _up_taps(j, w, of_expand), (w + 1) // 2
    above, middle = _widen(coarse + rows[0][0] * half, columns), _widen(coarse + rows[0][1] * half, columns)
    below = _widen(coarse + rows[0][2] * half, columns)
    return (
        _dot3(rows[1], above[0], middle[0], below[0]),
        _dot3(rows[1], above[1], middle[1], below[1]),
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


@kernel
def _mix(
    out: tl.tensor,
    prediction: tl.tensor,
    target: tl.tensor,
    count: tl.int32,
    color: tl.int32,
    h: tl.int32,
    w: tl.int32,
    samples: tl.int32,
) -> None:
    """Return the finest level: a channel as it is, or the luma, or all of Y, Cb and Cr."""
    unit, i, j = locate(h, w)
    length = tl.where(color > 0, 3, 1) * h * w
    if unit < count:  # noqa: SIM108  (Triton would compute both)
        source = prediction + offset(unit, length)
    else:
        source = target + offset(unit - count, length)
    red, first = (
        sample(source, i, j, h, w),
        out + offset(unit, tl.where(color > 1, 3, 1).to(tl.int64) * samples),
    )
    if color > 0:
        green, blue = sample(source + h * w, i, j, h, w), sample(source + 2 * h * w, i, j, h, w)
        if color > 1:
            put(first + samples, _dot3(_YCBCR[1], red, green, blue) + 0.5, i, j, h, w)
            put(first + 2 * samples, _dot3(_YCBCR[2], red, green, blue) + 0.5, i, j, h, w)
        red = _dot3(_YCBCR[0], red, green, blue)
    put(first, red, i, j, h, w)


@kernel
def _reduce(gaussian: tl.tensor, h: tl.int32, w: tl.int32, start: tl.int32, samples: tl.int32) -> None:
    """Add the level after the one at `start`."""
    plane, i, j = locate((h + 1) // 2, (w + 1) // 2)
    fine = gaussian + offset(plane, samples) + start
    put(
        fine + h * w, _down(fine, _reduce_taps(i, h), _reduce_taps(j, w), w), i, j, (h + 1) // 2, (w + 1) // 2
    )


@kernel
def _subtract(
    bands: tl.tensor,
    gaussian: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
    count: tl.int32,
) -> None:
    plane, i, j, level, h, w, start = locate_in_levels(height, width, count, 2)
    at = offset(plane, samples) + start
    quad = _minus_up(gaussian + at, gaussian + at + h * w, i, j, h, w, level == levels - 1, True)
    for k in tl.static_range(4):
        put(bands + at, quad[k], 2 * i + k // 2, 2 * j + k % 2, h, w)


@kernel
def _adjoint_step(
    u: tl.tensor,
    of_bands: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    start: tl.int32,
    samples: tl.int32,
    is_deepest: tl.int32,
) -> None:
    """Compute `u` of a level from that of the next, and store it in the next level's place."""
    h, w = (height + 1) // 2, (width + 1) // 2
    plane, i, j = locate(h, w)
    fine = offset(plane, samples) + start
    coarse = fine + height * width
    values = _down(
        of_bands + fine, _transposed_expand_taps(i, height), _transposed_expand_taps(j, width), width
    )
    values -= sample(of_bands + coarse, i, j, h, w)
    if is_deepest == 0:
        up = _up(u + coarse + h * w, i // 2, j // 2, h, w, False)
        values += tl.where(i % 2 == 0, tl.where(j % 2 == 0, up[0], up[1]), tl.where(j % 2 == 0, up[2], up[3]))
    put(u + coarse, values, i, j, h, w)


@kernel
def _adjoint_end(
    out: tl.tensor,
    u: tl.tensor,
    of_bands: tl.tensor,
    upstream: tl.tensor,
    units: tl.int32,
    color: tl.int32,
    h: tl.int32,
    w: tl.int32,
    samples: tl.int32,
    is_residual: tl.int32,
) -> None:
    """Write the gradient to the image. One program takes all the planes mixed from its channels."""
    unit, i, j = locate((h + 1) // 2, (w + 1) // 2)
    at, scale = (
        offset(unit, tl.where(color > 1, 3, 1).to(tl.int64) * samples),
        tl.load(upstream + unit // units),
    )
    luma = _minus_up(of_bands + at, u + at + h * w, i, j, h, w, is_residual != 0, False)
    if color == 0:
        for k in tl.static_range(4):
            put(out + offset(unit, h * w), scale * luma[k], 2 * i + k // 2, 2 * j + k % 2, h, w)
    else:
        cb, cr = (
            (luma[0] * 0, luma[1] * 0, luma[2] * 0, luma[3] * 0),
            (luma[0] * 0, luma[1] * 0, luma[2] * 0, luma[3] * 0),
        )
        if color > 1:
            cb = _minus_up(
                of_bands + at + samples, u + at + samples + h * w, i, j, h, w, is_residual != 0, False
            )
            cr = _minus_up(
                of_bands + at + 2 * samples, u + at + 2 * samples + h * w, i, j, h, w, is_residual != 0, False
            )
        for c in tl.static_range(3):
            for k in tl.static_range(4):
                value = scale * _dot3((_YCBCR[0][c], _YCBCR[1][c], _YCBCR[2][c]), luma[k], cb[k], cr[k])
                put(out + offset(3 * unit + c, h * w), value, 2 * i + k // 2, 2 * j + k % 2, h, w)
