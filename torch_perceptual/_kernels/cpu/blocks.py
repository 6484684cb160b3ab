"""One band's texture term and its gradient on a CPU. It must equal `texture_term` of `TextureNLPD`.

A band is a flat array, which is walked in rows of blocks. A block's transform is `W B Wᵀ`, and neighbouring
blocks share the first product. Each row of a transform holds the eight cosines' results and then the sines',
so each half is one vector.
"""

from typing import Any

import numpy as np

from ..._ops.blocks import BLOCK, FLOOR, HOP, WAVES, WINDOW
from . import lanes
from .compiling import Array, jit
from .lanes import load, store

f32 = np.float32
_AREA, _FREQUENCIES = BLOCK * BLOCK, BLOCK * BLOCK // 2
_WAVES, _TRANSPOSED = np.array(WAVES, f32).ravel(), np.array(WAVES, f32).T.ravel()
_COVER = np.square(np.outer(WINDOW, WINDOW)).astype(f32).ravel()


@jit
def copy_rows(plane: Array, size: tuple[int, int], first: int, count: int, out: Array, stride: int) -> None:
    """Copy rows, with zeros around them. An empty plane stands for equal shares."""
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
def _multiply(
    left: Array, left_stride: int, right: Array, stride: int, out: Array, out_stride: int, adds: bool
) -> None:
    """Multiply two 16×16 matrices, four rows at a time so that they stay in registers."""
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
def texture(
    planes: tuple[Array, ...],
    size: tuple[int, int],
    rows: tuple[int, int],
    sigma: f32,
    power: int,
    pulls: Array,
    scratch: Array,
) -> tuple[float, float]:
    """Compare the blocks that start within `rows`. The gradient also needs the blocks above them."""
    blocks, dense, adds, replaces = -(-size[1] // HOP) + 1, np.int64(BLOCK), np.bool_(True), np.bool_(False)
    stride, value, slope = -(-(blocks + 1) // 2) * BLOCK, 0.0, 0.0
    of_rows, gradient, spectra = scratch[3], scratch[4], scratch[5]
    for top in range(rows[0] - HOP, rows[1] if rows[0] < size[0] else 0, HOP):
        copy_rows(planes[2], size, top, dense, scratch[2], stride)
        for side in range(2):
            copy_rows(planes[side], size, top, dense, scratch[6], stride)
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
    """Return the real and imaginary parts of a row's two sets of waves."""
    cc, cs = load(spectrum, at), load(spectrum, at + HOP)
    sc, ss = load(spectrum, at + _FREQUENCIES), load(spectrum, at + _FREQUENCIES + HOP)
    return cc - ss, cs + sc, cc + ss, cs - sc


@jit
def _compare_spectra(spectra: Array, sigma: f32, power: int, share: f32, keeps: bool) -> tuple[f32, f32]:
    """Return RMS(d)^power and its slope to sigma, and overwrite the first spectrum with its gradient."""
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
