"""NLPD through a kernel: the operators that all backends share."""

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
_TINY = torch.finfo(torch.float32).tiny  # only ever divides a 0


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


def distance(reference: Callable[..., Tensor], *inputs: Tensor | None, **options: Any) -> Tensor:
    """`reference` of the other arguments, by the fastest means."""
    if needs_gradient(inputs[2]):
        use_reference("kernels have no gradient for the mask")
    elif backend := choose(probe, reference, *inputs):
        return _by_kernel(reference, backend, *inputs, **options)
    return reference(*inputs, **options)


def _by_kernel(
    reference: Callable[..., Tensor],
    backend: str,
    *inputs: Any,
    color: str,
    shared: bool,
    contrast: float,
    exponent: float,
) -> Tensor:
    leading, shape = fusion.leading_shape(*inputs[:2]), inputs[0].shape[-3:]
    planes = color if shape[0] == 3 else "channels"

    def run(y: Tensor, x: Tensor, w: Tensor | None, *weights: Tensor, keeps: bool, learns: bool) -> Any:
        shares = None if w is None else as_batch(_pyramid_of_shares(w, weights[0].shape[0]), leading, 1)
        images = as_batch(y, leading, may_be_single=False), as_batch(x, leading)
        return _forward(backend, *images, shares, *weights, planes, shared, contrast, keeps, learns)

    def forward(wanted: list[bool], *given: Any) -> tuple[Tensor, ...]:
        squares, *kept = run(*given[:5], keeps=wanted[0], learns=wanted[3] or wanted[4])
        scores, *pooling = _pooled(squares, given[5], given[6], exponent)
        return unbatched(scores, leading), squares, *kept, *pooling

    def backward(wanted: list[bool], upstream: Tensor, *saved: Any) -> Gradients:
        y, x, w, sigmas, neighbors, plane_weights, level_shares, squares, kept, slopes, totals, parts = saved
        of_shares = parts * upstream.reshape(-1, 1)
        of_totals = (of_shares * level_shares / totals)[..., None]
        of_squares = of_totals * plane_weights

        def to_image(image: Tensor, bands: Tensor) -> Tensor:
            return unbatched(_backward(backend, of_squares, bands, shape, planes), leading).sum_to_size(
                image.shape
            )

        gradients: list[Tensor | None] = [to_image(y, kept) if wanted[0] else None, *[None] * 6]
        if wanted[1]:  # the distance is symmetric
            gradients[1] = to_image(x, run(x, y, w, sigmas, neighbors, keeps=True, learns=False)[1])
        if wanted[3] or wanted[4]:
            total = (slopes * of_squares[..., None]).sum((0, 2))
            gradients[3:5] = total[:, -1], total[:, :-1].reshape(neighbors.shape)
        gradients[5] = (of_totals * squares).sum(0) if wanted[5] else None
        gradients[6] = of_shares.sum(0) / exponent if wanted[6] else None
        return gradients

    plain = partial(reference, color=color, shared=shared, contrast=contrast, exponent=exponent)
    return fusion.fused(plain, forward, backward, *inputs)


def _pooled(squares: Tensor, plane_weights: Tensor, shares: Tensor, exponent: float) -> tuple[Tensor, ...]:
    """The scores, then `2 r²` and `r^β score^(1-β)` for their derivatives. Autograd takes more launches."""
    totals = (squares * plane_weights).sum(-1)
    parts = levels = totals.sqrt()
    if exponent == 1:
        scores = (levels * shares).sum(-1)
    else:
        largest = levels.amax(-1, keepdim=True).clamp(min=_TINY)  # keeps high powers from underflowing
        powers = (levels / largest) ** exponent
        mean = (powers * shares).sum(-1, keepdim=True)
        scores = largest[:, 0] * mean[:, 0] ** (1 / exponent)
        parts = powers * scores[:, None] / mean.clamp(min=_TINY)
    return scores, (totals + totals).clamp(min=_TINY), parts


def _pyramid_of_shares(weight: Tensor, levels: int) -> Tensor:
    weights = [weight]
    for _ in range(levels - 1):
        weights.append(reduce(weights[-1]))
    return torch.cat([fusion.pixel_shares(level) for level in weights], -1)


def probe(reference: Callable[..., Tensor], backend: str, device: torch.device) -> None:
    prediction, target, mask = fusion.probe_images()
    sigmas, neighbors = torch.linspace(0.02, 0.2, 3), torch.linspace(0, 0.3, 75) * (torch.arange(75) % 4 == 0)
    for color, weight, learns in (("ycbcr", mask, True), ("luma", None, False)):
        options: dict[str, Any] = {
            "color": color,
            "shared": learns,
            "contrast": 2.0 * learns,
            "exponent": 1.0,
        }
        fusion.check_agreement(
            partial(reference, **options),
            partial(_by_kernel, reference, backend, **options),
            device,
            *((prediction, True), (target, False), (weight, False)),
            *((sigmas.float(), learns), (neighbors.float().view(3, 5, 5), learns)),
            *((torch.ones(3, 3 if learns else 1).float(), False), (torch.ones(3).float(), False)),
        )
