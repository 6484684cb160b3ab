"""The Laplacian pyramid and its adjoint on a GPU. The levels of a plane lie one after another.

With R for reduce and E for expand, a band is `f - E R f`. The gradient of level k is `s g - Rᵀ u`,
where `u = s Eᵀ g - gradient of level k + 1`.
"""

import triton
import triton.language as tl

from .._ops import colour, pyramid
from .gpu import BLOCK, kernel, locate, sample

COLORS = {"channels": 0, "luma": 1, "ycbcr": 2}
_FAR, _NEAR, _CENTRE = (tl.constexpr(tap) for tap in pyramid.TAPS[:3])
_YCBCR = tl.constexpr(colour.YCBCR)


@triton.jit
def _weight(coarse: tl.tensor, fine: tl.tensor, size: tl.tensor, of_expand: tl.constexpr) -> tl.tensor:
    """An entry of E or R along an axis of `size` fine samples, with what the borders fold onto it."""
    direct = fine - 2 * coarse
    if of_expand:
        distances = (
            direct,
            tl.where(coarse == 0, direct + 2, 3),
            tl.where(coarse == (size - 1) // 2, direct - 2, 3),
        )
    else:
        distances = direct, fine + 1 + 2 * coarse, 2 * size - 1 - fine - 2 * coarse
    weight = tl.full((BLOCK,), 0, tl.float32)
    for k in tl.static_range(3):
        far = tl.abs(distances[k])
        weight += tl.where(far == 0, _CENTRE, tl.where(far == 1, _NEAR, tl.where(far == 2, _FAR, 0.0)))
    return 2 * weight if of_expand else tl.where(size == 1, 1.0, weight)


@triton.jit
def _mixing(plane: tl.tensor) -> tl.tuple:
    """Whether a plane is mixed, as 0, 1 and 2 are to Y, Cb and Cr. Then its weights of R, G, B and 1."""
    return (
        plane >= 0,
        tl.where(plane == 0, _YCBCR[0][0], tl.where(plane == 1, _YCBCR[1][0], _YCBCR[2][0])),
        tl.where(plane == 0, _YCBCR[0][1], tl.where(plane == 1, _YCBCR[1][1], _YCBCR[2][1])),
        tl.where(plane == 0, _YCBCR[0][2], tl.where(plane == 1, _YCBCR[1][2], _YCBCR[2][2])),
        tl.where(plane == 0, 0.0, 0.5),
    )


@triton.jit
def _read(
    source: tl.tensor, mixing: tl.tuple, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor
) -> tl.tensor:
    """As `sample`, of a plane that may have to be mixed from RGB."""
    at, is_inside = source + (i * w + j), (i >= 0) & (i < h) & (j >= 0) & (j < w)
    values = tl.load(at, is_inside, other=0.0)
    if mixing[0]:
        green, blue = tl.load(at + h * w, is_inside, other=0.0), tl.load(at + 2 * h * w, is_inside, other=0.0)
        values = tl.where(
            is_inside, mixing[1] * values + mixing[2] * green + mixing[3] * blue + mixing[4], 0.0
        )
    return values


@triton.jit
def _down(
    fine: tl.tensor,
    mixed: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
    of_expand: tl.constexpr,
) -> tl.tensor:
    """R or Eᵀ at coarse samples."""
    mixing, result = _mixing(mixed), tl.full((BLOCK,), 0, tl.float32)
    columns = [_weight(j, 2 * j + across, w, of_expand) for across in (-2, -1, 0, 1, 2)]
    for down in range(-2, 3):
        row = tl.full((BLOCK,), 0, tl.float32)
        for k in tl.static_range(5):
            row += columns[k] * _read(fine, mixing, 2 * i + down, 2 * j + k - 2, h, w)
        result += _weight(i, 2 * i + down, h, of_expand) * row
    return result


@triton.jit
def _up(
    coarse: tl.tensor, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor, of_expand: tl.constexpr
) -> tl.tensor:
    """E or Rᵀ at fine samples."""
    result = tl.full((BLOCK,), 0, tl.float32)
    columns = [_weight(j // 2 + across, j, w, of_expand) for across in (-1, 0, 1)]
    for down in range(-1, 2):
        row = tl.full((BLOCK,), 0, tl.float32)
        for k in tl.static_range(3):
            row += columns[k] * sample(coarse, i // 2 + down, j // 2 + k - 1, (h + 1) // 2, (w + 1) // 2)
        result += _weight(i // 2 + down, i, h, of_expand) * row
    return result


@triton.jit
def locate_in_levels(height: tl.tensor, width: tl.tensor, levels: tl.tensor, count: tl.tensor) -> tl.tuple:
    """As `locate`, for `count` blocks a plane over all levels. Also gives the level, its size and start."""
    block = tl.program_id(0) % count
    level, start = levels * 0, levels * 0
    for _ in range(1, levels):
        own = tl.cdiv(height * width, BLOCK)
        if block >= own:
            block, level, start = block - own, level + 1, start + height * width
            height, width = (height + 1) // 2, (width + 1) // 2
    index = block * BLOCK + tl.arange(0, BLOCK)
    plane = (tl.program_id(0) // count).to(tl.int64)
    return plane, index, index // width, index % width, level, height, width, start


@triton.jit
def _source(
    prediction: tl.tensor,
    target: tl.tensor,
    plane: tl.tensor,
    count: tl.tensor,
    targets: tl.tensor,
    planes: tl.tensor,
    color: tl.tensor,
    pixels: tl.tensor,
) -> tl.tuple:
    """A plane's finest level, and its number for `_mixing`. Targets come after the predictions."""
    image, own = plane // planes, plane % planes
    within = tl.where(color > 0, 0, own)
    channels = tl.where(color > 0, 3, planes)
    if image < count:
        source = prediction + (image * channels + within) * pixels
    else:
        source = target + ((image - count) % targets * channels + within) * pixels
    return source, tl.where(color > 0, own, -1).to(tl.int32)


@kernel
def reduce(
    out: tl.tensor,
    prediction: tl.tensor,
    target: tl.tensor,
    count: tl.int32,
    targets: tl.int32,
    planes: tl.int32,
    color: tl.int32,
    height: tl.int32,
    width: tl.int32,
    start: tl.int32,
    samples: tl.int32,
) -> None:
    """Add to the Gaussian pyramids in `out` the level after the one at `start`."""
    plane, index, i, j = locate((height + 1) // 2, (width + 1) // 2)
    source, mixed = _source(prediction, target, plane, count, targets, planes, color, height * width)
    if start > 0:
        source, mixed = out + plane * samples + start, mixed * 0 - 1
    values = _down(source, mixed, i, j, height, width, False)
    tl.store(out + plane * samples + start + height * width + index, values, i < (height + 1) // 2)


@kernel
def bands(
    out: tl.tensor,
    prediction: tl.tensor,
    target: tl.tensor,
    count: tl.int32,
    targets: tl.int32,
    planes: tl.int32,
    color: tl.int32,
    gaussian: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
    blocks: tl.int32,
) -> None:
    plane, index, i, j, level, h, w, start = locate_in_levels(height, width, levels, blocks)
    source, mixed = _source(prediction, target, plane, count, targets, planes, color, height * width)
    if level > 0:
        source, mixed = gaussian + plane * samples + start, mixed * 0 - 1
    values = _read(source, _mixing(mixed), i, j, h, w)
    if level < levels - 1:
        values -= _up(gaussian + plane * samples + start + h * w, i, j, h, w, True)
    tl.store(out + plane * samples + start + index, values, i < h)


@triton.jit
def _gradient(
    kept: tl.tensor,
    differences: tl.tensor,
    scale: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
    is_residual: tl.tensor,
) -> tl.tensor:
    """Of one level. Both pointers are at its start; its `u` lies where the next level does."""
    values = scale * sample(kept, i, j, h, w)
    if not is_residual:
        values -= _up(differences + h * w, i, j, h, w, False)
    return values


@kernel
def adjoint_step(
    differences: tl.tensor,
    kept: tl.tensor,
    upstream: tl.tensor,
    planes: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
    level: tl.int32,
    height: tl.int32,
    width: tl.int32,
    start: tl.int32,
) -> None:
    """`u` of a level, from that of the next."""
    h, w = (height + 1) // 2, (width + 1) // 2
    plane, index, i, j = locate(h, w)
    scales = upstream + (plane // planes * levels + level) * planes + plane % planes
    coarse = plane * samples + start + height * width
    own = tl.load(scales) * _down(kept + plane * samples + start, level * 0 - 1, i, j, height, width, True)
    coarser = _gradient(
        kept + coarse, differences + coarse, tl.load(scales + planes), i, j, h, w, level + 2 == levels
    )
    tl.store(differences + coarse + index, own - coarser, i < h)


@kernel
def adjoint_end(
    out: tl.tensor,
    differences: tl.tensor,
    kept: tl.tensor,
    upstream: tl.tensor,
    planes: tl.int32,
    levels: tl.int32,
    samples: tl.int32,
    color: tl.int32,
    height: tl.int32,
    width: tl.int32,
) -> None:
    """The gradient to the image. One program takes all the planes that were mixed from its channels."""
    unit, index, i, j = locate(height, width)
    together, pixels = tl.where(color > 0, planes, 1), height * width
    red, green, blue = (
        tl.full((BLOCK,), 0, tl.float32),
        tl.full((BLOCK,), 0, tl.float32),
        tl.full((BLOCK,), 0, tl.float32),
    )
    for own in range(together):
        plane = unit * together + own
        scale = tl.load(upstream + plane // planes * levels * planes + plane % planes)
        values = _gradient(
            kept + plane * samples, differences + plane * samples, scale, i, j, height, width, levels == 1
        )
        mixing = _mixing(own)
        red += tl.where(color > 0, mixing[1], 1.0) * values
        green += mixing[2] * values
        blue += mixing[3] * values
    if color > 0:
        tl.store(out + 3 * unit * pixels + index, red, i < height)
        tl.store(out + (3 * unit + 1) * pixels + index, green, i < height)
        tl.store(out + (3 * unit + 2) * pixels + index, blue, i < height)
    else:
        tl.store(out + unit * pixels + index, red, i < height)
