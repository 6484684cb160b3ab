"""TextureNLPD and its gradient on a CPU. It must equal `texture_terms` and `texture_score`.

NLPD's kernel hands over the finest luma bands, as flat arrays with the levels one after another. The
gradients of the texture and grid terms are added to those that it keeps for the same bands, so one backward
pass through the pyramid serves all three.
"""

from functools import partial

import numpy as np
from torch import Tensor

from ..._ops.blocks import BLOCK, HOP, TILE
from ..._ops.phases import CYCLE
from ..layout import BANDS, GRID, MSE, NLPD, Comparison, Synthesis
from . import lanes, nlpd, pixels, threads
from .blocks import copy_rows, texture
from .compiling import Array, array, jit, jit_sum, kernel
from .lanes import load, store

f32 = np.float32
_PART_ROWS, _TASK_PIXELS = 8 * TILE, 2**14


def forward(outputs: tuple[Tensor, ...], call: Comparison) -> None:
    (count, channels, height, width), depth = call.prediction.shape, len(call.band_sigmas)
    scores, scales, kept, slopes, results = (output.numpy() for output in outputs)
    layout = nlpd.plan(count, scales.shape[2], height, width, scales.shape[1])[0]
    bands = np.empty((count, 2, layout[depth, 2]), f32)
    nlpd.forward(outputs, call, bands)

    pulls = np.empty((count, layout[depth, 2] if call.keeps else 0), f32)
    folds = np.empty((count, -(-height // TILE) * HOP, width), f32)
    # Each part has sums of its own, so that the order of the threads cannot change a bit.
    sums = np.zeros((-(-height // _PART_ROWS), count, BANDS + 2 * depth))
    groups = threads.groups(count, height * width, _TASK_PIXELS)
    tasks = [(*images, part) for images in groups for part in range(len(sums))]
    images = array(call.prediction, count, channels, -1), array(call.target, -1, channels, height * width)
    inputs = images, array(call.shares, -1, layout[-1, 2]), bands, layout, call.band_sigmas.numpy()
    work = partial(_compare, *inputs, call.block_power, pulls, folds, sums)
    threads.run(work, tasks, lambda: (np.empty((7, BLOCK * (width + 2 * TILE)), f32),))

    if call.has_pixel_terms:
        of_pixels = np.zeros((len(sums), count, pixels.SUMS))
        work = partial(pixels.measure, *inputs[:2], (height, width), _PART_ROWS, of_pixels)
        threads.run(work, tasks, partial(_rows_of_scratch, width))

    with np.errstate(all="ignore"):
        (terms, of_sigmas), degrees = (
            np.split(sums.sum(0), [-depth], 1),
            [1, 1, 2, *[call.block_power] * depth],
        )
        terms[:, NLPD] = scores
        if call.has_pixel_terms:
            squares, phases = pixels.blocking(of_pixels.sum(0))
            terms, degrees = np.column_stack([terms, of_pixels[..., -1].sum(0), squares]), [*degrees, 1, 2]
        weights, exponents = array(call.term_weights, -1, len(degrees)), 1 / np.array(degrees)
        of_squares = np.where(terms == 0, 0, weights * exponents * terms ** (exponents - 1))
        terms = terms**exponents
        scores[:] = (terms * weights).sum(1)
        tail = [phases * of_squares[:, -1:]] if call.has_pixel_terms else []
        results[:] = np.hstack([terms, of_sigmas * of_squares[:, BANDS : BANDS + depth], *tail])
        scales *= weights[:, NLPD, None, None]
        slopes *= weights[:, NLPD, None, None]
    if call.keeps:
        work = partial(_combine, kept, scales, pulls, folds, of_squares.astype(f32), layout, depth)
        threads.run(work, tasks, tuple)
        scales[:, :depth, 0] = 1


def backward(gradient: Tensor, call: Synthesis) -> None:
    nlpd.backward(gradient, call)
    count, channels, height, width = gradient.shape
    out, *images = (
        array(each, -1, channels, height * width) for each in (gradient, call.prediction, call.target)
    )
    upstream, shares = call.upstream.numpy()[:, None], array(call.shares, -1, height * width)
    weights, groups = (
        upstream * call.term_weights.numpy(),
        threads.groups(count, height * width, 4 * _TASK_PIXELS),
    )
    tasks = [(*group, part) for group in groups for part in range(-(-height // _PART_ROWS))]
    if call.has_pixel_terms:
        slopes = np.ascontiguousarray(weights[:, [MSE, -2]]), upstream * call.results.numpy()[:, -2 * CYCLE :]
        work = partial(pixels.add_gradients, out, tuple(images), shares, (height, width), _PART_ROWS, *slopes)
        threads.run(work, tasks, partial(_rows_of_scratch, width))
    else:
        threads.run(partial(_add_errors, out, *images, shares, weights[:, MSE].copy(), width), tasks, tuple)


def _rows_of_scratch(width: int) -> tuple[Array]:
    return (np.empty((pixels.SCRATCH_ROWS, width + 1), f32),)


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
    """Sum each term's mean and each band's slope to its sigma. The gradients go to `pulls` and `folds`."""
    for n in range(first_image, last_image):
        totals = sums[part, n]
        for level in range(len(sigmas)):
            size, start = (layout[level, 0], layout[level, 1]), layout[level, 2]
            rows = part * _PART_ROWS >> level, min((part + 1) * _PART_ROWS >> level, size[0])
            share = shares[n % len(shares), start:] if len(shares) else sigmas[:0]
            planes = bands[n, 0, start:], bands[n, 1, start:], share
            if level == 0:
                totals[MSE] = _squared_error(
                    images[0][n], images[1][n % len(images[1])], share, size[1], rows
                )
                totals[GRID] = _grid(planes, size, rows, folds[n], scratch)
            totals[BANDS + level], totals[BANDS + len(sigmas) + level] = texture(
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
            total += np.float64(row)
    return total / len(target)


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
                    copy_rows(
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
    """Replace NLPD's gradient to the luma's bands by the sum of both stages' gradients."""
    for n in range(first_image, last_image):
        for level in range(depth):
            height, width, start = layout[level, 0], layout[level, 1], layout[level, 2]
            own, of_texture = scales[n, level, 0], of_squares[n, BANDS + level]
            of_grid = f32(0) if level else of_squares[n, GRID]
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
    width: int,
    first_image: int,
    last_image: int,
    part: int,
) -> None:
    """MSE's part of the gradient."""
    start, end = part * _PART_ROWS * width, (part + 1) * _PART_ROWS * width
    channels, even = targets.shape[1], f32(1 / targets.shape[2])
    for n in range(first_image, last_image):
        share, scale = (
            shares[n % len(shares), start:] if len(shares) else upstream[:0],
            f32(2 / channels) * upstream[n],
        )
        for c in range(channels):
            out, y, x = (
                gradient[n, c, start:end],
                predictions[n, c, start:],
                targets[n % len(targets), c, start:],
            )
            for j in range(len(out)):
                out[j] += scale * (share[j] if len(share) else even) * (y[j] - x[j])
