"""NLPD through a kernel: the operators that all backends share."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._ops.modes import needs_gradient
from .._ops.pyramid import reduce
from . import fusion, probing
from .choice import choose, use_reference, wanted_backend
from .fusion import Gradients
from .layout import ALL_SLOPES, FEW_SLOPES, MOST_GPU_LEVELS, Form, samples

# TextureNLPD's operator takes them too. `shares` is what each sample counts in its level's mean.
ARGUMENTS = (
    "Tensor prediction, Tensor target, Tensor? shares, "
    "Tensor sigmas, Tensor neighbors, Tensor chroma_weights, Tensor level_weights, "
    "str color, bool shared, float contrast, float exponent, int in_use, bool keeps, int learns"
)


def forward_outputs(prediction: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    """The scores, two tensors that only `backward` reads, and `learns` slopes for each level."""
    _, _, sigmas, _, _, _, color, *_, keeps, learns = arguments
    (count, channels, height, width), levels, new = prediction.shape, sigmas.shape[0], prediction.new_empty
    planes = 1 if color == "luma" else channels
    kept = new(count, planes, samples(height, width, levels) if keeps else 0)
    return new(count), new(count, levels, planes), kept, new(count, levels, learns)


_forward = fusion.operator(
    "nlpd", "forward", f"{ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor)", forward_outputs
)
backward_to_image = fusion.operator(
    "nlpd",
    "backward",
    "Tensor upstream, Tensor scales, Tensor kept, SymInt[] shape, str color) -> Tensor",
    lambda upstream, scales, kept, shape, color: kept.new_empty(kept.shape[0], *shape),
)


def distance(reference: Callable[..., Tensor], *inputs: Any, form: Form) -> Tensor:
    """`reference` of the other arguments, by the fastest means."""
    if needs_gradient(inputs[2]):
        use_reference("kernels have no gradient for the mask")
    elif inputs[3].shape[0] > MOST_GPU_LEVELS and wanted_backend(inputs[0].device) == "triton":
        use_reference(f"the GPU kernels take up to {MOST_GPU_LEVELS} levels")
    elif backend := choose(probe, reference, *inputs):
        return _by_kernel(reference, backend, *inputs, form=form)
    return reference(*inputs, form=form)


def _by_kernel(reference: Callable[..., Tensor], backend: str, *inputs: Any, form: Form) -> Tensor:
    form = for_channels(form, inputs[0].shape[-3])

    def forward(wanted: list[bool], y: Tensor, x: Tensor, w: Tensor | None, *weights: Tensor) -> Any:
        shares = pyramid_of_shares(w, weights[0].shape[0])
        return _forward(backend, y, x, shares, *weights, *form, wanted[0], slopes_for(wanted[3:]))

    def backward(wanted: list[bool], upstream: Tensor, *saved: Any) -> Gradients:
        y, x, w, *weights, scales, kept, slopes = saved
        of_y = (
            backward_to_image(backend, upstream, scales, kept, y.shape[1:], form.color) if wanted[0] else None
        )
        of_x = None
        if wanted[1]:  # the distance is symmetric
            _, scales, kept, _ = forward([True, *[False] * 6], x.expand_as(y), y, w, *weights)
            of_x = backward_to_image(backend, upstream, scales, kept, y.shape[1:], form.color).sum_to_size(
                x.shape
            )
        return of_y, of_x, None, *weight_gradients(wanted[3:], upstream, slopes)

    return fusion.fused_on_batch(partial(reference, form=form), forward, backward, *inputs)


def for_channels(form: Form, channels: int) -> Form:
    """A grey image is its own luma."""
    return form if channels == 3 else Form("channels", *form[1:])


def slopes_for(wanted: list[bool]) -> int:
    return ALL_SLOPES if wanted[1] else FEW_SLOPES if any(wanted) else 0


def weight_gradients(wanted: list[bool], upstream: Tensor, slopes: Tensor) -> Gradients:
    if not any(wanted):
        return [None] * 4
    total = (slopes * upstream[:, None, None]).sum(0)
    neighbors = total[:, FEW_SLOPES:].reshape(-1, 5, 5) if wanted[1] else None
    return total[:, 2], neighbors, total[:, 1], total[:, 0]


def pyramid_of_shares(weight: Tensor | None, levels: int) -> Tensor | None:
    if weight is None:
        return None
    weights = [weight]
    for _ in range(levels - 1):
        weights.append(reduce(weights[-1]))
    return torch.cat([fusion.pixel_shares(level) for level in weights], -1)


def probe_weights(learns: bool) -> list[tuple[Tensor, bool]]:
    neighbors = np.linspace(0, 0.3, 75) * (np.arange(75) % 4 == 0)
    weights = [0.02, 0.1, 0.2], neighbors.reshape(3, 5, 5), [0.5, 1, 2], [3, 2, 1]
    return [(probing.numbers(values), learns) for values in weights]


def probe(reference: Callable[..., Tensor], backend: str, device: torch.device) -> None:
    prediction, target, mask = probing.images()
    for form, weight in ((Form("ycbcr", True, 2.0, 0.6), mask), (Form("luma", False, 0.0, 1.0), None)):
        probing.check_distance(
            partial(reference, form=form),
            partial(_by_kernel, reference, backend, form=form),
            device,
            *((prediction, True), (target, False), (weight, False)),
            *probe_weights(learns=form.shared),
        )
