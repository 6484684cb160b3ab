"""The texture term on a GPU. It must equal `texture_term` in `losses/texture_nlpd.py`.

A block's transform is `W B Wᵀ`, where each cosine in `W` is followed by its sine. A program takes a group of
blocks side by side, so that each product is one `dot`. Blocks overlap, so their gradients go to four planes,
one for each parity of row and column.
"""

import triton
import triton.language as tl

from ...ops import blocks
from ..triton_tools import is_inside, kernel, offset, sample, weight_at

_BLOCK, _HOP, _FLOOR = map(tl.constexpr, (blocks.BLOCK, blocks.HOP, blocks.FLOOR))
_GROUP, _FREQUENCIES = tl.constexpr(4), tl.constexpr(blocks.BLOCK**2 // 2)


def groups_of(height: int, width: int) -> int:
    return -(-(-(-height // blocks.HOP) + 1) * (-(-width // blocks.HOP) + 1) // _GROUP.value)


@triton.jit
def group_count(h: tl.tensor, w: tl.tensor) -> tl.tensor:
    return tl.cdiv((tl.cdiv(h, _HOP) + 1) * (tl.cdiv(w, _HOP) + 1), _GROUP)


@triton.jit
def _waves(samples: tl.tensor, waves: tl.tensor, transposed: tl.tensor) -> tl.tuple:
    """Transform samples, by row, block and column, into the real and imaginary parts of two sets of waves."""
    rows = tl.reshape(tl.dot(waves, samples, input_precision="ieee"), (_BLOCK * _GROUP, _BLOCK))
    spectra = tl.reshape(tl.dot(rows, transposed, input_precision="ieee"), (_HOP, 2, _GROUP, _HOP, 2))
    cosines, sines = tl.split(tl.permute(spectra, (2, 0, 3, 4, 1)))
    cc, cs = tl.split(tl.reshape(cosines, (_GROUP, _HOP * _HOP, 2)))
    sc, ss = tl.split(tl.reshape(sines, (_GROUP, _HOP * _HOP, 2)))
    return cc - ss, cs + sc, cc + ss, cs - sc


@triton.jit
def _magnitude(real: tl.tensor, imaginary: tl.tensor) -> tl.tensor:
    return tl.sqrt(tl.fma(real, real, tl.fma(imaginary, imaginary, _FLOOR * _FLOOR)))


@kernel(warps=8)
def compare(
    group_sums: tl.tensor,
    parities: tl.tensor,
    table: tl.tensor,
    band_sigmas: tl.tensor,
    block_power: tl.int32,
    keeps: tl.int32,
    band_samples: tl.int32,
    groups: tl.int32,
    bands: tl.tensor,
    count: tl.int32,
    target_pyramids: tl.int32,
    planes: tl.int32,
    weights: tl.tensor,
    masks: tl.int32,
    height: tl.int32,
    width: tl.int32,
    samples: tl.int32,
) -> None:
    """Compute the blocks' sum of `weight · RMS(d)^power`, and its derivatives to sigma and the band."""
    image, group, h, w = tl.program_id(0) // groups, tl.program_id(0) % groups, height, width
    out = group_sums + offset(2 * image, groups) + group
    level, start = group * 0, group * 0
    while group >= group_count(h, w):
        group, level, start, h, w = (
            group - group_count(h, w),
            level + 1,
            start + h * w,
            (h + 1) // 2,
            (w + 1) // 2,
        )
    within, lane, across = tl.arange(0, _BLOCK), tl.arange(0, _GROUP * _BLOCK)[None, :], tl.cdiv(w, _HOP) + 1
    row, column = (group * _GROUP + lane // _BLOCK) // across, (group * _GROUP + lane // _BLOCK) % across
    i, j = tl.broadcast((row - 1) * _HOP + within[:, None], (column - 1) * _HOP + lane % _BLOCK)
    waves, cover = tl.load(table + within[:, None] * _BLOCK + within[None, :]), table + _BLOCK * _BLOCK
    transposed = tl.load(table + within[None, :] * _BLOCK + within[:, None])

    covered = (
        weight_at(weights + start, masks, image, samples, i, j, h, w)
        * tl.load(cover + within[:, None])
        * tl.load(cover + lane % _BLOCK)
    )
    weight = tl.sum(tl.reshape(tl.sum(covered, 0), (_GROUP, _BLOCK)), 1)[:, None] * (1 / _FREQUENCIES)
    y = _waves(sample(bands + offset(image * planes, samples) + start, i, j, h, w), waves, transposed)
    x = _waves(
        sample(bands + offset((count + image % target_pyramids) * planes, samples) + start, i, j, h, w),
        waves,
        transposed,
    )
    y0, y1, x0, x1 = (
        _magnitude(y[0], y[1]),
        _magnitude(y[2], y[3]),
        _magnitude(x[0], x[1]),
        _magnitude(x[2], x[3]),
    )
    base = tl.load(band_sigmas + level) + tl.sum(y0 + x0 + y1 + x1, 1)[:, None] * (0.25 / _FREQUENCIES)
    inverse0, inverse1 = 1 / (base + 0.25 * (y0 + x0)), 1 / (base + 0.25 * (y1 + x1))
    d0, d1 = (y0 - x0) * inverse0, (y1 - x1) * inverse1
    of_base = -2 * tl.sum(d0 * d0 * inverse0 + d1 * d1 * inverse1, 1)[:, None]
    squares = tl.sum(d0 * d0 + d1 * d1, 1)[:, None]
    weight *= tl.where(block_power == 4, squares * (2 / _FREQUENCIES), 1.0)  # now with the slope of the power
    tl.store(out, tl.sum(weight * squares) * 2 / block_power)
    tl.store(out + groups, tl.sum(weight * of_base))

    if keeps != 0:
        first = weight * ((2 - 0.5 * d0) * d0 * inverse0 + of_base * (0.25 / _FREQUENCIES)) / y0
        second = weight * ((2 - 0.5 * d1) * d1 * inverse1 + of_base * (0.25 / _FREQUENCIES)) / y1
        cosines = tl.join(first * y[0] + second * y[2], first * y[1] + second * y[3])
        sines = tl.join(first * y[1] - second * y[3], second * y[2] - first * y[0])
        spectra = tl.permute(tl.reshape(tl.join(cosines, sines), (_GROUP, _HOP, _HOP, 2, 2)), (1, 4, 0, 2, 3))
        rows = tl.dot(tl.reshape(spectra, (_BLOCK * _GROUP, _BLOCK)), waves, input_precision="ieee")
        gradient = tl.dot(transposed, tl.reshape(rows, (_BLOCK, _GROUP * _BLOCK)), input_precision="ieee")
        plane = parities + offset(4 * image + row % 2 * 2 + column % 2, band_samples) + start
        tl.store(plane + (i * w + j), gradient, is_inside(i, j, h, w))
