"""TextureNLPD on a CPU. NLPD's kernel hands over the luma's bands, and takes back their gradient.

A band is walked in rows of blocks. A block's transform is `W B Wᵀ`, of which neighbours share the first
product. Its rows hold the eight cosines' results and then the sines', so each half is one vector.
"""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..._ops.blocks import BLOCK, FLOOR, HOP, TILE, WAVES, WINDOW
from . import lanes, nlpd, threads
from .compiling import Array, array, jit, jit_sum, kernel
from .lanes import load, store

f32 = np.float32
_AREA, _FREQUENCIES = BLOCK * BLOCK, BLOCK * BLOCK // 2
_WAVES, _TRANSPOSED = np.array(WAVES, f32).ravel(), np.array(WAVES, f32).T.ravel()
_COVER = np.square(np.outer(WINDOW, WINDOW)).astype(f32).ravel()
_PART_ROWS, _TASK_PIXELS = 8 * TILE, 2**14
_MSE, _GRID, _BANDS = range(3)  # the order of the terms


def forward(
    outputs: tuple[Tensor, ...],
    term_weights: Tensor,
    band_sigmas: Tensor,
    power: int,
    prediction: Tensor,
    target: Tensor,
    shares: Tensor | None,
    *others: Any,
) -> None:
    (count, channels, height, width), depth = prediction.shape, len(band_sigmas)
    scores, scales, kept, _, slopes = (output.numpy() for output in outputs)
    layout, weights = (
        nlpd.plan(count, scales.shape[2], height, width, scales.shape[1])[0],
        term_weights.numpy(),
    )
    bands = np.empty((count, 2, layout[depth, 2]), f32)
    nlpd.forward(outputs[:4], prediction, target, shares, *others, bands=bands)

    pulls = np.empty((count, layout[depth, 2] if kept.size else 0), f32)
    folds = np.empty((count, -(-height // TILE) * HOP, width), f32)
    # Each part has sums of its own, so that the order of the threads cannot change a bit.
    sums = np.zeros((-(-height // _PART_ROWS), count, slopes.shape[1]))
    tasks = [
        (*images, part)
        for images in threads.groups(count, height * width, _TASK_PIXELS)
        for part in range(len(sums))
    ]
    images = array(prediction, count, channels, -1), array(target, -1, channels, height * width)
    work = partial(
        _compare,
        images,
        array(shares, -1, layout[-1, 2]),
        bands,
        layout,
        band_sigmas.numpy(),
        power,
        pulls,
        folds,
        sums,
    )
    threads.run(work, tasks, lambda: (np.empty((7, BLOCK * (width + 2 * TILE)), f32),))

    with np.errstate(all="ignore"):
        totals = sums.sum(0)
        terms = totals[:, : len(weights)]
        degrees = np.array([1, 2, *[power] * depth])
        terms **= 1 / degrees
        of_squares = weights / (degrees * terms ** (degrees - 1))
        of_squares[terms == 0] = 0
        totals[:, len(weights) :] *= of_squares[:, _BANDS:]
        scores += (terms * weights).sum(1)
        slopes[:] = totals
        if kept.size:
            threads.run(
                partial(_combine, kept, scales, pulls, folds, of_squares.astype(f32), layout, depth),
                tasks,
                tuple,
            )
            scales[:, :depth, 0] = 1


def backward(
    gradient: Tensor,
    upstream: Tensor,
    scales: Tensor,
    kept: Tensor,
    prediction: Tensor,
    target: Tensor,
    shares: Tensor | None,
    term_weights: Tensor,
    color: str,
) -> None:
    nlpd.backward(gradient, upstream, scales, kept, prediction.shape[1:], color)
    count, channels, height, width = prediction.shape
    images = (array(image, -1, channels, height * width) for image in (gradient, prediction, target))
    work = partial(
        _add_errors, *images, array(shares, -1, height * width), upstream.numpy(), term_weights.numpy()[_MSE]
    )
    groups, step = threads.groups(count, height * width, 4 * _TASK_PIXELS), _PART_ROWS * width
    threads.run(
        work, [(*images, at, at + step) for images in groups for at in range(0, height * width, step)], tuple
    )


@kernel
def _compare(
    images: tuple[Array, Array],
    shares: Array,
    bands: Array,
    layout: Array,
    sigmas: Array,
    power: int,
    pulls: Array,
    folds: Array,
    sums: Array,
    scratch: Array,
    first_image: int,
    last_image: int,
    part: int,
) -> None:
    """Each term's mean square, then each band's slope to its sigma. The gradients go to `pulls` and `folds`."""
    for n in range(first_image, last_image):
        totals = sums[part, n]
        for level in range(len(sigmas)):
            size, start = (layout[level, 0], layout[level, 1]), layout[level, 2]
            rows = part * _PART_ROWS >> level, min((part + 1) * _PART_ROWS >> level, size[0])
            share = shares[n % len(shares), start:] if len(shares) else sigmas[:0]
            planes = bands[n, 0, start:], bands[n, 1, start:], share
            if level == 0:
                totals[_MSE] = _squared_error(
                    images[0][n], images[1][n % len(images[1])], share, size[1], rows
                )
                totals[_GRID] = _grid(planes, size, rows, folds[n], scratch)
            totals[_BANDS + level], totals[_BANDS + len(sigmas) + level] = _texture(
                planes, size, rows, sigmas[level], power, pulls[n, start:], scratch
            )


@jit_sum
def _squared_error(
    prediction: Array, target: Array, shares: Array, width: int, rows: tuple[int, int]
) -> float:
    total, even = 0.0, f32(1 / target.shape[1])
    for c in range(len(target)):
        for at in range(rows[0] * width, rows[1] * width, width):
            y, x, share, row = prediction[c, at:], target[c, at:], shares[at:], f32(0)
            for j in range(width):
                row += (share[j] if len(shares) else even) * (y[j] - x[j]) * (y[j] - x[j])
            total += row
    return total / len(target)


@jit
def _copy_rows(plane: Array, size: tuple[int, int], first: int, count: int, out: Array, stride: int) -> None:
    """With zeros around them. An empty plane stands for equal shares."""
    (height, width), even = size, f32(1 / (size[0] * size[1]))
    for i in range(count):
        row, is_inside = out[i * stride + HOP :], 0 <= first + i < height
        store(out, i * stride, lanes.repeated(0))
        for j in range(width // HOP * HOP if is_inside else 0, stride - HOP, HOP):
            store(row, j, lanes.repeated(0))
        source = plane[(first + i) * width :]
        for j in range(width if is_inside else 0):
            row[j] = source[j] if len(plane) else even


@jit
def _grid(
    planes: tuple[Array, ...], size: tuple[int, int], rows: tuple[int, int], folds: Array, scratch: Array
) -> float:
    stride, total, samples = -(-size[1] // TILE) * TILE + HOP, 0.0, (TILE // HOP) ** 2
    y, x, shares, out = scratch[0], scratch[1], scratch[2], scratch[3]
    for top in range(rows[0], rows[1], TILE):
        for i in range(HOP):
            for plane in range(3):
                for k in range(TILE // HOP):
                    _copy_rows(
                        planes[plane],
                        size,
                        top + i + k * HOP,
                        np.int64(1),
                        scratch[plane, k * stride :],
                        stride,
                    )
            squares = lanes.repeated(0)
            for left in range(HOP, stride, TILE):
                error = share = lanes.repeated(0)
                for row in range(left, left + TILE // HOP * stride, stride):
                    for at in range(row, row + TILE, HOP):
                        error += load(y, at) - load(x, at)
                        share += load(shares, at)
                squares += share * error * error
                for at in range(left - HOP, left - HOP + TILE, HOP):
                    store(out, at, share * error * (2 / samples**2))
            total += lanes.total(squares) / samples**2
            for j in range(size[1]):
                folds[top // TILE * HOP + i, j] = out[j]
    return total


@jit
def _multiply(
    left: Array, left_stride: int, right: Array, stride: int, out: Array, out_stride: int, adds: bool
) -> None:
    """A product of two 16×16 matrices, four rows at a time, which stay in registers."""
    for i in range(0, BLOCK, 4):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = lanes.repeated(0)
        for k in range(BLOCK):
            first, second, at = load(right, k * stride), load(right, k * stride + HOP), i * left_stride + k
            a, b = left[np.uint64(at)], left[np.uint64(at + left_stride)]
            c, d = left[np.uint64(at + 2 * left_stride)], left[np.uint64(at + 3 * left_stride)]
            a0, a1, b0, b1 = a0 + a * first, a1 + a * second, b0 + b * first, b1 + b * second
            c0, c1, d0, d1 = c0 + c * first, c1 + c * second, d0 + d * first, d1 + d * second
        _put(out, i * out_stride, a0, a1, adds)
        _put(out, (i + 1) * out_stride, b0, b1, adds)
        _put(out, (i + 2) * out_stride, c0, c1, adds)
        _put(out, (i + 3) * out_stride, d0, d1, adds)


@jit
def _put(out: Array, at: int, first: Any, second: Any, adds: bool) -> None:
    store(out, at, first + load(out, at) if adds else first)
    store(out, at + HOP, second + load(out, at + HOP) if adds else second)


@jit
def _texture(
    planes: tuple[Array, ...],
    size: tuple[int, int],
    rows: tuple[int, int],
    sigma: f32,
    power: int,
    pulls: Array,
    scratch: Array,
) -> tuple[float, float]:
    """Of the blocks that start within `rows`. Those above are needed too, for the gradient."""
    blocks, dense, adds, replaces = -(-size[1] // HOP) + 1, np.int64(BLOCK), np.bool_(True), np.bool_(False)
    stride, value, slope = -(-(blocks + 1) // 2) * BLOCK, 0.0, 0.0
    of_rows, gradient, spectra = scratch[3], scratch[4], scratch[5]
    for top in range(rows[0] - HOP, rows[1] if rows[0] < size[0] else 0, HOP):
        _copy_rows(planes[2], size, top, dense, scratch[2], stride)
        for side in range(2):
            _copy_rows(planes[side], size, top, dense, scratch[6], stride)
            for at in range(0, stride, BLOCK):
                _multiply(_WAVES, dense, scratch[6, at:], stride, scratch[side, at:], stride, replaces)
        for j in range(BLOCK * stride if len(pulls) else 0):
            of_rows[j] = 0
        for at in range(0, blocks * HOP, HOP):
            for side in range(2):
                _multiply(
                    scratch[side, at:], stride, _TRANSPOSED, dense, spectra[side * _AREA :], dense, replaces
                )
            share = _block_share(scratch[2, at:], stride)
            square, of_sigma = _compare_spectra(spectra, sigma, power, share, len(pulls) > 0)
            if top >= rows[0] or top < 0:
                value, slope = value + share * square, slope + share * of_sigma
            if len(pulls):
                _multiply(spectra, dense, _WAVES, dense, of_rows[at:], stride, adds)
        if len(pulls):
            for at in range(0, stride, BLOCK):
                _multiply(_TRANSPOSED, dense, of_rows[at:], stride, gradient[at:], stride, replaces)
            for i in range(max(top, rows[0]), min(top + BLOCK, rows[1])):
                row, out, is_second = (
                    gradient[(i - top) * stride + HOP :],
                    pulls[i * size[1] :],
                    i < top + HOP,
                )
                for j in range(size[1]):
                    out[j] = out[j] + row[j] if is_second else row[j]
    return value, slope


@jit
def _block_share(shares: Array, stride: int) -> f32:
    left = right = lanes.repeated(0)
    for i in range(BLOCK):
        left += load(shares, i * stride) * load(_COVER, i * BLOCK)
        right += load(shares, i * stride + HOP) * load(_COVER, i * BLOCK + HOP)
    return lanes.total(left + right)


@jit
def _waves(spectrum: Array, at: int) -> tuple[Any, ...]:
    """The real and imaginary parts of a row's two sets of waves."""
    cc, cs = load(spectrum, at), load(spectrum, at + HOP)
    sc, ss = load(spectrum, at + _FREQUENCIES), load(spectrum, at + _FREQUENCIES + HOP)
    return cc - ss, cs + sc, cc + ss, cs - sc


@jit
def _compare_spectra(spectra: Array, sigma: f32, power: int, share: f32, keeps: bool) -> tuple[f32, f32]:
    """The RMS of `d` to the `power`, and its slope to sigma. The prediction's spectrum becomes the gradient to it."""
    a_y, a_x, sums = 2 * _AREA, 2 * _AREA + _FREQUENCIES, lanes.repeated(0)
    for side in range(2):
        for at in range(0, _FREQUENCIES, BLOCK):
            re0, im0, re1, im1 = _waves(spectra, side * _AREA + at)
            first, second = (
                lanes.sqrt(re0 * re0 + im0 * im0 + FLOOR**2),
                lanes.sqrt(re1 * re1 + im1 * im1 + FLOOR**2),
            )
            _put(spectra, a_y + side * _FREQUENCIES + at, first, second, np.bool_(False))
            sums += first + second
    base, squares, of_base = (
        sigma + lanes.total(sums) * f32(0.25 / _FREQUENCIES),
        lanes.repeated(0),
        lanes.repeated(0),
    )
    for at in range(0, _FREQUENCIES, HOP):
        y, x = load(spectra, a_y + at), load(spectra, a_x + at)
        inverse = 1 / (base + 0.25 * (y + x))
        d = (y - x) * inverse
        squares, of_base = squares + d * d, of_base + d * d * inverse
        store(spectra, a_x + at, (2 - 0.5 * d) * d * inverse)
    square, of_sigma = (
        lanes.total(squares) * f32(1 / _FREQUENCIES),
        lanes.total(of_base) * f32(-2 / _FREQUENCIES),
    )
    value, of_square = (square, f32(1)) if power == 2 else (square * square, square + square)
    scale = share * of_square * f32(1 / _FREQUENCIES)
    for at in range(0, _FREQUENCIES if keeps else 0, BLOCK):
        re0, im0, re1, im1 = _waves(spectra, at)
        first = scale * (load(spectra, a_x + at) + f32(0.25) * of_sigma) / load(spectra, a_y + at)
        second = (
            scale * (load(spectra, a_x + at + HOP) + f32(0.25) * of_sigma) / load(spectra, a_y + at + HOP)
        )
        _put(spectra, at, first * re0 + second * re1, first * im0 + second * im1, np.bool_(False))
        _put(
            spectra,
            at + _FREQUENCIES,
            first * im0 - second * im1,
            second * re1 - first * re0,
            np.bool_(False),
        )
    return value, of_square * of_sigma


@kernel
def _combine(
    kept: Array,
    scales: Array,
    pulls: Array,
    folds: Array,
    of_squares: Array,
    layout: Array,
    depth: int,
    first_image: int,
    last_image: int,
    part: int,
) -> None:
    """Both stages' gradients to the luma's bands, in the place of NLPD's."""
    for n in range(first_image, last_image):
        for level in range(depth):
            height, width, start = layout[level, 0], layout[level, 1], layout[level, 2]
            own, of_texture = scales[n, level, 0], of_squares[n, _BANDS + level]
            of_grid = f32(0) if level else of_squares[n, _GRID]
            for i in range(part * _PART_ROWS >> level, min((part + 1) * _PART_ROWS >> level, height)):
                out, pull, fold = (
                    kept[n, 0, start + i * width :],
                    pulls[n, start + i * width :],
                    folds[n, i // TILE * HOP + i % HOP],
                )
                for j in range(width):
                    out[j] = own * out[j] + of_texture * pull[j] + of_grid * fold[j]


@kernel
def _add_errors(
    gradient: Array,
    predictions: Array,
    targets: Array,
    shares: Array,
    upstream: Array,
    weight: f32,
    first_image: int,
    last_image: int,
    start: int,
    end: int,
) -> None:
    """MSE's part of the gradient."""
    channels, even = targets.shape[1], f32(1 / targets.shape[2])
    for n in range(first_image, last_image):
        share, scale = (
            shares[n % len(shares), start:] if len(shares) else upstream[:0],
            f32(2 / channels) * weight * upstream[n],
        )
        for c in range(channels):
            out, y, x = (
                gradient[n, c, start:end],
                predictions[n, c, start:],
                targets[n % len(targets), c, start:],
            )
            for j in range(len(out)):
                out[j] += scale * (share[j] if len(share) else even) * (y[j] - x[j])
