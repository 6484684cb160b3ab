"""The interpolation of `Aligned` on a GPU. It must equal `warp` in `ops/alignment.py`."""

import torch
import triton.language as tl
from torch import Tensor

from ...limits import MAX_SHIFT
from ...ops.alignment import REACH
from ..triton_tools import kernel, launch, locate, offset, on_device, put, sample, tiles

_REACH, _LARGEST, _EPS = map(tl.constexpr, (REACH, float(MAX_SHIFT), torch.finfo(torch.float32).eps))


def forward(outputs: tuple[Tensor, Tensor], image: Tensor, shift: Tensor) -> None:
    (moved, inside), across, (count, channels, height, width) = outputs, torch.empty_like(image), image.shape
    with on_device(image):
        for out, source, is_down in ((across, image, 0), (moved, across, 1)):
            launch(
                _move,
                count * channels * tiles(height, width),
                out,
                inside,
                source,
                shift,
                is_down,
                channels,
                height,
                width,
            )


@kernel
def _move(
    out: tl.tensor,
    inside: tl.tensor,
    source: tl.tensor,
    shifts: tl.tensor,
    is_down: tl.int32,
    channels: tl.int32,
    h: tl.int32,
    w: tl.int32,
) -> None:
    plane, i, j = locate(h, w)
    shifts, source = shifts + offset(2 * (plane // channels), h * w), source + offset(plane, h * w)
    shift = sample(shifts + is_down * h * w, i, j, h, w)
    # The conversion cuts towards 0, and the bounds keep a NaN from becoming a wild address.
    whole = tl.minimum(tl.maximum(shift, -_LARGEST), _LARGEST).to(tl.int32)
    whole -= (whole.to(tl.float32) > shift).to(tl.int32)
    fraction = shift - whole.to(tl.float32)
    fraction = tl.where(
        fraction < _EPS * _EPS, _EPS * _EPS, tl.where(fraction > 1 - _EPS, 1 - _EPS, fraction)
    )
    total, norm = tl.zeros_like(shift), tl.zeros_like(shift)
    for tap in tl.static_range(1 - _REACH, 1 + _REACH):
        distance = fraction - tap
        weight = (distance - _REACH * _REACH / distance) * (fraction if tap % 2 else -fraction)
        row = tl.minimum(tl.maximum(i + is_down * (whole + tap), 0), h - 1)
        column = tl.minimum(tl.maximum(j + (1 - is_down) * (whole + tap), 0), w - 1)
        total, norm = tl.fma(weight, tl.load(source + (row * w + column)), total), norm + weight
    put(
        out + offset(plane, h * w), tl.where(shift == 0, sample(source, i, j, h, w), total / norm), i, j, h, w
    )
    if (is_down != 0) & (plane % channels == 0):
        is_in_row = tl.abs(j.to(tl.float32) + sample(shifts, i, j, h, w) - (w - 1) * 0.5) <= w * 0.5
        is_in_column = tl.abs(i.to(tl.float32) + shift - (h - 1) * 0.5) <= h * 0.5
        put(
            inside + offset(plane // channels, h * w),
            tl.where(is_in_row & is_in_column, 1.0, 0.0),
            i,
            j,
            h,
            w,
        )
