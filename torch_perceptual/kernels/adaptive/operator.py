"""The adaptive distortion through a kernel: the operators that all backends share."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import invariances as built_in
from ...invariances import HorizontalShift, Intensity, Invariance, VerticalShift
from ...ops.modes import needs_gradient
from .. import fusion, probing
from ..choice import choose, requested, use_reference
from ..fusion import Gradients
from .layout import INTENSITY, SHIFT, Comparison


def _forward_outputs(call: Comparison) -> tuple[Tensor, Tensor, Tensor]:
    """Allocate the mean residual times `scale`, and its gradients to the ridges and the prediction."""
    shape, new = call.prediction.shape, call.prediction.new_empty
    return new(shape[0]), new(shape[0], len(call.codes)), new(*shape) if call.keeps else new(0)


_forward = fusion.operator("adaptive", "forward", "(Tensor, Tensor, Tensor)", _forward_outputs, Comparison)


def distortion(reference: Callable[..., Tensor], inputs: Any, tolerance: float, form: Any) -> Tensor:
    """Return what `reference` gives for the other arguments, from a kernel where one applies."""
    (_, target, mask, _), (invariances, _, space) = inputs, form
    codes = [_code(invariance) for invariance in invariances]
    is_default = codes == [INTENSITY, SHIFT]
    if space != "cielab":
        use_reference('the adaptive kernel knows only the space "cielab"')
    elif not is_default and not all(_is_built_in(type(invariance)) for invariance in invariances):
        use_reference("the adaptive kernel knows only the built-in invariances")
    elif needs_gradient(target, mask):
        use_reference("the adaptive kernel has no gradient for the target or the mask")
    elif not is_default and (requested() == "triton" or not target.is_cpu):
        use_reference("the adaptive GPU kernel knows only the default invariances")
    elif backend := choose(probe, reference, *inputs):
        return _by_kernel(reference, backend, codes, tolerance, form, *inputs)
    return reference(*inputs, tolerance=tolerance, form=form)


def _is_built_in(kind: type) -> bool:
    return kind.__module__ == built_in.__name__ and kind is not built_in.Transform


def _code(invariance: Invariance) -> int:
    """0 if the kernel must be given the directions."""
    if type(invariance) is HorizontalShift and invariance.step is None:
        return SHIFT
    return INTENSITY if type(invariance) is Intensity else 0


def _directions(invariances: tuple[Invariance, ...], target: Tensor) -> tuple[Tensor, list[int]]:
    """Return the directions that the kernel cannot make itself, and the code of every direction."""
    codes: list[int] = []
    given: list[Tensor] = []
    for invariance in invariances:
        if code := _code(invariance):
            codes.append(code)
            continue
        for direction in invariance.directions(target):
            codes.append(len(given))
            given.append(direction)
    return torch.stack(given, 1), codes


def _by_kernel(
    reference: Callable[..., Tensor],
    backend: str,
    codes: list[int],
    tolerance: float,
    form: Any,
    *inputs: Any,
) -> Tensor:
    def forward(wanted: list[bool], y: Tensor, x: Tensor, mask: Tensor | None, ridges: Tensor) -> Any:
        given, places = (None, codes) if all(codes) else _directions(form[0], x)
        shares = fusion.pixel_shares(mask)
        return _forward(backend, y, x, shares, ridges, given, places, form[1], tolerance**-2, wanted[0])

    plain = partial(reference, tolerance=tolerance, form=form)
    return fusion.fused_on_batch(plain, forward, _backward, *inputs)


def _backward(wanted: list[bool], upstream: Tensor, *saved: Any) -> Gradients:
    *_, slopes, gradient = saved
    of_y = gradient * upstream.view(-1, 1, 1, 1) if wanted[0] else None
    return of_y, None, None, (slopes * upstream[:, None]).sum(0) if wanted[3] else None


def probe(reference: Callable[..., Tensor], backend: str, device: torch.device) -> None:
    prediction, target, mask = probing.images()
    for second, given in (
        (HorizontalShift(), None),
        (VerticalShift() if backend == "numba" else HorizontalShift(), mask),
    ):
        form = (Intensity(), second), 11, "cielab"
        probing.check_distance(
            partial(reference, tolerance=3.0, form=form),
            partial(_by_kernel, reference, backend, [INTENSITY, _code(second)], 3.0, form),
            device,
            *((prediction, True), (target, False), (given, False)),
            (probing.numbers([0.25, 0.02]), True),
        )
