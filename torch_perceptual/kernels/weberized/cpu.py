"""The curve of `Weberized` and its slope on a CPU. It must equal `weber_curve` in `_ops/transfer.py`.

Each plane is one flat array, and the slopes have the same layout.
"""

from functools import partial

from torch import Tensor

from ...ops.transfer import weber_constants
from ..numba_tools import threads
from ..numba_tools.compiling import Array, array, jit, kernel
from ..numba_tools.elementary import exp, exp_remainder, f32, log

_TASK = 2**16  # pixels


def forward(
    outputs: tuple[Tensor, Tensor], light: Tensor, middle_grey: float, exponent: float, keeps: bool
) -> None:
    pixels, (gain, scale) = light.shape[-2:].numel(), weber_constants(middle_grey, exponent)
    planes = [array(each, -1, pixels) for each in (light, *outputs)]
    tasks = [
        (*group, at)
        for group in threads.groups(len(planes[0]), pixels, _TASK)
        for at in range(0, pixels, _TASK)
    ]
    threads.run(partial(_apply, *planes, (f32(gain), f32(scale), f32(1 - exponent))), tasks, tuple)


@kernel
def _apply(
    light: Array, values: Array, slopes: Array, curve: tuple[f32, ...], first: int, last: int, at: int
) -> None:
    for n in range(first, last):
        source, out = light[n, at : at + _TASK], values[n, at:]
        _values(source, curve, out)
        if len(slopes):
            _slopes(source, out, curve, slopes[n, at:])


@jit
def _values(light: Array, curve: tuple[f32, ...], out: Array) -> None:
    gain, scale, power = curve[0], curve[1], curve[2]
    for j in range(len(light)):
        relative = gain * light[j]
        out[j] = relative if relative < 0 else log(f32(1) + relative)
    for j in range(len(light) if power else 0):
        t = power * out[j]  # near a power of 0, `exp(t) - 1` would lose its digits
        curved = out[j] * (f32(1) + t * exp_remainder(t)) if t < f32(0.5) else (exp(t) - f32(1)) / power
        out[j] = out[j] if t < 0 else curved
    for j in range(len(light)):
        out[j] *= scale


@jit
def _slopes(light: Array, values: Array, curve: tuple[f32, ...], out: Array) -> None:
    gain, scale, power = curve[0], curve[1], curve[2]
    for j in range(len(light)):
        out[j] = (
            gain * scale if light[j] < 0 else gain * (scale + power * values[j]) / (f32(1) + gain * light[j])
        )
