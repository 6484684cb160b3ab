"""NLPD's totals and their gradient to the bands on a CPU. It must equal `squared_error` in `losses/nlpd.py`.

Each level is walked once, in strips whose bands and divisors stay in the cache. A strip lies in a *block*,
which has four more rows on each side and two zeros between its rows. Loops over short rows are slow to start,
so several rows of a block make one *run*, in which those zeros have no weight.
"""

from typing import NamedTuple

import numpy as np

from ..numba_tools import lanes
from ..numba_tools.compiling import inlined, jit, kernel
from ..numba_tools.lanes import chunks, where
from ..numba_tools.spans import Doubles, Floats
from . import cpu_pyramid
from .cpu_pyramid import (
    ANALYSIS,
    Level,
    Pair,
    Range,
    Rows,
    copy,
    fill,
    images_at,
    level_at,
    level_rows,
    mix,
    weights_at,
)
from .layout import OF_NEIGHBORS, OF_SIGMA, SQUARE, WEIGHT, Places

f32 = np.float32
_RUN, _TAPS = 1024, 96  # samples; a weight, a row and a column for each neighbour
_MORE_BLOCK_ROWS, _MORE_MIXED_ROWS = 9, 16  # beyond those of the strip


class Divisors(NamedTuple):
    sigmas: Floats
    neighbors: Floats
    are_own: bool
    prediction_share: f32
    of_lack: f32  # the weights of a change of contrast
    of_excess: f32


class Workspace(NamedTuple):
    """The parts of a thread's scratch. Blocks are given by the place of their strip's first sample."""

    y: Floats  # blocks
    x: Floats
    pulls: Floats  # the slopes to the prediction's amplitude
    direct: Floats  # the slopes to its band
    around_y: Floats  # runs
    around_x: Floats
    weights: Floats
    taps: Floats
    mixed_y: Floats
    mixed_x: Floats
    rest: Floats


class Strip(NamedTuple):
    top: int
    bottom: int
    halo: int  # the rows on each side whose pulls the gradient needs
    margin: int  # and those whose bands those pulls need
    tap_count: int


def scratch_size(width: int, strip: int) -> int:
    rows = 4 * (strip + _MORE_BLOCK_ROWS) + 2 * (strip + _MORE_MIXED_ROWS) + 3
    return rows * (width + 64) + 3 * _RUN + _TAPS + cpu_pyramid.scratch_size(width, strip)


@inlined
def _workspace(scratch: Floats, pair: Pair, width: int) -> Workspace:
    row = cpu_pyramid.padded(pair.width)
    block, run, plane = (
        (pair.strip + _MORE_BLOCK_ROWS) * row,
        _RUN + row,
        (pair.strip + _MORE_MIXED_ROWS) * row,
    )
    first, runs = scratch + 4 * cpu_pyramid.padded(width), scratch + 4 * block
    mixed = runs + (3 * run + _TAPS)
    return Workspace(
        first, first + block, first + 2 * block, first + 3 * block,
        runs, runs + run, runs + 2 * run, runs + 3 * run,
        mixed, mixed + plane, mixed + 2 * plane,
    )  # fmt: skip


@kernel
def compare(
    pair: Pair,
    places: Places,
    divisors: Divisors,
    kept: Floats,
    bands: Floats,
    totals: Doubles,
    pyramids: Floats,
    room: int,
    scratch: Floats,
    images: Range,
    levels: Range,
    part: Range,
) -> None:
    """`pyramids` holds both images' coarse levels. `bands` gets those of their luma that other terms read."""
    coarse, handed = (
        pair.samples - pair.height * pair.width,
        level_at(pair.height, pair.width, places.luma_levels).start,
    )
    for n in range(images[0], images[1]):
        for index in range(levels[0], levels[1]):
            level = level_at(pair.height, pair.width, index)
            space, last_row = (
                _workspace(scratch, pair, level.width),
                level.height * (part[0] + 1) // part[1],
            )
            count, reach = _list_taps(divisors.neighbors + 25 * index, space.taps)
            halo = reach if kept else 0
            margin = halo + (2 if places.per_level > OF_NEIGHBORS else reach)
            for top in range(level.height * part[0] // part[1], last_row, pair.strip):
                strip = Strip(top, min(top + pair.strip, last_row), halo, margin, count)
                _clear_borders(space, level, strip)
                for plane in range(pair.planes):
                    _make_bands(
                        pair, n, plane, index, level, strip, pyramids + (n * room + 2 * plane * coarse), space
                    )
                    if plane == 0 and index < places.luma_levels:
                        _hand_over(space, level, strip, bands + (2 * n * handed + level.start), handed)
                    own = (part[0] * pair.count + n) * places.total_count + (
                        index * pair.planes + plane
                    ) * places.per_level
                    _compare_strip(
                        space,
                        level,
                        strip,
                        divisors,
                        divisors.sigmas[index],
                        weights_at(pair, n, level),
                        totals + own,
                        places.per_level,
                    )
                    if kept:
                        _keep_gradient(
                            space,
                            level,
                            strip,
                            kept + ((n * pair.planes + plane) * pair.samples + level.start),
                        )


@jit
def _list_taps(weights: Floats, taps: Floats) -> tuple[int, int]:
    """Store weight, row and column of those that are not 0. Return their number, and the rows they reach."""
    count = reach = 0
    fill(taps, np.int64(_TAPS), f32(0))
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
def _clear_borders(space: Workspace, level: Level, strip: Strip) -> None:
    for block in (space.y, space.x, space.pulls):
        for i in range(strip.top - strip.margin, strip.bottom + strip.margin):
            row = block + (i - strip.top) * (level.width + 2)
            row[-2] = row[-1] = row[level.width] = row[level.width + 1] = 0
            if not 0 <= i < level.height:
                fill(row, level.width, f32(0))


@jit
def _make_bands(
    pair: Pair, n: int, plane: int, index: int, level: Level, strip: Strip, pyramids: Floats, space: Workspace
) -> None:
    top, bottom = max(strip.top - strip.margin, 0), min(strip.bottom + strip.margin, level.height)
    first, pixels, stride = max(top - 4, 0), pair.height * pair.width, level.width + 2
    y, x = space.mixed_y + -first * level.width, space.mixed_x + -first * level.width
    if index == 0 and (pair.mixes or pair.hides):
        mix(pair, n, plane, (first, min(bottom + 4, level.height)), space.mixed_y, space.mixed_x)
    elif index == 0:  # the plane is a channel as it lies in memory
        y, x = images_at(pair, n)
        y, x = y + plane * pixels, x + plane * pixels
    own = pyramids + (level.start - pixels)
    for finest, block in ((y, space.y), (x, space.x)):
        source, coarse = own if index else finest, own + level.height * level.width
        out, owned = block + (top - strip.top) * stride, (strip.top, strip.bottom)
        rows = Rows(source, coarse, out, stride, top, bottom, owned, f32(1), index == pair.levels - 1)
        level_rows(ANALYSIS, level, rows, space.rest)
        own = own + (pair.samples - pixels)


@jit
def _hand_over(space: Workspace, level: Level, strip: Strip, out: Floats, step: int) -> None:
    for block, band in ((space.y, out), (space.x, out + step)):
        for i in range(strip.top, strip.bottom):
            copy(block + (i - strip.top) * (level.width + 2), band + i * level.width, level.width)


@jit
def _compare_strip(
    space: Workspace,
    level: Level,
    strip: Strip,
    divisors: Divisors,
    sigma: f32,
    mask: tuple[Floats, int],
    totals: Doubles,
    total_count: int,
) -> None:
    """Add the strip to the totals, and leave its slopes and those of its halo in the blocks."""
    (weights, step), stride, laid_out = mask, level.width + 2, 0
    above, below = max(strip.top - strip.halo, 0), min(strip.bottom + strip.halo, level.height)
    for first, last in ((above, strip.top), (strip.top, strip.bottom), (strip.bottom, below)):
        for i in range(first, last, _RUN // stride + 1):
            at, rows = (i - strip.top) * stride, min(_RUN // stride + 1, last - i)
            length = rows * stride - 2
            for block, out in ((space.y, space.around_y), (space.x, space.around_x)):
                _neighbour_sum(block + at, stride, space.taps, strip.tap_count, out, length)
            for row in range(0 if step else laid_out, rows):  # without a mask, all runs have the same weights
                out = space.weights + row * stride
                copy(weights + (i + row) * step, out, level.width)
                out[level.width] = out[level.width + 1] = 0
            laid_out = max(laid_out, rows)
            square, weight = _compare_run(space, at, length, divisors, sigma, total_count > OF_SIGMA)
            if first == strip.top:
                totals[SQUARE] += square
                totals[WEIGHT] += weight
                for pulls, block in ((space.pulls + at, space.y), (space.around_x, space.x)):
                    if total_count > OF_SIGMA:
                        _add_slopes(pulls, block + at, stride, length, totals, total_count)


@jit
def _neighbour_sum(block: Floats, stride: int, taps: Floats, count: int, out: Floats, length: int) -> None:
    """Write the weighted sum of magnitudes, five taps at a time."""
    for first in range(0, max(count, 1), 5):
        (k0, k1, k2, k3, k4), (r0, r1, r2, r3, r4) = _five_taps(block, stride, np.int64(1), taps + 3 * first)
        for j in chunks(length):
            before = out[j] if first else lanes.zeros()
            out[j] = (
                before
                + k0 * abs(r0[j])
                + k1 * abs(r1[j])
                + k2 * abs(r2[j])
                + k3 * abs(r3[j])
                + k4 * abs(r4[j])
            )


@inlined
def _five_taps(
    block: Floats, down: int, across: int, t: Floats
) -> tuple[tuple[f32, ...], tuple[Floats, ...]]:
    return (t[0], t[3], t[6], t[9], t[12]), (
        block + (int(t[1]) * down + int(t[2]) * across),
        block + (int(t[4]) * down + int(t[5]) * across),
        block + (int(t[7]) * down + int(t[8]) * across),
        block + (int(t[10]) * down + int(t[11]) * across),
        block + (int(t[13]) * down + int(t[14]) * across),
    )


@jit
def _compare_run(
    space: Workspace, at: int, length: int, divisors: Divisors, sigma: f32, learns: bool
) -> tuple[f32, f32]:
    """Return the sums of `weight · d²` and of the weights. The slope to `A(x)` replaces `around_x`."""
    y, x, direct, pulls = space.y + at, space.x + at, space.direct + at, space.pulls + at
    around_y, around_x, total, all_weights = space.around_y, space.around_x, lanes.zeros(), lanes.zeros()
    share, of_lack, of_excess = divisors.prediction_share, divisors.of_lack, divisors.of_excess
    for j in chunks(length):
        weight, a_y, a_x = space.weights[j], around_y[j], around_x[j]
        if divisors.are_own:
            normal_y, normal_x = y[j] / (sigma + a_y), x[j] / (sigma + a_x)  # true divisions cancel exactly
            d = normal_y - normal_x
            square, of_y = d * d, 2 * weight * d / (sigma + a_y)
            direct[j], pulls[j] = of_y, (0 - of_y) * normal_y
            if learns:
                around_x[j] = 2 * weight * d / (sigma + a_x) * normal_x
        else:
            inverse = 1 / (sigma + share * a_y + (1 - share) * a_x)
            d, gap = (y[j] - x[j]) * inverse, (a_y - a_x) * inverse
            pull, scale = where(gap > 0, of_excess, of_lack) * gap, 2 * weight * inverse
            square = d * d + pull * gap
            direct[j], pulls[j] = d * scale, (pull - share * square) * scale
            around_x[j] = ((share - 1) * square - pull) * scale
        total, all_weights = total + weight * square, all_weights + weight
    return lanes.total(total), lanes.total(all_weights)


@jit
def _add_slopes(pulls: Floats, band: Floats, stride: int, length: int, totals: Doubles, count: int) -> None:
    """Add one run's part of the slopes to sigma and, if there is room, to the 25 neighbour weights."""
    for i in range(5 if count > OF_NEIGHBORS else 0):
        row, out = band + ((i - 2) * stride - 2), totals + (OF_NEIGHBORS + 5 * i)
        s0 = s1 = s2 = s3 = s4 = lanes.zeros()
        for j in chunks(length):
            pull = pulls[j]
            s0, s1, s2 = s0 + pull * abs(row[j]), s1 + pull * abs((row + 1)[j]), s2 + pull * abs((row + 2)[j])
            s3, s4 = s3 + pull * abs((row + 3)[j]), s4 + pull * abs((row + 4)[j])
        for sums in (s0, s1, s2, s3, s4):
            out[0], out = out[0] + lanes.total(sums), out + 1
    total = lanes.zeros()
    for j in chunks(length):
        total += pulls[j]
    totals[OF_SIGMA] += lanes.total(total)


@jit
def _keep_gradient(space: Workspace, level: Level, strip: Strip, kept: Floats) -> None:
    """Add the gradient through the neighbours' divisors to the direct one."""
    stride, spread = level.width + 2, space.around_y
    for i in range(strip.top, strip.bottom, _RUN // stride + 1):
        at, rows = (i - strip.top) * stride, min(_RUN // stride + 1, strip.bottom - i)
        for first in range(0, max(strip.tap_count, 1), 5):
            (k0, k1, k2, k3, k4), (r0, r1, r2, r3, r4) = _five_taps(
                space.pulls + at, -stride, np.int64(-1), space.taps + 3 * first
            )
            for j in chunks(rows * stride - 2):
                before = spread[j] if first else lanes.zeros()
                spread[j] = before + k0 * r0[j] + k1 * r1[j] + k2 * r2[j] + k3 * r3[j] + k4 * r4[j]
        for row in range(rows):
            band, direct = space.y + (at + row * stride), space.direct + (at + row * stride)
            values, out = spread + row * stride, kept + (i + row) * level.width
            for j in chunks(level.width):
                out[j] = direct[j] + where(band[j] > 0, values[j], where(band[j] < 0, 0 - values[j], 0))
