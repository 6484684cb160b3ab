"""The costly steps of `Aligned` on a CPU. They must equal those of `ops/alignment.py`.

A smooth shift has few whole parts in a row. For each of them, the taps of all its pixels are plain rows.
"""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ...limits import MAX_SHIFT
from ...ops.alignment import REACH
from ..nlpd import cpu_pyramid
from ..nlpd.cpu_pyramid import ADJOINT, ANALYSIS, Level, Rows
from ..numba_tools import lanes, threads
from ..numba_tools.compiling import inlined, jit, kernel
from ..numba_tools.lanes import chunks, where
from ..numba_tools.spans import Floats, empty, floats, span

_ROWS, _MARGIN, _EPS = 64, MAX_SHIFT + REACH + 1, float(np.finfo(np.float32).eps)

_LANES = np.arange(lanes.WIDTH, dtype=np.float32)

Range = tuple[int, int]


def forward(outputs: tuple[Tensor, Tensor], image: Tensor, shift: Tensor) -> None:
    (count, channels, height, width), (moved, inside) = (
        image.shape,
        (floats(each.numpy()) for each in outputs),
    )
    across, shifts = empty(image.numel()), floats(shift.numpy())
    groups = threads.groups(count, height * width, 2**15)
    tasks = [
        (images, (top, min(top + _ROWS, height))) for images in groups for top in range(0, height, _ROWS)
    ]
    for source, out, is_down in ((floats(image.numpy()), across, False), (across, moved, True)):
        work = partial(_move, source, shifts, out, inside, (channels, height, width), is_down)
        threads.run(work, tasks, lambda: (empty(channels * (width + 2 * _MARGIN)),))


@kernel
def _move(
    source: Floats,
    shifts: Floats,
    out: Floats,
    inside: Floats,
    shape: tuple[int, int, int],
    is_down: bool,
    padded: Floats,
    images: Range,
    rows: Range,
) -> None:
    channels, height, width = shape
    pixels, stride, size = height * width, width + 2 * _MARGIN, height if is_down else width
    for n in range(images[0], images[1]):
        for i in range(rows[0], rows[1]):
            at, shift, valid = (
                n * channels * pixels + i * width,
                shifts + ((2 * n + is_down) * pixels + i * width),
                inside + (n * pixels + i * width),
            )
            first, last = _whole_parts(shift, width)
            place = lanes.load(span(_LANES), 0) * (1 - is_down) + i * is_down
            for k in chunks(width):
                is_within = abs(place + shift[k] - (size - 1) / 2) <= size / 2
                valid[k] = where(is_within, valid[k] if is_down else lanes.zeros() + 1, 0)
                place += lanes.WIDTH * (1 - is_down)
            for c in range(channels):
                row, copy = source + (at + c * pixels), padded + (c * stride + _MARGIN)
                for k in chunks(width):
                    (out + (at + c * pixels))[k], copy[k] = np.nan, row[k]  # a shift that is NaN leaves it so
                for j in range(0 if is_down else max(-first, last) + REACH + 1):
                    copy[-j], copy[width - 1 + j] = row[0], row[width - 1]
            taps = (
                (source + at, pixels, width, (-i, height - 1 - i))
                if is_down
                else (padded + _MARGIN, stride, 1, (-_MARGIN, _MARGIN))
            )
            for whole in range(first, last + 1):
                _interpolate(taps, shift, whole, out + at, shape)


@jit
def _whole_parts(shift: Floats, width: int) -> Range:
    """Return a range that holds those of a row's shifts, apart from any NaN."""
    least, most = np.float32(MAX_SHIFT), np.float32(-MAX_SHIFT)
    for j in range(width):
        least, most = shift[j] if shift[j] < least else least, shift[j] if shift[j] > most else most
    first, last = max(int(np.floor(least)), -MAX_SHIFT), min(int(np.floor(most)), MAX_SHIFT)
    return first, last


@inlined
def _weight(fraction: Any, tap: int) -> Any:
    distance = fraction - tap
    return (distance - REACH * REACH / distance) * fraction * (2 * (tap & 1) - 1)


@jit
def _interpolate(taps: Any, shift: Floats, whole: int, out: Floats, shape: tuple[int, int, int]) -> None:
    """Write the pixels whose shift has this whole part. `taps` has a row, its steps to the next channel and
    to the next tap, and the first and last tap that lie in the image."""
    (row, channel_step, step, (first, last)), (channels, height, width) = taps, shape
    for j in chunks(width):
        fraction = shift[j] - whole
        own = where(shift[j] >= whole, where(shift[j] < whole + 1, 1, 0), 0)
        if lanes.total(own) == 0:
            continue
        f = where(fraction > _EPS * _EPS, where(fraction < 1 - _EPS, fraction, 1 - _EPS), _EPS * _EPS)
        weights = (
            _weight(f, -3),
            _weight(f, -2),
            _weight(f, -1),
            _weight(f, 0),
            _weight(f, 1),
            _weight(f, 2),
            _weight(f, 3),
            _weight(f, 4),
        )
        for c in range(channels):
            total, norm, tap = lanes.zeros(), lanes.zeros(), whole + 1 - REACH
            for weight in weights:
                total += weight * (row + (c * channel_step + min(max(tap, first), last) * step))[j]
                norm, tap = norm + weight, tap + 1
            result = out + c * height * width
            result[j] = where(
                own > 0, where(shift[j] == 0, (row + c * channel_step)[j], total / norm), result[j]
            )


def level(outputs: tuple[Tensor, Tensor], planes: Tensor, coarse: Tensor | None) -> None:
    (height, width), fine, low = planes.shape[-2:], outputs[0], outputs[1] if coarse is None else coarse
    arrays = (floats(each.numpy()) for each in (planes, low, fine))
    work = partial(_split, ANALYSIS if coarse is None else ADJOINT, *arrays, (height, width))
    tasks = [(group,) for group in threads.groups(planes.shape[:-2].numel(), height * width, 2**17)]
    threads.run(work, tasks, lambda: (empty(cpu_pyramid.scratch_size(width, _ROWS)),))


@kernel
def _split(
    direction: int, planes: Floats, coarse: Floats, out: Floats, size: Range, scratch: Floats, own: Range
) -> None:
    (height, width), coarse_pixels = size, ((size[0] + 1) >> 1) * ((size[1] + 1) >> 1)
    for n in range(own[0], own[1]):
        for top in range(0, height, _ROWS):
            at, bottom = n * height * width, min(top + _ROWS, height)
            rows = Rows(
                planes + at,
                coarse + n * coarse_pixels,
                out + (at + top * width),
                width,
                top,
                bottom,
                (top, bottom),
                np.float32(1),
                np.bool_(False),  # type: ignore[arg-type]
            )
            cpu_pyramid.level_rows(direction, Level(height, width, np.int64(0)), rows, scratch)
