"""The Weber distance through a CPU kernel."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...ops.modes import needs_gradient
from .. import fusion, probing
from ..choice import choose, use_reference, wanted_backend
from ..fusion import Gradients


def _forward_outputs(prediction: Tensor, *options: Any) -> tuple[Tensor, ...]:
    """Allocate each channel's mean error, its slope to the exponent, and its gradient to the prediction."""
    new = prediction.new_empty
    return new(prediction.shape[:2]), new(prediction.shape[:2]), new(prediction.shape if options[-1] else 0)


_forward = fusion.operator(
    "weber",
    "forward",
    "Tensor prediction, Tensor target, Tensor? shares, Tensor exponents, float offset, float floor, int p, "
    "bool keeps) -> (Tensor, Tensor, Tensor)",
    _forward_outputs,
)


def mean_errors(reference: Callable[..., Tensor], *inputs: Any, exponents: Tensor, **law: Any) -> Tensor:
    """Return `reference(y, x, mask, exponent)` by the fastest means. The kernel reads `exponents`."""
    y, x, mask, _ = inputs
    if wanted_backend(x.device) == "triton" or needs_gradient(x, mask):
        use_reference("the Weber kernel is for a CPU, and has no gradient for the target or the mask")
    elif choose(probe, reference, y, x, mask, exponents):
        return _by_kernel(reference, y, x, mask, exponents, **law)
    return reference(*inputs, **law)


def _by_kernel(reference: Callable[..., Tensor], *inputs: Any, offset: float, floor: float, p: int) -> Tensor:
    def forward(wanted: list[bool], y: Tensor, x: Tensor, mask: Tensor | None, exponents: Tensor) -> Any:
        return _forward("numba", y, x, fusion.pixel_shares(mask), exponents, offset, floor, p, wanted[0])

    def backward(wanted: list[bool], upstream: Tensor, *saved: Any) -> Gradients:
        *_, exponents, slopes, gradient = saved
        of_y = gradient * upstream[..., None, None] if wanted[0] else None
        return of_y, None, None, (slopes * upstream).sum_to_size(exponents.shape)

    return fusion.fused_on_batch(
        partial(reference, offset=offset, floor=floor, p=p), forward, backward, *inputs
    )


def probe(reference: Callable[..., Tensor], _: str, device: torch.device) -> None:
    prediction, target, mask = probing.images()
    law: dict[str, Any] = {"offset": 0.05, "floor": 0.05, "p": 2}
    inputs = (prediction, True), (target, False), (mask, False), (probing.numbers([1, 0.5, 2]), True)
    probing.check_distance(partial(reference, **law), partial(_by_kernel, reference, **law), device, *inputs)
