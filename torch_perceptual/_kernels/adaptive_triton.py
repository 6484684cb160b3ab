"""The adaptive distortion with the paper's two directions on a GPU, value and gradient together.

Each sum over patches is a launch down the columns, and a loop along the rows in the launch that uses
it. The distortion is a minimum over the coefficients, so its gradient holds them fixed.
"""

import triton
import triton.language as tl
from torch import Tensor

from .._ops import colour
from . import gpu
from .adaptive import FLAT_ENERGY
from .gpu import BLOCK, kernel, launch, locate, sample

_XYZ, _LAB = tl.constexpr(colour.RELATIVE_XYZ), tl.constexpr(colour.LAB)
_SRGB_KNEE, _SRGB_SLOPE = tl.constexpr(colour.SRGB_KNEE), tl.constexpr(colour.SRGB_SLOPE)
_LAB_KNEE, _LAB_SLOPE = tl.constexpr(colour.LAB_KNEE), tl.constexpr(colour.LAB_SLOPE)
_FLAT_ENERGY = tl.constexpr(FLAT_ENERGY)


def forward(
    outputs: tuple[Tensor, Tensor, Tensor],
    prediction: Tensor,
    target: Tensor,
    shares: Tensor | None,
    ridges: Tensor,
    given: Tensor | None,
    codes: list[int],
    size: int,
    keeps: bool,
) -> None:
    means, slopes, gradient = outputs
    count, _, height, width = prediction.shape
    blocks, down, across = gpu.blocks(height * width), min(size // 2, height - 1), min(size // 2, width - 1)
    mask, programs = (*gpu.or_unused(shares, target), height, width), count * blocks

    def down_columns(planes: Tensor) -> Tensor:
        sums = planes.new_empty(planes.shape)
        launch(_column_sums, programs * planes.shape[1], sums, planes, down, height, width)
        return sums

    products = target.new_empty(count, 7, height, width)
    launch(_multiply, programs, products, prediction, target, len(target), *mask)
    products = down_columns(products)
    pulls, sums = target.new_empty(count, 3, height, width), target.new_empty(programs, 3)
    launch(_solve, programs, sums, pulls, products, ridges, across, *mask)
    del products
    launch(_add_up, 3 * count, means, slopes, sums, blocks)
    if keeps:
        launch(
            _gradient, programs, gradient, down_columns(pulls), across, prediction, target, len(target), *mask
        )


@triton.jit
def _mix(matrix: tl.constexpr, v: tl.tuple) -> tl.tuple:
    return (
        matrix[0][0] * v[0] + matrix[0][1] * v[1] + matrix[0][2] * v[2],
        matrix[1][0] * v[0] + matrix[1][1] * v[1] + matrix[1][2] * v[2],
        matrix[2][0] * v[0] + matrix[2][1] * v[1] + matrix[2][2] * v[2],
    )


@triton.jit
def _mix_transposed(matrix: tl.constexpr, v: tl.tuple) -> tl.tuple:
    return (
        matrix[0][0] * v[0] + matrix[1][0] * v[1] + matrix[2][0] * v[2],
        matrix[0][1] * v[0] + matrix[1][1] * v[1] + matrix[2][1] * v[2],
        matrix[0][2] * v[0] + matrix[1][2] * v[1] + matrix[2][2] * v[2],
    )


@triton.jit
def _times(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@triton.jit
def _dot(a: tl.tuple, b: tl.tuple) -> tl.tensor:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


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
def _share(
    shares: tl.tensor,
    masks: tl.tensor,
    image: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
) -> tl.tensor:
    share = tl.where(i < h, 1.0 / (h * w), 0.0)
    if masks > 0:
        share = sample(shares + image % masks * h * w, i, j, h, w)
    return share


@triton.jit
def _row_sum(
    planes: tl.tensor,
    plane: tl.tensor,
    reach: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
) -> tl.tensor:
    result = tl.full((BLOCK,), 0, tl.float32)
    for across in range(-reach, reach + 1):
        result += sample(planes + plane * h * w, i, j + across, h, w)
    return result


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
    """The lower triangle of the three vectors' weighted dot products, and then the weight itself."""
    image, index, i, j = locate(h, w)
    images = prediction + 3 * image * h * w, target + image % targets * 3 * h * w
    a, b, e, decoding, compression = _vectors(images[0], images[1], i, j, h, w)
    vectors = (
        _to_lab(a, decoding, compression),
        _to_lab(b, decoding, compression),
        _to_lab(e, decoding, compression),
    )
    share = _share(shares, masks, image, i, j, h, w)
    for row in tl.static_range(3):
        for column in tl.static_range(row + 1):
            plane = 7 * image + row * (row + 1) // 2 + column
            tl.store(out + plane * h * w + index, share * _dot(vectors[row], vectors[column]), i < h)
    tl.store(out + (7 * image + 6) * h * w + index, share, i < h)


@kernel
def _column_sums(out: tl.tensor, planes: tl.tensor, reach: tl.int32, h: tl.int32, w: tl.int32) -> None:
    plane, index, i, j = locate(h, w)
    result = tl.full((BLOCK,), 0, tl.float32)
    for down in range(-reach, reach + 1):
        result += sample(planes + plane * h * w, i + down, j, h, w)
    tl.store(out + plane * h * w + index, result, i < h)


@kernel
def _solve(
    sums: tl.tensor,
    pulls: tl.tensor,
    columns: tl.tensor,
    ridges: tl.tensor,
    reach: tl.int32,
    shares: tl.tensor,
    masks: tl.int32,
    h: tl.int32,
    w: tl.int32,
) -> None:
    """A block's distortion and its gradients to the ridges, and each vector's pull on the error."""
    image, index, i, j = locate(h, w)
    area = _row_sum(columns, 7 * image + 6, reach, i, j, h, w)
    area = tl.where(area == 0, 1.0, area)
    g00 = tl.div_rn(_row_sum(columns, 7 * image, reach, i, j, h, w), area)
    g10 = tl.div_rn(_row_sum(columns, 7 * image + 1, reach, i, j, h, w), area)
    g11 = tl.div_rn(_row_sum(columns, 7 * image + 2, reach, i, j, h, w), area)
    b0 = tl.div_rn(_row_sum(columns, 7 * image + 3, reach, i, j, h, w), area)
    b1 = tl.div_rn(_row_sum(columns, 7 * image + 4, reach, i, j, h, w), area)
    errors = tl.div_rn(_row_sum(columns, 7 * image + 5, reach, i, j, h, w), area)

    energy0, energy1 = g00 + _FLAT_ENERGY, g11 + _FLAT_ENERGY
    pivot0 = g00 + tl.load(ridges) * energy0
    g11, b1 = g11 - g10 / pivot0 * g10, b1 - g10 / pivot0 * b0
    c1 = b1 / (tl.where(g11 < 0, 0.0, g11) + tl.load(ridges + 1) * energy1)
    c0 = (b0 - g10 * c1) / pivot0
    residual = errors - b0 / pivot0 * b0 - c1 * b1

    share, out = _share(shares, masks, image, i, j, h, w), sums + 3 * tl.program_id(0).to(tl.int64)
    tl.store(out, tl.sum(share * tl.where(residual < 0, 0.0, residual)))
    tl.store(out + 1, tl.sum(share * c0 * c0 * energy0))
    tl.store(out + 2, tl.sum(share * c1 * c1 * energy1))
    of_error = 2 * tl.div_rn(share, area)
    tl.store(pulls + 3 * image * h * w + index, -c0 * of_error, i < h)
    tl.store(pulls + (3 * image + 1) * h * w + index, -c1 * of_error, i < h)
    tl.store(pulls + (3 * image + 2) * h * w + index, of_error, i < h)


@kernel
def _add_up(means: tl.tensor, slopes: tl.tensor, sums: tl.tensor, blocks: tl.int32) -> None:
    image, term = (tl.program_id(0) // 3).to(tl.int64), tl.program_id(0) % 3
    value = gpu.total(sums + 3 * image * blocks + term, blocks, 3)
    if term == 0:
        tl.store(means + image, value)
    else:
        tl.store(slopes + 2 * image + term - 1, value)


@kernel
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
    image, index, i, j = locate(h, w)
    pulls = (
        _row_sum(columns, 3 * image, reach, i, j, h, w),
        _row_sum(columns, 3 * image + 1, reach, i, j, h, w),
        _row_sum(columns, 3 * image + 2, reach, i, j, h, w),
    )
    images = prediction + 3 * image * h * w, target + image % targets * 3 * h * w
    a, b, e, decoding, compression = _vectors(images[0], images[1], i, j, h, w)
    change = _dot(pulls, (a[0], b[0], e[0])), _dot(pulls, (a[1], b[1], e[1])), _dot(pulls, (a[2], b[2], e[2]))
    in_lab = _to_lab(change, decoding, compression)
    gradient = _times(decoding, _mix_transposed(_XYZ, _times(compression, _mix_transposed(_LAB, in_lab))))
    share = _share(shares, masks, image, i, j, h, w)
    for channel in tl.static_range(3):
        tl.store(out + (3 * image + channel) * h * w + index, share * gradient[channel], i < h)
