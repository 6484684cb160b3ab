"""NLPD through a kernel: the operators of all backends, and their gradients. TextureNLPD shares the code."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._ops.constants import constant
from .._ops.modes import needs_gradient
from .._ops.phases import CYCLE
from .._ops.pyramid import gaussian_pyramid
from . import fusion, layout, probing
from .choice import choose, use_reference, wanted_backend
from .fusion import Gradients
from .layout import ALL_SLOPES, FEW_SLOPES, MOST_GPU_LEVELS, Comparison, Form, Synthesis, Weights

Reference = Callable[[Tensor, Tensor, Tensor | None, Weights, Form], Tensor]


def _outputs(call: Comparison) -> tuple[Tensor, ...]:
    """Allocate the scores, two tensors that only `backward` reads, the levels' slopes, and the terms.

    TextureNLPD's unweighted terms are followed by the slopes to its bands' sigmas, and then by those of the
    blocking term to each direction's phases.
    """
    (count, channels, height, width), new = call.prediction.shape, call.prediction.new_empty
    levels, planes = call.sigmas.shape[0], 1 if call.color == "luma" else channels
    kept = new(count, planes, layout.samples(height, width, levels) if call.keeps else 0)
    length = 0 if call.band_sigmas is None else call.term_weights.shape[-1] + call.band_sigmas.shape[0]
    results = new(count, length + 2 * CYCLE * call.has_pixel_terms)
    return new(count), new(count, levels, planes), kept, new(count, levels, call.learns), results


def _gradient(call: Synthesis) -> Tensor:
    return call.prediction.new_empty(*call.prediction.shape)


_OPERATORS = {
    metric: (
        fusion.operator(metric, "forward", "(Tensor, Tensor, Tensor, Tensor, Tensor)", _outputs, Comparison),
        fusion.operator(metric, "backward", "Tensor", _gradient, Synthesis),
    )
    for metric in ("nlpd", "texture")
}


def nlpd_score(reference: Reference, *arguments: Any) -> Tensor:
    """Return `reference(prediction, target, mask, weights, form)` by the fastest means."""
    backend = backend_for(probe, reference, *arguments)
    return by_kernel(reference, backend, *arguments) if backend else reference(*arguments)


def backend_for(probe: probing.Probe, reference: Reference, *arguments: Any) -> str | None:
    y, x, mask, weights, _ = arguments
    if needs_gradient(mask):
        use_reference("kernels have no gradient for the mask")
    elif weights.sigmas.shape[0] > MOST_GPU_LEVELS and wanted_backend(y.device) == "triton":
        use_reference(f"the GPU kernels take up to {MOST_GPU_LEVELS} levels")
    else:
        return choose(probe, reference, y, x, mask, *weights)
    return None


def by_kernel(reference: Reference, backend: str, *arguments: Any) -> Tensor:
    y, x, mask, weights, form = arguments
    steps = partial(flat, reference, form), partial(forward, backend, form), partial(backward, backend, form)
    return fusion.fused_on_batch(*steps, y, x, mask, *weights)


def flat(reference: Reference, form: Form, y: Tensor, x: Tensor, mask: Any, *weights: Any) -> Tensor:
    """Autograd sees only tensors that are arguments of their own."""
    return reference(y, x, mask, Weights(*weights), form)


def forward(
    backend: str, form: Form, wanted: list[bool], y: Tensor, x: Tensor, mask: Any, *weights: Any
) -> Any:
    (sigmas, *_, band_sigmas), (_, _, _, *learns) = weights, wanted
    slopes = ALL_SLOPES if learns[1] else FEW_SLOPES if any(learns[:4]) else 0
    masks = [] if mask is None else gaussian_pyramid(mask, sigmas.shape[0])
    shares = torch.cat([fusion.pixel_shares(level) for level in masks], -1) if masks else None
    table = constant(layout.BLOCK_TABLE, y) if backend == "triton" and band_sigmas is not None else None
    operator = _OPERATORS["nlpd" if band_sigmas is None else "texture"][0]
    return operator(backend, y, x, shares, *weights, _color(form, y), *form[1:], table, wanted[0], slopes)


def backward(backend: str, form: Form, wanted: list[bool], upstream: Tensor, *saved: Any) -> Gradients:
    y, x, mask, *weights, scales, kept, slopes, results = saved
    term_weights, gradients = weights[4], [None] * len(wanted)
    shares = None if term_weights is None else fusion.pixel_shares(mask)
    operator, color = _OPERATORS["nlpd" if term_weights is None else "texture"][1], _color(form, y)
    if wanted[0]:
        images = y, x, shares, term_weights, color, form.has_pixel_terms
        gradients[0] = operator(backend, upstream, scales, kept, results, *images)
    if wanted[1]:  # it is the prediction's gradient with the images swapped, and an excess turned into a lack
        swapped, only_first = (x.expand_as(y), y, mask, *weights), [True] + [False] * 8
        turned = Form(*(*form[:2], form.contrast + form.excess, *form[3:-1], -form.excess))
        _, *outputs = forward(backend, turned, only_first, *swapped)
        of_each: Any = backward(backend, form, only_first, upstream, *swapped, *outputs)[0]
        gradients[1] = of_each.sum_to_size(x.shape)
    if any(wanted[3:7]):
        total = (slopes * upstream[:, None, None]).sum(0)
        neighbors = total[:, FEW_SLOPES:].reshape(-1, 5, 5) if wanted[4] else None
        gradients[3:7] = total[:, 2], neighbors, total[:, 1], total[:, 0]
    if any(wanted[7:]):
        total, count = (results * upstream[:, None]).sum(0), term_weights.shape[-1]
        gradients[7:] = total[:count], total[count : count + weights[5].shape[0]]
    return [gradient if wanted[place] else None for place, gradient in enumerate(gradients)]


def _color(form: Form, image: Tensor) -> str:
    """A grey image is its own luma."""
    return form.color if image.shape[-3] == 3 else "channels"


def check(reference: Reference, backend: str, device: torch.device, form: Form, *second_stage: Any) -> None:
    """Probe one form. The shared divisor is tried with a mask and with learned weights."""
    (prediction, target, mask), neighbors = (
        probing.images(),
        np.linspace(0, 0.3, 75) * (np.arange(75) % 4 == 0),
    )
    weights = [0.02, 0.1, 0.2], neighbors.reshape(3, 5, 5), [0.5, 1, 2], [3, 2, 1], *second_stage
    probing.check_distance(
        partial(flat, reference, form),
        partial(flat, partial(by_kernel, reference, backend), form),
        device,
        *((prediction, True), (target, False), (mask if form.shared else None, False)),
        *((probing.numbers(values), form.shared) for values in weights),
    )


def probe(reference: Reference, backend: str, device: torch.device) -> None:
    for form in (Form("ycbcr", True, 2.0, 0.6), Form("luma", False, 0.0, 1.0)):
        check(reference, backend, device, form)
