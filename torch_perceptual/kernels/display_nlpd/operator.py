"""DisplayNLPD's step from values to the response, through a CPU kernel."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import fusion, probing
from ..choice import choose, wanted_backend
from ..fusion import Gradients


def _forward_outputs(image: Tensor, *options: Any) -> tuple[Tensor, Tensor]:
    """Allocate the response, and its slope to each channel."""
    return image.new_empty(image.shape[0], 1, *image.shape[2:]), image.new_empty(
        image.shape if options[-1] else 0
    )


_forward = fusion.operator(
    "display_nlpd",
    "forward",
    "Tensor image, str curve, float power, float black, float peak, bool keeps) -> (Tensor, Tensor)",
    _forward_outputs,
)


def response(reference: Callable[..., Tensor], image: Tensor, **display: Any) -> Tensor:
    """Return what `reference` gives for the other arguments, from a kernel where one applies."""
    has_kernel = wanted_backend(image.device) == "numba" and display["transfer"] != "pq"
    if has_kernel and choose(probe, reference, image):
        batch = _by_kernel(reference, image.reshape(-1, *image.shape[-3:]), **display)
        return batch.reshape(image.shape[:-3] + batch.shape[1:])
    return reference(image, **display)


def _by_kernel(
    reference: Callable[..., Tensor], image: Tensor, transfer: Any, black: float, peak: float
) -> Tensor:
    curve, power = (transfer, 0.0) if isinstance(transfer, str) else ("power", transfer)

    def forward(wanted: list[bool], image: Tensor) -> Any:
        return _forward("numba", image, curve, power, black, peak, wanted[0])

    def backward(_: list[bool], upstream: Tensor, image: Tensor, slopes: Tensor) -> Gradients:
        return (upstream * slopes,)

    return fusion.fused(
        partial(reference, transfer=transfer, black=black, peak=peak), forward, backward, image
    )


def probe(reference: Callable[..., Tensor], _: str, device: torch.device) -> None:
    for transfer in (2.2, "srgb", "linear"):
        display: dict[str, Any] = {"transfer": transfer, "black": 5.0, "peak": 180.0}
        functions = partial(reference, **display), partial(_by_kernel, reference, **display)
        probing.check_agreement(*functions, device, (probing.images()[0], True))
