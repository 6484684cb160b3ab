"""Learned weights and their slopes on a GPU. It must equal the two functions of `_ops/learned.py`.

Starting values, offsets and results are flat arrays of one length.
"""

import triton.language as tl
from torch import Tensor

from ...ops.learned import LARGEST_OFFSET
from ..triton_tools import LANES, kernel, launch, on_device

_LARGEST = tl.constexpr(LARGEST_OFFSET)


def forward(outputs: tuple[Tensor, Tensor], start: Tensor, offset: Tensor, is_positive: bool) -> None:
    with on_device(start):
        launch(
            _move, -(-start.numel() // LANES.value), *outputs, start, offset, int(is_positive), start.numel()
        )


@kernel
def _move(
    values: tl.tensor,
    slopes: tl.tensor,
    starts: tl.tensor,
    offsets: tl.tensor,
    is_positive: tl.int32,
    count: tl.int32,
) -> None:
    index = tl.program_id(0) * LANES + tl.arange(0, LANES)
    start, offset = (
        tl.load(starts + index, index < count, other=0.0),
        tl.load(offsets + index, index < count, other=0.0),
    )
    if is_positive != 0:
        size = tl.where(tl.abs(offset) > _LARGEST, _LARGEST, tl.abs(offset))
        root = tl.sqrt_rn(1 + size * size)  # exp(asinh(x)) is x + √(1 + x²)
        value = tl.where(offset < 0, tl.div_rn(start, root + size), start * (root + size))
        slope = value / root
    else:
        size = tl.abs((start + offset) % (2 * _LARGEST))
        size = tl.where(size > 2 * _LARGEST, 0.0, size)  # the remainder of a huge number is not exact
        value = tl.where(size <= _LARGEST, size, -size + 2 * _LARGEST)
        slope = tl.where((start + offset >= 0) == (size <= _LARGEST), 1.0, -1.0)
    tl.store(values + index, value, index < count)
    tl.store(slopes + index, slope, index < count)
