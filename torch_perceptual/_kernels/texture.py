"""TextureNLPD through a kernel. Its stages share one pyramid, and one pass back through it."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import fusion, nlpd
from .fusion import Gradients
from .layout import Form
from .nlpd import Reference


def texture_score(reference: Reference, *arguments: Any) -> Tensor:
    """Return `reference(prediction, target, mask, weights, form)` by the fastest means."""
    backend = nlpd.backend_for(probe, reference, *arguments)
    return nlpd.by_kernel(reference, backend, *arguments) if backend else reference(*arguments)


def texture_terms(reference: Reference, score: Reference, *arguments: Any) -> Tensor:
    """Return the unweighted terms of `reference` by the fastest means. `score` is their weighted sum.

    The kernel keeps only one gradient, that of a weighted sum. So the backward pass runs it again, with
    each image's upstream gradients as the weights.
    """
    y, x, mask, weights, form = arguments
    backend = nlpd.backend_for(probe, score, *arguments)
    if backend is None:
        return reference(*arguments)

    def forward(wanted: list[bool], *inputs: Any) -> Any:
        return (nlpd.forward(backend, form, [False] * 9, *inputs)[-1][:, : inputs[-2].shape[0]],)

    def backward(wanted: list[bool], upstream: Tensor, *inputs: Any) -> Gradients:
        inputs = *inputs[:-2], upstream, inputs[-1]
        scores, *results = nlpd.forward(backend, form, wanted, *inputs)
        return nlpd.backward(backend, form, wanted, torch.ones_like(scores), *inputs, *results)

    inputs = y, x, mask, *weights[:4], weights.term_weights.detach(), weights.band_sigmas
    return fusion.fused_on_batch(partial(nlpd.flat, reference, form), forward, backward, *inputs)


def probe(reference: Reference, backend: str, device: torch.device) -> None:
    for power, pixel_terms in ((4, []), (2, [50, 2])):
        form = Form("ycbcr", True, 2.0, 1.0, block_power=power, has_pixel_terms=bool(pixel_terms), excess=3.0)
        nlpd.check(reference, backend, device, form, [0.7, 10, 3, 1, 0.5, *pixel_terms], [0.01, 0.02])
