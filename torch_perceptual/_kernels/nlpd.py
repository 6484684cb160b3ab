"""NLPD's mean squares through a kernel: the operators that all backends share."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._ops.modes import needs_gradient
from .._ops.pyramid import reduce
from . import fusion
from .choice import choose, use_reference
from .fusion import Gradients, as_batch, unbatched

WEIGHTS_A_LEVEL = 26  # 5×5 neighbours, then sigma


def level_sizes(height: int, width: int, levels: int) -> list[tuple[int, int]]:
    return [((height - 1) // 2**level + 1, (width - 1) // 2**level + 1) for level in range(levels)]


def _forward_outputs(
    prediction: Tensor,
    target: Tensor,
    shares: Tensor | None,
    sigmas: Tensor,
    neighbors: Tensor,
    color: str,
    shared: bool,
    contrast: float,
    keeps: bool,
    learns: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean squares, their gradients to the prediction's bands, and those to the weights."""
    count, channels, height, width = prediction.shape
    levels, planes = sigmas.shape[0], 1 if color == "luma" else channels
    samples = sum([rows * columns for rows, columns in level_sizes(height, width, levels)])
    return (
        prediction.new_empty(count, levels, planes),
        prediction.new_empty(count, planes, samples if keeps else 0),
        prediction.new_empty(count, levels, planes, WEIGHTS_A_LEVEL if learns else 0),
    )


_forward = fusion.operator(
    "nlpd",
    "forward",
    "Tensor prediction, Tensor target, Tensor? shares, Tensor sigmas, Tensor neighbors, str color, "
    "bool shared, float contrast, bool keeps, bool learns) -> (Tensor, Tensor, Tensor)",
    _forward_outputs,
)
_backward = fusion.operator(
    "nlpd",
    "backward",
    "Tensor upstream, Tensor kept, SymInt[] shape, str color) -> Tensor",
    lambda upstream, kept, shape, color: kept.new_empty(kept.shape[0], *shape),
)


def mean_squares(
    reference: Callable[..., Tensor],
    prediction: Tensor,
    target: Tensor,
    weight: Tensor | None,
    sigmas: Tensor,
    neighbors: Tensor,
    **options: Any,
) -> Tensor:
    """`reference` of the other arguments, by the fastest means."""
    inputs = prediction, target, weight, sigmas, neighbors
    if needs_gradient(weight):
        use_reference("kernels have no gradient for the mask")
    elif backend := choose(probe, reference, *inputs):
        return _by_kernel(reference, backend, *inputs, **options)
    return reference(*inputs, **options)


def _by_kernel(
    reference: Callable[..., Tensor], backend: str, *inputs: Any, color: str, shared: bool, contrast: float
) -> Tensor:
    leading, shape = fusion.leading_shape(*inputs[:2]), inputs[0].shape[-3:]
    planes = color if shape[0] == 3 else "channels"

    def run(y: Tensor, x: Tensor, w: Tensor | None, *weights: Tensor, keeps: bool, learns: bool) -> Any:
        shares = None if w is None else as_batch(_pyramid_of_shares(w, weights[0].shape[0]), leading, 1)
        images = as_batch(y, leading, may_be_single=False), as_batch(x, leading)
        return _forward(backend, *images, shares, *weights, planes, shared, contrast, keeps, learns)

    def forward(wanted: list[bool], *given: Any) -> tuple[Tensor, ...]:
        squares, *kept = run(*given, keeps=wanted[0], learns=wanted[3] or wanted[4])
        return unbatched(squares, leading), *kept

    def backward(wanted: list[bool], upstream: Tensor, *saved: Any) -> Gradients:
        y, x, w, sigmas, neighbors, kept, slopes = saved
        upstream = as_batch(upstream, leading, 2)

        def to_image(image: Tensor, bands: Tensor) -> Tensor:
            gradient = _backward(backend, upstream, bands, shape, planes)
            return unbatched(gradient, leading).sum_to_size(image.shape)

        gradients: list[Tensor | None] = [to_image(y, kept) if wanted[0] else None, None, None, None, None]
        if wanted[1]:  # the distance is symmetric
            gradients[1] = to_image(x, run(x, y, w, sigmas, neighbors, keeps=True, learns=False)[1])
        if wanted[3] or wanted[4]:
            total = (slopes * upstream[..., None]).sum((0, 2))
            gradients[3:] = total[:, -1], total[:, :-1].reshape(neighbors.shape)
        return gradients

    plain = partial(reference, color=color, shared=shared, contrast=contrast)
    return fusion.fused(plain, forward, backward, *inputs)


def _pyramid_of_shares(weight: Tensor, levels: int) -> Tensor:
    weights = [weight]
    for _ in range(levels - 1):
        weights.append(reduce(weights[-1]))
    return torch.cat([fusion.pixel_shares(level) for level in weights], -1)


def probe(reference: Callable[..., Tensor], backend: str, device: torch.device) -> None:
    prediction, target, mask = fusion.probe_images()
    sigmas, neighbors = torch.linspace(0.02, 0.2, 3), torch.linspace(0, 0.3, 75) * (torch.arange(75) % 4 == 0)
    for color, weight, learns in (("ycbcr", mask, True), ("luma", None, False)):
        options: dict[str, Any] = {"color": color, "shared": learns, "contrast": 2.0 * learns}
        fusion.check_agreement(
            partial(reference, **options),
            partial(_by_kernel, reference, backend, **options),
            device,
            *((prediction, True), (target, False), (weight, False)),
            *((sigmas.float(), learns), (neighbors.float().view(3, 5, 5), learns)),
        )
