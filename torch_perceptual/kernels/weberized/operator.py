"""The curve of `Weberized` through a CPU kernel."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import fusion, probing
from ..choice import choose, wanted_backend
from ..fusion import Gradients

_forward = fusion.operator(
    "weberized",
    "forward",
    "Tensor light, float middle_grey, float exponent, bool keeps) -> (Tensor, Tensor)",
    lambda light, *options: (
        light.new_empty(light.shape),
        light.new_empty(light.shape if options[-1] else 0),
    ),
)


def weber_curve(
    reference: Callable[..., Tensor], light: Tensor, middle_grey: float, exponent: float
) -> Tensor:
    """Return `reference` of the other arguments, by the fastest means."""
    if wanted_backend(light.device) == "numba" and choose(probe, reference, light):
        return _by_kernel(reference, light, middle_grey=middle_grey, exponent=exponent)
    return reference(light, middle_grey, exponent)


def _by_kernel(
    reference: Callable[..., Tensor], light: Tensor, middle_grey: float, exponent: float
) -> Tensor:
    def forward(wanted: list[bool], light: Tensor) -> Any:
        return _forward("numba", light, middle_grey, exponent, wanted[0])

    def backward(_: list[bool], upstream: Tensor, light: Tensor, slopes: Tensor) -> Gradients:
        return (upstream * slopes,)

    return fusion.fused(
        partial(reference, middle_grey=middle_grey, exponent=exponent), forward, backward, light
    )


def probe(reference: Callable[..., Tensor], _: str, device: torch.device) -> None:
    for exponent in (1.0, 0.5):
        curve: dict[str, Any] = {"middle_grey": 0.1, "exponent": exponent}
        functions = partial(reference, **curve), partial(_by_kernel, reference, **curve)
        probing.check_agreement(*functions, device, (probing.images()[0], True))
