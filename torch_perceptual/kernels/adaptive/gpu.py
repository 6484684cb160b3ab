"""The adaptive distortion on a GPU. It must equal `distortion` with the paper's two directions.

Seven planes of products for each image lie one after another. Each sum over patches is one launch down the
columns, followed by a loop along the rows in the launch that uses it. The distortion is a minimum over the
coefficients, so its gradient holds them fixed.
"""

import triton
import triton.language as tl
from torch import Tensor

from ...ops import colour, transfer
from ...ops.settings import FLAT_ENERGY
from ..triton_tools import (
    LANES,
    constexpr_rows,
    kernel,
    launch,
    locate,
    offset,
    on_device,
    or_unused,
    put,
    sample,
    share_at,
    tiles,
    total,
)
from .layout import Comparison

_XYZ, _LAB = constexpr_rows(colour.RELATIVE_XYZ), constexpr_rows(colour.LAB)
_SRGB_KNEE, _SRGB_SLOPE = tl.constexpr(transfer.SRGB_KNEE), tl.constexpr(transfer.SRGB_SLOPE)
_LAB_KNEE, _LAB_SLOPE = tl.constexpr(colour.LAB_KNEE), tl.constexpr(colour.LAB_SLOPE)
_FLAT_ENERGY = tl.constexpr(FLAT_ENERGY)


def forward(outputs: tuple[Tensor, Tensor, Tensor], call: Comparison) -> None:
    (means, slopes, gradient), prediction, target = outputs, call.prediction, call.target
    count, _, height, width = prediction.shape
    own, down, across = tiles(height, width), min(call.size // 2, height - 1), min(call.size // 2, width - 1)
    mask, programs, new = (*or_unused(call.shares, target), height, width), count * own, target.new_empty
    products, columns, sums = new(count, 7, height, width), new(count, 7, height, width), new(programs, 3)
    with on_device(target):
        launch(_multiply, programs, products, prediction, target, target.shape[0], *mask)
        launch(_sum_products, programs, columns, products, down, height, width)
        pulls = products  # they are no longer needed, and nor will their sums be
        launch(_solve, programs, sums, pulls, columns, call.ridges, call.scale, across, *mask)
        launch(_add_up, 3 * count, means, slopes, sums, own)
        if call.keeps:
            launch(_sum_pulls, programs, columns, pulls, down, height, width)
            launch(_gradient, programs, gradient, columns, across, prediction, target, target.shape[0], *mask)


@triton.jit
def _mix(matrix: tl.constexpr, v: tl.tuple) -> tl.tuple:
    return _dot(v, matrix[0]), _dot(v, matrix[1]), _dot(v, matrix[2])


@triton.jit
def _mix_transposed(matrix: tl.constexpr, v: tl.tuple) -> tl.tuple:
    return (
        _dot(v, (matrix[0][0], matrix[1][0], matrix[2][0])),
        _dot(v, (matrix[0][1], matrix[1][1], matrix[2][1])),
        _dot(v, (matrix[0][2], matrix[1][2], matrix[2][2])),
    )


@triton.jit
def _times(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@triton.jit
def _dot(a: tl.tuple, b: tl.tuple) -> tl.tensor:
    return tl.fma(a[0], b[0], tl.fma(a[1], b[1], a[2] * b[2]))


@triton.jit
def _rgb(image: tl.tensor, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor) -> tl.tuple:
    return (
        sample(image, i, j, h, w),
        sample(image + h * w, i, j, h, w),
        sample(image + h * w + h * w, i, j, h, w),
    )


@triton.jit
def _decode(value: tl.tensor) -> tl.tuple:
    """Linear light, and its derivative."""
    is_curved = value > _SRGB_KNEE
    base = (tl.where(is_curved, value, 1.0) + 0.055) / 1.055
    power = tl.exp2(1.4 * tl.log2(base))
    return tl.where(is_curved, power * base, value * _SRGB_SLOPE), tl.where(
        is_curved, power * (2.4 / 1.055), _SRGB_SLOPE
    )


@triton.jit
def _root_slope(value: tl.tensor) -> tl.tensor:
    is_curved = value > _LAB_KNEE
    return tl.where(is_curved, tl.exp2(-2 / 3 * tl.log2(tl.where(is_curved, value, 1.0))) / 3, _LAB_SLOPE)


@triton.jit
def _vectors(
    prediction: tl.tensor, target: tl.tensor, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor
) -> tl.tuple:
    """Intensity, shift and error, then the two slopes that make up the Jacobian."""
    x, y = _rgb(target, i, j, h, w), _rgb(prediction, i, j, h, w)
    left, right = _rgb(target, i, tl.maximum(j - 1, 0), h, w), _rgb(target, i, tl.minimum(j + 1, w - 1), h, w)
    red, green, blue = _decode(x[0]), _decode(x[1]), _decode(x[2])
    xyz, decoding = _mix(_XYZ, (red[0], green[0], blue[0])), (red[1], green[1], blue[1])
    compression = _root_slope(xyz[0]), _root_slope(xyz[1]), _root_slope(xyz[2])
    shift = 0.5 * (right[0] - left[0]), 0.5 * (right[1] - left[1]), 0.5 * (right[2] - left[2])
    error = y[0] - x[0], y[1] - x[1], y[2] - x[2]
    return x, shift, error, decoding, compression


@triton.jit
def _to_lab(change: tl.tuple, decoding: tl.tuple, compression: tl.tuple) -> tl.tuple:
    return _mix(_LAB, _times(compression, _mix(_XYZ, _times(decoding, change))))


@triton.jit
def _line_sums(
    planes: tl.tensor,
    count: tl.constexpr,
    reach: tl.tensor,
    down: tl.constexpr,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
) -> tl.tuple:
    """Down the columns or along the rows of `count` planes. One loop finds each place once for all."""
    sums = (tl.zeros((LANES,), tl.float32),) * count
    for step in range(-reach, reach + 1):
        added = ()
        for k in tl.static_range(count):
            value = sample(planes + offset(h * w, k), i + step * down, j + step * (1 - down), h, w)
            added += (sums[k] + value,)  # type: ignore[assignment]
        sums = added
    return sums


@triton.jit
def _column_sums(
    out: tl.tensor, planes: tl.tensor, count: tl.constexpr, reach: tl.tensor, h: tl.tensor, w: tl.tensor
) -> None:
    image, i, j = locate(h, w)
    sums = _line_sums(planes + offset(count * image, h * w), count, reach, 1, i, j, h, w)
    for k in tl.static_range(count):
        put(out + offset(count * image + k, h * w), sums[k], i, j, h, w)


@kernel
def _multiply(
    out: tl.tensor,
    prediction: tl.tensor,
    target: tl.tensor,
    targets: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    h: tl.int32,
    w: tl.int32,
) -> None:
    """Compute the lower triangle of the three vectors' weighted dot products, and then the weight itself."""
    image, i, j = locate(h, w)
    images = prediction + offset(3 * image, h * w), target + offset(image % targets * 3, h * w)
    a, b, e, decoding, compression = _vectors(images[0], images[1], i, j, h, w)
    vectors = (
        _to_lab(a, decoding, compression),
        _to_lab(b, decoding, compression),
        _to_lab(e, decoding, compression),
    )
    share = share_at(shares, masks, image, h * w, i, j, h, w)
    for row in tl.static_range(3):
        for column in tl.static_range(row + 1):
            plane = 7 * image + row * (row + 1) // 2 + column
            put(out + offset(plane, h * w), share * _dot(vectors[row], vectors[column]), i, j, h, w)
    put(out + offset(7 * image + 6, h * w), share, i, j, h, w)


@kernel
def _sum_products(out: tl.tensor, planes: tl.tensor, reach: tl.int32, h: tl.int32, w: tl.int32) -> None:
    _column_sums(out, planes, 7, reach, h, w)


@kernel
def _sum_pulls(out: tl.tensor, planes: tl.tensor, reach: tl.int32, h: tl.int32, w: tl.int32) -> None:
    _column_sums(out, planes, 3, reach, h, w)


@kernel
def _solve(
    sums: tl.tensor,
    pulls: tl.tensor,
    columns: tl.tensor,
    ridges: tl.tensor,
    scale: tl.float32,
    reach: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    h: tl.int32,
    w: tl.int32,
) -> None:
    """Compute a tile's distortion, its gradients to the ridges, and each vector's pull on the error."""
    image, i, j = locate(h, w)
    patch = _line_sums(columns + offset(7 * image, h * w), 7, reach, 0, i, j, h, w)
    area = tl.where(patch[6] == 0, 1.0, patch[6])
    g00, g10, g11 = tl.div_rn(patch[0], area), tl.div_rn(patch[1], area), tl.div_rn(patch[2], area)
    b0, b1, errors = tl.div_rn(patch[3], area), tl.div_rn(patch[4], area), tl.div_rn(patch[5], area)

    energy0, energy1 = g00 + _FLAT_ENERGY, g11 + _FLAT_ENERGY
    pivot0 = g00 + tl.load(ridges) * energy0
    g11, b1 = g11 - g10 / pivot0 * g10, b1 - g10 / pivot0 * b0
    c1 = b1 / (tl.where(g11 < 0, 0.0, g11) + tl.load(ridges + 1) * energy1)
    c0 = (b0 - g10 * c1) / pivot0
    residual = errors - b0 / pivot0 * b0 - c1 * b1

    share = scale * share_at(shares, masks, image, h * w, i, j, h, w)
    out = sums + 3 * tl.program_id(0).to(tl.int64)
    tl.store(out, tl.sum(share * tl.where(residual < 0, 0.0, residual)))
    tl.store(out + 1, tl.sum(share * c0 * c0 * energy0))
    tl.store(out + 2, tl.sum(share * c1 * c1 * energy1))
    of_error = 2 * tl.div_rn(share, area)
    put(pulls + offset(3 * image, h * w), -c0 * of_error, i, j, h, w)
    put(pulls + offset(3 * image + 1, h * w), -c1 * of_error, i, j, h, w)
    put(pulls + offset(3 * image + 2, h * w), of_error, i, j, h, w)


@kernel
def _add_up(means: tl.tensor, slopes: tl.tensor, sums: tl.tensor, count: tl.int32) -> None:
    image, term = (tl.program_id(0) // 3).to(tl.int64), tl.program_id(0) % 3
    value = total(sums + 3 * image * count + term, count, 3)
    if term == 0:
        tl.store(means + image, value)
    else:
        tl.store(slopes + 2 * image + term - 1, value)


@kernel(warps=8)
def _gradient(
    out: tl.tensor,
    columns: tl.tensor,
    reach: tl.int32,
    prediction: tl.tensor,
    target: tl.tensor,
    targets: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    h: tl.int32,
    w: tl.int32,
) -> None:
    image, i, j = locate(h, w)
    pulls = _line_sums(columns + offset(3 * image, h * w), 3, reach, 0, i, j, h, w)
    images = prediction + offset(3 * image, h * w), target + offset(image % targets * 3, h * w)
    a, b, e, decoding, compression = _vectors(images[0], images[1], i, j, h, w)
    change = _dot(pulls, (a[0], b[0], e[0])), _dot(pulls, (a[1], b[1], e[1])), _dot(pulls, (a[2], b[2], e[2]))
    in_lab = _to_lab(change, decoding, compression)
    gradient = _times(decoding, _mix_transposed(_XYZ, _times(compression, _mix_transposed(_LAB, in_lab))))
    share = share_at(shares, masks, image, h * w, i, j, h, w)
    for channel in tl.static_range(3):
        put(out + offset(3 * image + channel, h * w), share * gradient[channel], i, j, h, w)
