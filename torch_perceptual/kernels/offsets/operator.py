"""Compute `ops/learned.py` in one launch each way. Its many small launches would dominate on a GPU."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...ops import learned
from ...ops.learned import offsets as offsets
from .. import fusion, probing
from ..choice import choose, wanted_backend

_forward = fusion.operator(
    "offsets",
    "forward",
    "Tensor start, Tensor offset, bool is_positive) -> (Tensor, Tensor)",
    lambda start, offset, _: (start.new_empty(*start.shape), start.new_empty(*start.shape)),
)


def positive(start: Tensor, offset: Tensor) -> Tensor:
    return _moved(learned.positive, start, offset.to(start.dtype))


def non_negative(start: Tensor, offset: Tensor) -> Tensor:
    return _moved(learned.non_negative, start, offset.to(start.dtype))


def _moved(reference: Callable[..., Tensor], start: Tensor, offset: Tensor) -> Tensor:
    if wanted_backend(start.device) == "triton" and choose(probe, reference, start, offset):
        return _by_kernel(reference, start, offset)
    return reference(start, offset)


def _by_kernel(reference: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    def forward(_: list[bool], start: Tensor, offset: Tensor) -> Any:
        return _forward("triton", start, offset, reference is learned.positive)

    return fusion.fused(reference, forward, lambda _, upstream, *saved: (None, upstream * saved[-1]), *inputs)


def probe(_: Any, __: str, device: torch.device) -> None:
    inputs = (probing.numbers([0.5, 0, 2, 1]), False), (probing.numbers([0.3, 0, -3, 0]), True)
    for reference in (learned.positive, learned.non_negative):
        probing.check_agreement(reference, partial(_by_kernel, reference), device, *inputs)
