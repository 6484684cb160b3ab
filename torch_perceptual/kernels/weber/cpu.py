"""The Weber distance and its gradients on a CPU. It must equal `mean_errors` in `losses/weber.py`.

Each plane is one flat array, which is read in runs that fit into the cache. The gradient to the prediction is
kept in the same layout.
"""

from functools import partial

import numpy as np
from torch import Tensor

from ..numba_tools import threads
from ..numba_tools.compiling import Array, add_up, array, jit, jit_sum, kernel
from ..numba_tools.elementary import exp, exp_remainder, f32, log

_RUN, _TASK = 1024, 2**15  # pixels


def forward(
    outputs: tuple[Tensor, Tensor, Tensor],
    prediction: Tensor,
    target: Tensor,
    shares: Tensor | None,
    exponents: Tensor,
    offset: float,
    floor: float,
    p: int,
    keeps: bool,
) -> None:
    count, channels, pixels = *prediction.shape[:2], prediction.shape[2:].numel()
    # Each part has sums of its own, so that the order of the threads cannot change a bit.
    sums = np.zeros((-(-pixels // _TASK), count, channels, 2))
    work = partial(
        _measure,
        *(array(image, -1, channels, pixels) for image in (prediction, target, outputs[2])),
        array(shares, -1, pixels),
        array(exponents, -1),
        (f32(offset), f32(floor)),
        p,
        sums,
    )
    tasks = [(*images, part) for images in threads.groups(count, pixels, _TASK) for part in range(len(sums))]
    threads.run(work, tasks, lambda: (np.full((5, _RUN), 1 / pixels, f32),))
    add_up(sums, *outputs[:2])


@kernel
def _measure(
    predictions: Array,
    targets: Array,
    gradient: Array,
    shares: Array,
    exponents: Array,
    law: tuple[f32, f32],
    p: int,
    sums: Array,
    scratch: Array,
    first_image: int,
    last_image: int,
    part: int,
) -> None:
    last = min((part + 1) * _TASK, targets.shape[2])
    for n in range(first_image, last_image):
        for c in range(targets.shape[1]):
            for start in range(part * _TASK, last, _RUN):
                y, x, length = (
                    predictions[n, c, start:],
                    targets[n % len(targets), c, start:],
                    min(_RUN, last - start),
                )
                _differences(
                    y, x, exponents[c % len(exponents)], law, scratch[0], scratch[1], scratch[2], length
                )
                share = shares[n % len(shares), start:] if len(shares) else scratch[3]
                out = gradient[n, c, start:] if len(gradient) else scratch[4]
                _pool(scratch[0], scratch[1], scratch[2], share, p, out, sums[part, n, c], length)


@jit
def _differences(
    y: Array,
    x: Array,
    exponent: f32,
    law: tuple[f32, f32],
    out: Array,
    of_y: Array,
    of_exponent: Array,
    length: int,
) -> None:
    """Compute `P(y) - P(x)` and its two derivatives, by series where `(1 - exponent) log(y / x)` is small."""
    (offset, floor), power = law, f32(1) - exponent
    knee, log_floor = floor - offset, log(floor)
    tangent = exp(-exponent * log_floor)
    for j in range(length):
        y_above, x_above = knee if y[j] < knee else y[j], knee if x[j] < knee else x[j]
        below = tangent * ((y[j] - y_above) - (x[j] - x_above))
        ratio, level = log((y_above + offset) / (x_above + offset)), log(x_above + offset)
        t, scale = power * ratio, exp(power * level)
        is_near, grown = abs(t) < f32(0.5), exp(t)
        remainder = exp_remainder(t) if is_near else (grown - f32(1) - t) / (t * t)
        above = scale * ratio * (f32(1) + t * remainder)
        out[j], of_y[j] = above + below, scale * grown / (y_above + offset)
        of_exponent[j] = (
            -level * above - scale * ratio * ratio * (f32(1) + (t - f32(1)) * remainder) - log_floor * below
        )


@jit_sum
def _pool(
    differences: Array,
    of_y: Array,
    of_exponent: Array,
    share: Array,
    p: int,
    gradient: Array,
    sums: Array,
    length: int,
) -> None:
    value = slope = f32(0)
    for j in range(length):
        d = differences[j]
        pull = share[j] * (d + d if p == 2 else f32(d > 0) - f32(d < 0))
        value += pull * d
        slope += pull * of_exponent[j]
        gradient[j] = pull * of_y[j]
    sums[0] += value / p
    sums[1] += slope
