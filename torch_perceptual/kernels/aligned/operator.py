"""The costly steps of `Aligned` through kernels."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...ops import alignment, pyramid
from ...ops.modes import needs_gradient
from .. import fusion, probing
from ..choice import choose, wanted_backend

_forward = fusion.operator(
    "aligned",
    "forward",
    "Tensor image, Tensor shift) -> (Tensor, Tensor)",
    lambda image, _: (image.new_empty(*image.shape), image.new_empty(image.shape[0], 1, *image.shape[2:])),
)


def _level_outputs(planes: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    *leading, height, width = planes.shape
    return planes.new_empty(*planes.shape), planes.new_empty(*leading, (height + 1) // 2, (width + 1) // 2)


# It splits planes into their band and the next level. Given the gradient to that, it applies the adjoint.
_level = fusion.operator(
    "aligned", "level", "Tensor planes, Tensor? coarse) -> (Tensor, Tensor)", _level_outputs
)


def warp(image: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Return `alignment.warp` by the fastest means. The kernel has no gradient."""
    backend = None if needs_gradient(image, shift) else choose(probe, alignment.warp, image, shift)
    return _forward(backend, image.detach(), shift.detach()) if backend else alignment.warp(image, shift)


def probe(reference: Any, backend: str, device: torch.device) -> None:
    image, target, _ = probing.images()
    shift = 9 * (torch.cat([target, target.flip(-1)])[:, :2] - 0.5)
    found, expected = (
        _forward(backend, image.to(device), shift.to(device)),
        reference(image.double(), shift.double()),
    )
    probing.check_close(found, expected)


def _of_level(is_band: bool, planes: Tensor) -> Tensor:
    reference = alignment.band if is_band else pyramid.reduce
    if wanted_backend(planes.device) == "numba" and choose(probe_level, alignment.band, planes):
        return _level_by_kernel(reference, is_band, planes)
    return reference(planes)


def _level_by_kernel(reference: Any, is_band: bool, planes: Tensor) -> Tensor:
    def forward(_: list[bool], planes: Tensor) -> Any:
        return (_level("numba", planes, None)[0 if is_band else 1],)

    def backward(_: list[bool], upstream: Tensor, planes: Tensor) -> Any:
        given = (
            (upstream, _level_outputs(planes)[1].zero_()) if is_band else (torch.zeros_like(planes), upstream)
        )
        return (_level("numba", *given)[0],)

    return fusion.fused(reference, forward, backward, planes)


def probe_level(_: Any, __: str, device: torch.device) -> None:
    for is_band, reference in ((True, alignment.band), (False, pyramid.reduce)):
        kernel = partial(_level_by_kernel, reference, is_band)
        slow, fast = (partial(_squared, each) for each in (reference, kernel))
        probing.check_agreement(slow, fast, device, (probing.images()[0], True))


def _squared(function: Any, planes: Tensor) -> Tensor:
    """A band's own sum is 0, which would test nothing."""
    return function(planes).square()


STEPS = alignment.Steps(warp, reduce=partial(_of_level, False), band=partial(_of_level, True))
