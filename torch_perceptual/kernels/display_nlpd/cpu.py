"""DisplayNLPD's response and its slopes on a CPU. It must equal `response` in `losses/display_nlpd.py`.

Each plane is one flat array, which is read in runs that fit into the cache. One slope is kept for each
channel of each pixel.
"""

from functools import partial

import numpy as np
from torch import Tensor

from ...ops.colour import LUMINANCE
from ...ops.transfer import DARKEST, RESPONSE, SRGB_KNEE, SRGB_SLOPE
from ..numba_tools import threads
from ..numba_tools.compiling import Array, array, jit, kernel
from ..numba_tools.elementary import exp2, f32, log2

_POWER, _SRGB = 0, 1
_RUN, _TASK = 1024, 2**15  # pixels


def forward(
    outputs: tuple[Tensor, Tensor],
    image: Tensor,
    curve: str,
    power: float,
    black: float,
    peak: float,
    keeps: bool,
) -> None:
    count, channels, pixels = *image.shape[:2], image.shape[2:].numel()
    display = (f32(0), f32(1)) if curve == "linear" else (f32(black), f32(peak - black))
    work = partial(
        _respond,
        *(array(tensor, count, -1, pixels) for tensor in (image, *outputs)),
        np.array(LUMINANCE if channels == 3 else [1], f32),
        ("power", "srgb", "linear").index(curve),
        f32(power),
        display,
    )
    tasks = [
        (*images, start)
        for images in threads.groups(count, pixels, _TASK)
        for start in range(0, pixels, _TASK)
    ]
    threads.run(work, tasks, lambda: (np.empty((5, _RUN), f32),))


@kernel
def _respond(
    images: Array,
    responses: Array,
    slopes: Array,
    shares: Array,
    curve: int,
    power: f32,
    display: tuple[f32, f32],
    scratch: Array,
    first_image: int,
    last_image: int,
    first: int,
) -> None:
    (black, span), last, luminance, light = (
        display,
        min(first + _TASK, images.shape[2]),
        scratch[3],
        scratch[4],
    )
    for n in range(first_image, last_image):
        for start in range(first, last, _RUN):
            length, out = min(_RUN, last - start), responses[n, 0, start:]
            for c in range(len(shares)):
                _decode(curve, power, images[n, c, start:], light, scratch[c], length)
                share = span * shares[c]
                for j in range(length):
                    luminance[j] = (luminance[j] if c else black) + share * light[j]
            for j in range(length):
                light[j] = log2(f32(DARKEST) if luminance[j] < f32(DARKEST) else luminance[j])
            for j in range(length):
                above = f32(DARKEST) if luminance[j] < f32(DARKEST) else luminance[j]
                response = exp2(f32(RESPONSE) * light[j])
                slope = f32(RESPONSE) * response / above
                out[j], light[j] = response + slope * (luminance[j] - above), slope
            for c in range(slopes.shape[1]):
                share, own, out = span * shares[c], scratch[c], slopes[n, c, start:]
                for j in range(length):
                    out[j] = share * own[j] * light[j]


@jit
def _decode(curve: int, power: f32, values: Array, light: Array, slopes: Array, length: int) -> None:
    if curve == _POWER:
        for j in range(length):  # two short chains of operations overlap better than one long one
            slopes[j] = log2(f32(1e-15) if abs(values[j]) < f32(1e-15) else abs(values[j]))
        for j in range(length):
            is_tiny, ratio = abs(values[j]) < f32(1e-15), exp2((power - f32(1)) * slopes[j])
            light[j], slopes[j] = values[j] * ratio, ratio if is_tiny else power * ratio
    elif curve == _SRGB:
        for j in range(length):
            is_curved = values[j] > f32(SRGB_KNEE)
            base = ((values[j] if is_curved else f32(1)) + f32(0.055)) * f32(1 / 1.055)
            ratio = exp2(f32(1.4) * log2(base))
            light[j] = ratio * base if is_curved else values[j] * f32(SRGB_SLOPE)
            slopes[j] = ratio * f32(2.4 / 1.055) if is_curved else f32(SRGB_SLOPE)
    else:
        for j in range(length):
            light[j], slopes[j] = values[j], 1
