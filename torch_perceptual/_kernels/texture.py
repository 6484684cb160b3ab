"""TextureNLPD through a kernel. Its stages share one pyramid, and one pass back through it."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._ops.modes import needs_gradient
from . import fusion, nlpd, probing
from .choice import choose, use_reference
from .fusion import Gradients
from .layout import Form


def _forward_outputs(
    term_weights: Tensor, band_sigmas: Tensor, power: int, prediction: Tensor, *others: Any
) -> Any:
    """NLPD's outputs, then the slopes to the terms' weights and to the bands' sigmas."""
    slopes = prediction.new_empty(prediction.shape[0], term_weights.shape[0] + band_sigmas.shape[0])
    return *nlpd.forward_outputs(prediction, *others), slopes


_forward = fusion.operator(
    "texture",
    "forward",
    f"Tensor term_weights, Tensor band_sigmas, int power, {nlpd.ARGUMENTS}) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    _forward_outputs,
)
_backward = fusion.operator(
    "texture",
    "backward",
    "Tensor upstream, Tensor scales, Tensor kept, Tensor prediction, Tensor target, Tensor? shares, "
    "Tensor term_weights, str color) -> Tensor",
    lambda upstream, scales, kept, prediction, *_: prediction.new_empty(*prediction.shape),
)


def distance(reference: Callable[..., Tensor], *inputs: Tensor | None, form: Form, power: int) -> Tensor:
    """`reference` of the other arguments, by the fastest means."""
    if needs_gradient(inputs[2]):
        use_reference("kernels have no gradient for the mask")
    elif backend := choose(probe, reference, *inputs):
        return _by_kernel(reference, backend, *inputs, form=form, power=power)
    return reference(*inputs, form=form, power=power)


def _by_kernel(
    reference: Callable[..., Tensor], backend: str, *inputs: Any, form: Form, power: int
) -> Tensor:
    form = nlpd.for_channels(form, inputs[0].shape[-3])

    def forward(wanted: list[bool], y: Tensor, x: Tensor, w: Tensor | None, *weights: Tensor) -> Any:
        shares, learns = nlpd.pyramid_of_shares(w, weights[2].shape[0]), nlpd.slopes_for(wanted[5:])
        return _forward(backend, *weights[:2], power, y, x, shares, *weights[2:], *form, wanted[0], learns)

    def backward(wanted: list[bool], upstream: Tensor, *saved: Any) -> Gradients:
        y, x, w, *weights, scales, kept, slopes, own_slopes = saved
        shares, gradients = None if w is None else fusion.pixel_shares(w), [None] * 5
        if wanted[0]:
            gradients[0] = _backward(backend, upstream, scales, kept, y, x, shares, weights[0], form.color)
        if wanted[1]:  # the distance is symmetric
            swapped = x.expand_as(y), y
            _, scales, kept, _, _ = forward([True, *[False] * 8], *swapped, w, *weights)
            of_each = _backward(backend, upstream, scales, kept, *swapped, shares, weights[0], form.color)
            gradients[1] = of_each.sum_to_size(x.shape)
        if wanted[3] or wanted[4]:
            gradients[3:] = (own_slopes * upstream[:, None]).sum(0).split(weights[0].shape[0])
        return *gradients, *nlpd.weight_gradients(wanted[5:], upstream, slopes)

    return fusion.fused_on_batch(partial(reference, form=form, power=power), forward, backward, *inputs)


def probe(reference: Callable[..., Tensor], backend: str, device: torch.device) -> None:
    (prediction, target, mask), form, power = probing.images(), Form("ycbcr", True, 2.0, 1.0), 4
    probing.check_distance(
        partial(reference, form=form, power=power),
        partial(_by_kernel, reference, backend, form=form, power=power),
        device,
        *((prediction, True), (target, False), (mask, False)),
        *((probing.numbers([10, 3, 1, 0.5]), True), (probing.numbers([0.01, 0.02]), True)),
        *nlpd.probe_weights(learns=True),
    )
