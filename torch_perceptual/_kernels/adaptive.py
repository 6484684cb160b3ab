"""The adaptive distortion through a kernel: the operators that all backends share."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import invariances as built_in
from .._ops.modes import needs_gradient
from ..invariances import HorizontalShift, Intensity, Invariance, VerticalShift
from . import fusion, probing
from .choice import choose, requested, use_reference
from .fusion import Gradients
from .layout import INTENSITY, SHIFT


def _forward_outputs(
    prediction: Tensor,
    target: Tensor,
    shares: Tensor | None,
    ridges: Tensor,
    given: Tensor | None,
    codes: list[int],
    size: int,
    keeps: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean residual, its gradients to the ridges, and its gradient to the prediction."""
    count, new = prediction.shape[0], prediction.new_empty
    return new(count), new(count, len(codes)), new(prediction.shape if keeps else 0)


_forward = fusion.operator(
    "adaptive",
    "forward",
    "Tensor prediction, Tensor target, Tensor? shares, Tensor ridges, Tensor? given, int[] codes, int size, "
    "bool keeps) -> (Tensor, Tensor, Tensor)",
    _forward_outputs,
)


def mean_residual(
    reference: Callable[..., Tensor],
    prediction: Tensor,
    target: Tensor,
    weight: Tensor | None,
    ridges: Tensor,
    *,
    invariances: tuple[Invariance, ...],
    size: int,
    space: Any,
) -> Tensor:
    """`reference` of the other arguments, by the fastest means."""
    inputs = prediction, target, weight, ridges
    if space != "cielab":
        use_reference('the adaptive kernel knows only the space "cielab"')
    elif any(type(i).__module__ != built_in.__name__ or type(i) is built_in.Transform for i in invariances):
        use_reference("the adaptive kernel knows only the built-in invariances")
    elif needs_gradient(target, weight):
        use_reference("the adaptive kernel has no gradient for the target or the mask")
    elif (requested() == "triton" or not target.is_cpu) and [_code(i) for i in invariances] != [
        INTENSITY,
        SHIFT,
    ]:
        use_reference("the adaptive GPU kernel knows only the default invariances")
    elif backend := choose(probe, reference, *inputs):
        return _by_kernel(reference, backend, *inputs, invariances=invariances, size=size)
    return reference(*inputs, invariances=invariances, size=size, space=space)


def _code(invariance: Invariance) -> int:
    if isinstance(invariance, HorizontalShift) and invariance.step is None:
        return SHIFT
    return INTENSITY if isinstance(invariance, Intensity) else 0


def _by_kernel(
    reference: Callable[..., Tensor],
    backend: str,
    *inputs: Any,
    invariances: tuple[Invariance, ...],
    size: int,
) -> Tensor:
    def forward(wanted: list[bool], y: Tensor, x: Tensor, w: Tensor | None, ridges: Tensor) -> Any:
        codes: list[int] = []
        directions: list[Tensor] = []
        for invariance in invariances:
            if _code(invariance):
                codes.append(_code(invariance))
                continue
            for direction in invariance.directions(x):
                codes.append(len(directions))
                directions.append(direction)
        shares = None if w is None else fusion.pixel_shares(w)
        given = torch.stack(directions, 1) if directions else None
        return _forward(backend, y, x, shares, ridges, given, codes, size, wanted[0])

    def backward(wanted: list[bool], upstream: Tensor, *saved: Any) -> Gradients:
        *_, slopes, gradient = saved
        of_y = gradient * upstream.view(-1, 1, 1, 1) if wanted[0] else None
        return of_y, None, None, (slopes * upstream[:, None]).sum(0) if wanted[3] else None

    plain = partial(reference, invariances=invariances, size=size, space="cielab")
    return fusion.fused_on_batch(plain, forward, backward, *inputs)


def probe(reference: Callable[..., Tensor], backend: str, device: torch.device) -> None:
    prediction, target, mask = probing.images()
    for second, weight in (
        (HorizontalShift(), None),
        (VerticalShift() if backend == "numba" else HorizontalShift(), mask),
    ):
        options: dict[str, Any] = {"invariances": (Intensity(), second), "size": 11}
        probing.check_distance(
            partial(reference, space="cielab", **options),
            partial(_by_kernel, reference, backend, **options),
            device,
            *((prediction, True), (target, False), (weight, False)),
            (probing.numbers([0.25, 0.02]), True),
        )
