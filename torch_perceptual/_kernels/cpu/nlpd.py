"""NLPD and its gradient on a CPU. It must equal `nlpd_score` in `_metrics/nlpd.py`.

A plane's pyramid is one flat array, with the levels one after another. Each level is walked once, in strips
whose bands and divisors stay in the cache. The forward pass keeps the gradient of each level's mean square
with respect to the prediction's band. The backward pass scales those gradients and takes them through the
pyramid's adjoint.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from torch import Tensor

from ..._ops.colour import LUMA, YCBCR, YCBCR_OFFSETS
from ..layout import POOLING_SLOPES, TINY, Comparison, Synthesis, level_sizes
from . import threads
from .compiling import Array, array, jit, jit_sum, kernel
from .pyramid import ADJOINT, ANALYSIS, level_rows, scratch_size

Phases = list[list[tuple[int, ...]]]

_STRIP = 32  # rows
_RUN = 1024  # samples
_TASK_PIXELS = 2**15
_ZERO, _HALF, _ONE, _TWO = np.array([0, 0.5, 1, 2], np.float32)
_NO_BANDS = np.empty((0, 0, 0), np.float32)
# For each plane, the weights of R, G and B and an offset.
_MIXES = {
    "luma": np.array([[*LUMA, 0]], np.float32),
    "ycbcr": np.column_stack([YCBCR, YCBCR_OFFSETS]).astype(np.float32),
    "channels": np.empty((0, 4), np.float32),
}


def forward(outputs: tuple[Tensor, ...], call: Comparison, bands: Array = _NO_BANDS) -> None:
    """`bands` gets as many of the finest bands of both images' first plane as it has room for."""
    scores, scales, kept, slopes, _ = outputs
    (count, levels, planes), (channels, height, width) = scales.shape, call.prediction.shape[1:]
    layout, phases = plan(count, planes, height, width, levels)
    # Each part has sums of its own, so that the order of the threads cannot change a bit.
    sums = np.zeros((layout[0, 3], count, levels, planes, 1 + max(call.learns - POOLING_SLOPES, 0)))
    work = partial(
        _compare,
        (array(call.prediction, count, channels, -1), array(call.target, -1, channels, height * width)),
        array(call.shares, -1, layout[-1, 2]),
        _MIXES[call.color],
        layout,
        call.sigmas.numpy(),
        array(call.neighbors, levels, 25),
        (call.shared, np.float32(call.contrast), np.float32(call.contrast + call.excess)),
        kept.numpy(),
        bands,
        sums,
    )
    size = (4 * _STRIP + 48) * (width + 4) + 3 * _RUN + 128 + scratch_size(_STRIP + 8, width)
    _run(work, phases, (count, 2 * planes, layout[-1, 2] - height * width), size)
    pooling = call.chroma_weights.numpy(), call.level_weights.numpy(), call.color == "ycbcr", call.exponent
    _pool(sums, *pooling, scores.numpy(), scales.numpy(), slopes.numpy())


def backward(gradient: Tensor, call: Synthesis) -> None:
    (count, levels, planes), (channels, height, width) = call.scales.shape, gradient.shape[1:]
    layout, phases = plan(count, planes, height, width, levels)
    kept = call.upstream.numpy(), call.scales.numpy(), call.kept.numpy()
    work = partial(_synthesize, *kept, _MIXES[call.color], layout, array(gradient, count, channels, -1))
    size = 3 * _STRIP * width + scratch_size(_STRIP, width)
    _run(work, phases[::-1], (count, planes, layout[-1, 2] - height * width), size)


def _run(work: threads.Work, phases: Phases, pyramids: tuple[int, ...], scratch: int) -> None:
    """A thread that takes an image through all levels needs room for only that one's coarse levels."""
    shared = np.empty(pyramids, np.float32) if len(phases) > 1 else None

    def allocate() -> tuple[Array, Array]:
        coarse = np.empty((1, *pyramids[1:]), np.float32) if shared is None else shared
        return coarse, np.empty(scratch, np.float32)

    for tasks in phases:
        threads.run(work, tasks, allocate)


@lru_cache(maxsize=64)
def plan(count: int, planes: int, height: int, width: int, levels: int) -> tuple[Array, Phases]:
    """Return each level's height, width, start and number of parts, and the tasks in their phases.

    A task is a range of images, a range of levels and a part. Large levels are cut into parts, and all
    smaller ones of an image go to one thread.
    """
    layout, phases = np.zeros((levels + 1, 4), np.int64), Phases()
    for level, (rows, columns) in enumerate(level_sizes(height, width, levels)):
        parts = (
            -(-rows // max(2 * _STRIP, 2 * _TASK_PIXELS // columns))
            if rows * columns > 4 * _TASK_PIXELS
            else 1
        )
        layout[level, [0, 1, 3]], layout[level + 1, 2] = (
            (rows, columns, parts),
            layout[level, 2] + rows * columns,
        )
        if parts > 1:
            phases.append([(n, n + 1, level, level + 1, part) for n in range(count) for part in range(parts)])
    if (level := len(phases)) < levels:
        pixels = planes * int(layout[level, 0] * layout[level, 1])
        phases.append([(*images, level, levels, 0) for images in threads.groups(count, pixels, _TASK_PIXELS)])
    return layout, phases


@kernel
def _compare(
    images: tuple[Array, Array],
    shares: Array,
    mix: Array,
    layout: Array,
    sigmas: Array,
    neighbors: Array,
    form: tuple[bool, np.float32, np.float32],
    kept: Array,
    bands: Array,
    sums: Array,
    pyramids: Array,
    scratch: Array,
    first_image: int,
    last_image: int,
    first_level: int,
    last_level: int,
    part: int,
) -> None:
    keeps, learns = kept.shape[2] > 0, sums.shape[4] > 2
    # Blocks hold a strip and four more rows on each side, with two zeros before each row.
    row_size = layout[0, 1] + 4
    block = (_STRIP + 9) * row_size
    blocks, mixed = (scratch, scratch[block:], scratch[2 * block :]), scratch[3 * block :]
    spare, run = scratch[4 * block + 8 * row_size :], _RUN + row_size
    runs, taps, rest = (spare, spare[run:], spare[2 * run :]), spare[3 * run :], spare[3 * run + 128 :]
    for n in range(first_image, last_image):
        pyramid = pyramids[n % len(pyramids)]
        for level in range(first_level, last_level):
            size, start, own, coarser, (first_row, last_row) = _place(layout, level, part)
            (height, width), stride = size, size[1] + 2
            count, reach = _list_taps(neighbors[level], taps)
            # A gradient needs the pulls of a halo of rows, and those need the bands of a margin.
            halo = reach if keeps else 0
            margin = halo + (2 if learns else reach)
            share = shares[n % len(shares), start:] if len(shares) else rest[:0]
            _share_equally(runs[2], size)
            for top in range(first_row, last_row, _STRIP):
                strip, origin = (top, min(top + _STRIP, last_row)), 2 + (4 - top) * stride
                inside = max(top - margin, 0), min(strip[1] + margin, height)
                _clear_borders(blocks, origin, size, top - margin, strip[1] + margin)
                for plane in range(kept.shape[1]):
                    for side in range(2):
                        image, levels, base = (
                            images[side][n % len(images[side])],
                            pyramid[2 * plane + side],
                            0,
                        )
                        if level:
                            source = levels[own:]
                        elif len(mix):
                            source, base = mixed, max(inside[0] - 4, 0)
                            _mix(image, base * width, min(inside[1] + 4, height) * width, mix[plane], mixed)
                        else:
                            source = image[plane]
                        coarse, out = (
                            levels[coarser[0] : coarser[1]],
                            blocks[side][origin + inside[0] * stride :],
                        )
                        level_rows(
                            ANALYSIS, source, base, size, inside, _ONE, coarse, strip, out, stride, rest
                        )
                        for i in range(top, strip[1] if plane == 0 and start < bands.shape[2] else top):
                            band, copy = (
                                blocks[side][origin + i * stride :],
                                bands[n, side, start + i * width :],
                            )
                            for j in range(width):
                                copy[j] = band[j]
                    weights = sigmas[level], taps, count, form
                    outputs = sums[part, n, level, plane], kept[n, plane, start:]
                    # Both bands are made, so `mixed` is free to hold the direct derivatives.
                    _compare_strip(blocks, mixed, runs, origin, size, strip, halo, weights, share, outputs)


@jit
def _place(layout: Array, level: int, part: int) -> Any:
    """Return a level's size and start, its and the next one's place in the coarse levels, and its rows."""
    height, width, start, parts = layout[level, 0], layout[level, 1], layout[level, 2], layout[level, 3]
    finest, end, stop = layout[1, 2], layout[level + 1, 2], layout[min(level + 2, len(layout) - 1), 2]
    rows = height * part // parts, height * (part + 1) // parts
    return (height, width), start, start - finest, (end - finest, stop - finest), rows


@jit
def _clear_borders(
    blocks: tuple[Array, ...], origin: int, size: tuple[int, int], first: int, last: int
) -> None:
    height, width = size
    for block in blocks:
        for i in range(first, last):
            at = origin + i * (width + 2)
            block[at - 2] = block[at - 1] = block[at + width] = block[at + width + 1] = 0
            if not 0 <= i < height:
                _fill(block[at:], width, _ZERO)


@jit
def _rows_a_run(width: int) -> int:
    return _RUN // (width + 2) + 1


@jit
def _share_equally(share: Array, size: tuple[int, int]) -> None:
    """Set one run's shares as without a mask. A mask overwrites them, but not the zeros between rows."""
    height, width = size
    for i in range(min(_rows_a_run(width), height)):
        row = share[i * (width + 2) :]
        _fill(row, width, _ONE / np.float32(height * width))
        row[width] = row[width + 1] = 0


@jit
def _compare_strip(
    blocks: tuple[Array, ...],
    direct: Array,
    runs: tuple[Array, ...],
    origin: int,
    size: tuple[int, int],
    strip: tuple[int, int],
    halo: int,
    weights: Any,
    mask: Array,
    outputs: tuple[Array, Array],
) -> None:
    """From the two bands to the strip's sums, and to its gradient if there is room to keep that.

    Loops over short rows are slow to start, so several rows make one run. The zeros between have no share.
    """
    (y, x, pulls), (around_y, around_x, share), (totals, kept) = blocks, runs, outputs
    (height, width), (top, bottom), (sigma, taps, count, form), stride = size, strip, weights, size[1] + 2
    step = _rows_a_run(width)
    for first, last in ((max(top - halo, 0), top), strip, (bottom, min(bottom + halo, height))):
        for i in range(first, last, step):
            at, rows = origin + i * stride, min(step, last - i)
            length = rows * stride - 2
            for side in range(2):
                _neighbour_sum(blocks[side], at, stride, taps, count, np.bool_(False), runs[side], length)
            for row in range(rows if len(mask) else 0):
                given, laid_out = mask[(i + row) * width :], share[row * stride :]
                for j in range(width):
                    laid_out[j] = given[j]
            square = _compare_run(
                y[at:], x[at:], around_y, around_x, sigma, form, share, direct[at:], pulls[at:], length
            )
            if first == top:
                totals[0] += square
                if len(totals) > 1:
                    _add_slopes(pulls[at:], y, at, stride, length, totals[1:])
                    _add_slopes(around_x, x, at, stride, length, totals[1:])
    for i in range(top, bottom if len(kept) else top, step):
        at, rows = origin + i * stride, min(step, bottom - i)
        _neighbour_sum(pulls, at, stride, taps, count, np.bool_(True), around_y, rows * stride - 2)
        for row in range(rows):
            here = at + row * stride
            _add_signed(direct[here:], y[here:], around_y[row * stride :], kept[(i + row) * width :], width)


@jit
def _fill(out: Array, count: int, value: np.float32) -> None:
    for j in range(count):
        out[j] = value


@jit
def _mix(image: Array, start: int, end: int, weights: Array, out: Array) -> None:
    red, green, blue = image[0, start:], image[1, start:], image[2, start:]
    of_red, of_green, of_blue, offset = weights[0], weights[1], weights[2], weights[3]
    for j in range(end - start):
        out[j] = of_red * red[j] + of_green * green[j] + of_blue * blue[j] + offset


@jit
def _list_taps(weights: Array, taps: Array) -> tuple[int, int]:
    """Store weight, row and column of those that are not 0. Returns their number, and the rows they reach."""
    count = reach = 0
    _fill(taps, len(weights) * 3, _ZERO)
    for index in range(25):
        if weights[index] != 0:
            taps[3 * count], taps[3 * count + 1], taps[3 * count + 2] = (
                weights[index],
                index // 5 - 2,
                index % 5 - 2,
            )
            count, reach = count + 1, max(reach, abs(index // 5 - 2))
    return count, reach


@jit
def _neighbour_sum(
    block: Array, at: int, stride: int, taps: Array, count: int, transposed: bool, out: Array, width: int
) -> None:
    """Compute the weighted sum of magnitudes, or its transpose on signed values, five taps at a time."""
    down, across = (-stride, -1) if transposed else (stride, 1)
    for first in range(0, max(count, 1), 5):
        t = taps[3 * first :]
        k0, r0 = t[0], block[at + int(t[1]) * down + int(t[2]) * across :]
        k1, r1 = t[3], block[at + int(t[4]) * down + int(t[5]) * across :]
        k2, r2 = t[6], block[at + int(t[7]) * down + int(t[8]) * across :]
        k3, r3 = t[9], block[at + int(t[10]) * down + int(t[11]) * across :]
        k4, r4 = t[12], block[at + int(t[13]) * down + int(t[14]) * across :]
        if transposed:
            for j in range(width):
                before = out[j] if first else _ZERO
                out[j] = before + k0 * r0[j] + k1 * r1[j] + k2 * r2[j] + k3 * r3[j] + k4 * r4[j]
        else:
            for j in range(width):
                before = out[j] if first else _ZERO
                out[j] = (
                    before
                    + k0 * abs(r0[j])
                    + k1 * abs(r1[j])
                    + k2 * abs(r2[j])
                    + k3 * abs(r3[j])
                    + k4 * abs(r4[j])
                )


@jit_sum
def _compare_run(
    y: Array,
    x: Array,
    around_y: Array,
    around_x: Array,
    sigma: np.float32,
    form: tuple[bool, np.float32, np.float32],
    share: Array,
    direct: Array,
    pull: Array,
    width: int,
) -> np.float32:
    """Sum `share · d²`. Its derivatives to `y` and to the two sums go to `direct`, `pull` and `around_x`."""
    (shared, of_lack, of_excess), total = form, _ZERO
    if shared:
        for j in range(width):
            inverse = _ONE / (sigma + _HALF * (around_y[j] + around_x[j]))
            d, gap = (y[j] - x[j]) * inverse, (around_y[j] - around_x[j]) * inverse
            contrast = of_excess if gap > 0 else of_lack
            square, scale = d * d + contrast * gap * gap, share[j] * inverse
            total += share[j] * square
            direct[j] = _TWO * d * scale
            pull[j] = (_TWO * contrast * gap - square) * scale
            around_x[j] = (-_TWO * contrast * gap - square) * scale
    else:
        for j in range(width):
            below_y, below_x, weight = sigma + around_y[j], sigma + around_x[j], share[j]
            normal_y, normal_x = y[j] / below_y, x[j] / below_x  # true divisions cancel exactly
            d = normal_y - normal_x
            total += weight * d * d
            slope = _TWO * weight * d / below_y
            direct[j] = slope
            pull[j] = -slope * normal_y
            around_x[j] = _TWO * weight * d * normal_x / below_x
    return total


@jit
def _add_signed(direct: Array, band: Array, values: Array, out: Array, width: int) -> None:
    for j in range(width):
        value = values[j]
        out[j] = direct[j] + ((value if band[j] > 0 else _ZERO) - (value if band[j] < 0 else _ZERO))


@jit_sum
def _add_slopes(pull: Array, band: Array, at: int, stride: int, width: int, slopes: Array) -> None:
    """Add one run's part of the gradients to sigma and, if there is room, to the 25 neighbour weights."""
    for i in range(5 if len(slopes) > 1 else 0):
        row = band[at + (i - 2) * stride - 2 :]
        s0 = s1 = s2 = s3 = s4 = _ZERO
        for j in range(width):
            s0 += pull[j] * abs(row[j])
            s1 += pull[j] * abs(row[j + 1])
            s2 += pull[j] * abs(row[j + 2])
            s3 += pull[j] * abs(row[j + 3])
            s4 += pull[j] * abs(row[j + 4])
        for column, value in enumerate((s0, s1, s2, s3, s4)):
            slopes[1 + 5 * i + column] += value
    total = _ZERO
    for j in range(width):
        total += pull[j]
    slopes[0] += total


@kernel
def _pool(
    sums: Array,
    chroma_weights: Array,
    level_weights: Array,
    has_chroma: bool,
    exponent: float,
    scores: Array,
    scales: Array,
    slopes: Array,
) -> None:
    """Compute the scores and their slopes from the parts' sums. `scales` gets those to each mean square."""
    (parts, count, levels, planes, terms), all_weights = sums.shape, 0.0
    for level in range(levels):
        all_weights += level_weights[level]
    for n in range(count):
        totals, largest, mean = sums[0, n], TINY, 0.0
        for level in range(levels):
            chroma = 0.0
            for plane in range(planes):
                weight = (
                    (np.float64(chroma_weights[level]) ** 2 if plane else 1.0) if has_chroma else 1 / planes
                )
                for term in range(terms):
                    for part in range(1, parts):
                        totals[level, plane, term] += sums[part, n, level, plane, term]
                    own = totals[level, plane, term]
                    totals[level, 0, term] = (totals[level, 0, term] if plane else 0.0) + weight * own
                    chroma += own if has_chroma and plane and not term else 0.0
                scales[n, level, plane] = weight
            if slopes.shape[2]:
                slopes[n, level, 1] = 2 * chroma_weights[level] * chroma
            largest = max(largest, totals[level, 0, 0])  # keeps high powers from underflowing
        for level in range(levels):
            mean += level_weights[level] / all_weights * _power(totals[level, 0, 0] / largest, exponent / 2)
        scores[n] = score = np.sqrt(largest) * _power(mean, 1 / exponent)
        for level in range(levels):
            part = (
                _power(totals[level, 0, 0] / largest, exponent / 2) * score / max(mean, TINY)
            )  # r^β score^(1-β)
            of_square = level_weights[level] / all_weights * part / max(2 * totals[level, 0, 0], TINY)
            for plane in range(planes):
                scales[n, level, plane] *= of_square
            if slopes.shape[2]:
                slopes[n, level, 0] = (part - score) / (exponent * all_weights)
                slopes[n, level, 1] *= of_square
                for term in range(1, terms):
                    slopes[n, level, 1 + term] = of_square * totals[level, 0, term]


@jit
def _power(value: float, exponent: float) -> float:
    return np.sqrt(value) if exponent == 0.5 else value if exponent == 1 else value**exponent


@kernel
def _synthesize(
    upstream: Array,
    scales: Array,
    kept: Array,
    mix: Array,
    layout: Array,
    gradient: Array,
    pyramids: Array,
    scratch: Array,
    first_image: int,
    last_image: int,
    first_level: int,
    last_level: int,
    part: int,
) -> None:
    block, base = _STRIP * layout[0, 1], np.int64(0)
    for n in range(first_image, last_image):
        pyramid = pyramids[n % len(pyramids)]
        for level in range(last_level - 1, first_level - 1, -1):
            size, start, own, coarser, (first_row, last_row) = _place(layout, level, part)
            width, rest = size[1], scratch[3 * block :]
            for top in range(first_row, last_row, _STRIP):
                rows = top, min(top + _STRIP, last_row)
                for plane in range(kept.shape[1]):
                    if level:
                        out = pyramid[plane, own + top * width :]
                    else:
                        out = scratch[plane * block :] if len(mix) else gradient[n, plane, top * width :]
                    source, coarse = kept[n, plane, start:], pyramid[plane, coarser[0] : coarser[1]]
                    scale = upstream[n] * scales[n, level, plane]
                    level_rows(ADJOINT, source, base, size, rows, scale, coarse, rows, out, width, rest)
                for channel in range(3 if len(mix) and not level else 0):
                    out = gradient[n, channel, top * width :]
                    for plane in range(len(mix)):
                        weight, source = mix[plane, channel], scratch[plane * block :]
                        for j in range((rows[1] - top) * width):
                            out[j] = (out[j] if plane else _ZERO) + weight * source[j]
