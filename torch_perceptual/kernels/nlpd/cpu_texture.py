"""The texture and grid terms on a CPU. They must equal those of `losses/texture_nlpd.py`.

A band is walked in rows of blocks. A block's transform is `W B Wᵀ`, and neighbouring blocks share the first
product. Each row of a transform is one vector, with the eight cosines' results and then the sines'.
 The gradients of both terms are added to NLPD's, so one pass back through the pyramid serves all.
"""

from typing import Any, NamedTuple

import numpy as np

from ...ops.blocks import BLOCK, FLOOR, HOP, TILE, WAVES, WINDOW
from ..numba_tools import lanes
from ..numba_tools.compiling import inlined, jit, kernel
from ..numba_tools.lanes import chunks, load, store
from ..numba_tools.spans import Doubles, Floats, span
from .cpu_pyramid import Level, Pair, Range, copy, fill, level_at, weight_of, weights_at
from .layout import GRID, Places

f32 = np.float32
_AREA, _FREQUENCIES = BLOCK * BLOCK, BLOCK * BLOCK // 2
_OF_TILE = (HOP / TILE) ** 4  # from the square of a tile's sum to that of its mean
_WAVES, _TRANSPOSED = np.array(WAVES, f32).ravel(), np.array(WAVES, f32).T.ravel()
_SIGNS = np.repeat([-1, 1], HOP).astype(f32)
_COVER = np.square(np.outer(WINDOW, WINDOW)).astype(f32).ravel()


class Band(NamedTuple):
    """One level of both images' luma, and the rows of it that a task owns."""

    y: Floats
    x: Floats
    weights: Floats
    weights_step: int
    level: Level
    top: int
    bottom: int


def scratch_size(width: int) -> int:
    return 5 * BLOCK * (width + 2 * TILE) + 3 * _AREA


@jit
def _fold_size(pair: Pair) -> tuple[int, int]:
    """Return the length of a row of the grid term's gradient, and that of an image's."""
    stride = (pair.width + TILE - 1) // TILE * TILE
    return stride, (pair.height + TILE - 1) // TILE * HOP * stride


@kernel
def compare(
    pair: Pair,
    places: Places,
    bands: Floats,
    sigmas: Floats,
    power: int,
    pulls: Floats,
    folds: Floats,
    totals: Doubles,
    scratch: Floats,
    images: Range,
    part: int,
    rows: Range,
) -> None:
    """Add both terms to the totals. Their gradients go to `pulls` and `folds`, unless those are empty."""
    length, (stride, fold_length) = (
        level_at(pair.height, pair.width, places.luma_levels).start,
        _fold_size(pair),
    )
    for n in range(images[0], images[1]):
        own = totals + (part * pair.count + n) * places.total_count
        for index in range(places.luma_levels):
            level = level_at(pair.height, pair.width, index)
            y, (weights, step) = bands + (2 * n * length + level.start), weights_at(pair, n, level)
            band = Band(
                y, y + length, weights, step, level, rows[0] >> index, min(rows[1] >> index, level.height)
            )
            if index == 0 and places.grid_slot >= 0:
                own[places.pixel_totals + GRID] = _grid(band, folds + n * fold_length, stride, scratch)
            if index < places.depth and band.top < level.height:
                out = own + (places.texture_totals + 2 * index)
                out[0], out[1] = _texture(
                    band, sigmas[index], power, pulls + (n * length + level.start), scratch
                )


@inlined
def _folded(row: Floats) -> Any:
    """Return, in both halves, the sums of a tile's samples that lie whole hops apart."""
    sums = load(row, 0) + load(row, 2 * HOP)
    return lanes.low_halves(sums, sums) + lanes.high_halves(sums, sums)


@jit
def _grid(band: Band, folds: Floats, stride: int, errors: Floats) -> float:
    weights, total, width = errors + stride, 0.0, band.level.width
    for row in range(band.top // TILE * HOP, (band.bottom + TILE - 1) // TILE * HOP):
        fill(errors, 2 * stride, f32(0))
        for i in range(row // HOP * TILE + row % HOP, min((row // HOP + 1) * TILE, band.bottom), HOP):
            y, x, own = band.y + i * width, band.x + i * width, band.weights + i * band.weights_step
            for j in chunks(width):
                errors[j], weights[j] = errors[j] + (y[j] - x[j]), weights[j] + own[j]
        squares = lanes.zeros()
        for left in range(0, stride, TILE):
            error, weight = _folded(errors + left), _folded(weights + left)
            squares += weight * error * error
            for at in range(left, left + TILE if folds else left, 2 * HOP):
                store(folds, row * stride + at, weight * error * (2 * _OF_TILE))
        total += lanes.total(squares) * (_OF_TILE / 2)
    return total


@jit
def _copy_rows(plane: Floats, step: int, level: Level, top: int, out: Floats, stride: int) -> None:
    """Copy the rows of a row of blocks, with zeros around them."""
    for i in range(top, top + BLOCK):
        row, width = out + (i - top) * stride, level.width if 0 <= i < level.height else 0
        store(row, 0, lanes.zeros())
        for at in range((width + HOP) // BLOCK * BLOCK, stride, BLOCK):
            store(row, at, lanes.zeros())
        copy(plane + i * step, row + HOP, width)


@jit
def _multiply(
    left: Floats, left_stride: int, right: Floats, stride: int, out: Floats, out_stride: int, adds: bool
) -> None:
    """Multiply two 16×16 matrices, four rows at a time so that they stay in registers."""
    for i in range(0, BLOCK, 4):
        a = b = c = d = lanes.zeros()
        rows, first = left + i * left_stride, out + i * out_stride
        for k in range(BLOCK):
            row = load(right, k * stride)
            a, b = a + rows[k] * row, b + rows[k + left_stride] * row
            c, d = c + rows[k + 2 * left_stride] * row, d + rows[k + 3 * left_stride] * row
        for sums in (a, b, c, d):
            store(first, 0, sums + load(first, 0) if adds else sums)
            first = first + out_stride


@jit
def _texture(band: Band, sigma: f32, power: int, pulls: Floats, scratch: Floats) -> tuple[float, float]:
    """Compare the blocks that start in the task's rows. The gradient also needs the blocks above them."""
    level, dense, adds, replaces = band.level, np.int64(BLOCK), np.bool_(True), np.bool_(False)
    blocks = (level.width + HOP - 1) // HOP + 1
    stride, value, slope = (blocks + 2) // 2 * BLOCK, 0.0, 0.0
    size, waves, transposed = BLOCK * stride, span(_WAVES), span(_TRANSPOSED)
    rows, weights, of_rows = scratch + 2 * size, scratch + 3 * size, scratch + 4 * size
    spectra = scratch + 5 * size
    for top in range(band.top - HOP, band.bottom, HOP):
        _copy_rows(band.weights, band.weights_step, level, top, weights, stride)
        for plane, out in ((band.y, scratch), (band.x, scratch + size)):
            _copy_rows(plane, level.width, level, top, rows, stride)
            for at in range(0, stride, BLOCK):
                _multiply(waves, dense, rows + at, stride, out + at, stride, replaces)
        fill(of_rows, size if pulls else 0, f32(0))
        for at in range(0, blocks * HOP, HOP):
            for side in range(2):
                half = scratch + (side * size + at)
                _multiply(half, stride, transposed, dense, spectra + side * _AREA, dense, replaces)
            weight = _block_weight(weights + at, stride)
            square, of_sigma = _compare_spectra(spectra, sigma, power, weight, bool(pulls))
            if top >= band.top or top < 0:
                value, slope = value + weight * square, slope + weight * of_sigma
            if pulls:
                _multiply(spectra, dense, waves, dense, of_rows + at, stride, adds)
        if pulls:
            for at in range(0, stride, BLOCK):
                _multiply(transposed, dense, of_rows + at, stride, rows + at, stride, replaces)
            for i in range(max(top, band.top), min(top + BLOCK, band.bottom)):
                row, out, is_second = (
                    rows + ((i - top) * stride + HOP),
                    pulls + i * level.width,
                    i < top + HOP,
                )
                for j in chunks(level.width):
                    out[j] = out[j] + row[j] if is_second else row[j]
    return value, slope


@jit
def _block_weight(weights: Floats, stride: int) -> f32:
    sums = lanes.zeros()
    for i in range(BLOCK):
        sums += load(weights, i * stride) * load(span(_COVER), i * BLOCK)
    return lanes.total(sums)


@inlined
def _waves(spectrum: Floats, at: int) -> tuple[Any, Any]:
    """Return the real and imaginary parts of a row's two sets of waves, which have opposite slants."""
    cosines, sines, signs = load(spectrum, at), load(spectrum, at + _FREQUENCIES), load(span(_SIGNS), 0)
    real = lanes.low_halves(cosines, cosines) + signs * lanes.high_halves(sines, sines)
    return real, lanes.high_halves(cosines, cosines) - signs * lanes.low_halves(sines, sines)


@jit
def _compare_spectra(spectra: Floats, sigma: f32, power: int, weight: f32, keeps: bool) -> tuple[f32, f32]:
    """Return RMS(d)^power and its slope to sigma, and overwrite the first spectrum with its gradient."""
    a_y, a_x = spectra + 2 * _AREA, spectra + (2 * _AREA + _FREQUENCIES)
    sums = squares = of_base = lanes.zeros()
    for spectrum, out in ((spectra, a_y), (spectra + _AREA, a_x)):
        for at in range(0, _FREQUENCIES, BLOCK):
            real, imaginary = _waves(spectrum, at)
            magnitudes = lanes.sqrt(real * real + imaginary * imaginary + FLOOR * FLOOR)
            store(out, at, magnitudes)
            sums += magnitudes
    base = sigma + lanes.total(sums) * f32(0.25 / _FREQUENCIES)
    for at in range(0, _FREQUENCIES, BLOCK):
        y, x = load(a_y, at), load(a_x, at)
        inverse = 1 / (base + 0.25 * (y + x))
        d = (y - x) * inverse
        squares, of_base = squares + d * d, of_base + d * d * inverse
        store(a_x, at, (2 - 0.5 * d) * d * inverse)
    square, of_sigma = lanes.total(squares) / f32(_FREQUENCIES), lanes.total(of_base) * f32(-2 / _FREQUENCIES)
    value, of_square = (square, f32(1)) if power == 2 else (square * square, square + square)
    for at in range(0, _FREQUENCIES if keeps else 0, BLOCK):
        real, imaginary = _waves(spectra, at)
        scale = (
            weight * of_square / f32(_FREQUENCIES) * (load(a_x, at) + f32(0.25) * of_sigma) / load(a_y, at)
        )
        real, imaginary = scale * real, scale * imaginary
        store(spectra, at, lanes.low_halves(real, imaginary) + lanes.high_halves(real, imaginary))
        of_sines = lanes.high_halves(imaginary, real) - lanes.low_halves(imaginary, real)
        store(spectra, at + _FREQUENCIES, load(span(_SIGNS), 0) * of_sines)
    return value, of_square * of_sigma


@kernel
def combine(
    pair: Pair,
    places: Places,
    factors: Floats,
    term_weights: Floats,
    step: int,
    pulls: Floats,
    folds: Floats,
    kept: Floats,
    images: Range,
    part: int,
    rows: Range,
) -> None:
    """Replace NLPD's gradient to the luma's bands by the weighted sum of the three terms' gradients."""
    length, (stride, fold_length) = (
        level_at(pair.height, pair.width, places.luma_levels).start,
        _fold_size(pair),
    )
    for n in range(images[0], images[1]):
        own, weights = factors + n * places.factor_count, term_weights + n * step
        of_grid = weight_of(weights, places.grid_slot) * own[places.pixel_factors + GRID]
        for index in range(places.luma_levels):
            level = level_at(pair.height, pair.width, index)
            has_texture, has_grid = index < places.depth, index == 0 and places.grid_slot >= 0
            of_nlpd = weight_of(weights, places.nlpd_slot) * own[index * pair.planes]
            of_texture = weight_of(weights, places.texture_slot + index) * own[places.texture_factors + index]
            for i in range(rows[0] >> index, min(rows[1] >> index, level.height)):
                out = kept + (n * pair.planes * pair.samples + level.start + i * level.width)
                pull = pulls + (n * length + level.start + i * level.width)
                fold = folds + (n * fold_length + (i // TILE * HOP + i % HOP) * stride)
                for j in chunks(level.width):
                    value = of_nlpd * out[j] + (of_texture * pull[j] if has_texture else lanes.zeros())
                    out[j] = value + (of_grid * fold[j] if has_grid else lanes.zeros())
