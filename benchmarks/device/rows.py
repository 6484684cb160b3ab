"""What the parts of the report share."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import torch_perceptual as tp

# Relative to the norm. A sample of a band that is within rounding of 0 may take either side of a kink.
VALUE_TOLERANCE, GRADIENT_TOLERANCE = 2e-4, 2e-3


class Setting(NamedTuple):
    device: torch.device
    is_quick: bool
    output: Path

    @property
    def is_gpu(self) -> bool:
        return self.device.type == "cuda"

    def kernels(self) -> AbstractContextManager[None]:
        """Within this block, a call that would fall back to the reference raises an error."""
        return tp.backend("triton" if self.is_gpu else "numba")


class Row(NamedTuple):
    section: str
    name: str
    run: Callable[[], str | dict[str, Any]]  # it raises an error to fail


class Skipped(Exception):
    """The row does not apply to this machine."""


def pair(shape: Sequence[int], device: torch.device, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Return a prediction and a target that have detail at several scales."""
    generator, size = torch.Generator().manual_seed(seed), tuple(shape[-2:])
    coarse = torch.rand(*shape[:2], *(side // 6 + 2 for side in size), generator=generator)
    target = 0.7 * F.interpolate(coarse, size, mode="bilinear") + 0.3 * torch.rand(shape, generator=generator)
    return (target + 0.05 * torch.randn(shape, generator=generator)).to(device), target.to(device)


def value_and_gradient(loss: Callable[..., Tensor], prediction: Tensor, *others: Any) -> list[Tensor]:
    prediction = prediction.detach().requires_grad_()
    value = loss(prediction, *others)
    return [value.detach(), torch.autograd.grad(value.sum(), prediction)[0]]


def agreement(found: Sequence[Tensor], expected: Sequence[Tensor]) -> str:
    """Compare a value and then its gradients, and describe the errors."""
    value, *gradients = (
        float((ours.to(right) - right).norm() / right.norm())
        for ours, right in zip(found, expected, strict=True)
    )
    detail = f"relative error {value:.1e} in the value, and {max(gradients):.1e} in the gradient"
    if not (value < VALUE_TOLERANCE and all(error < GRADIENT_TOLERANCE for error in gradients)):
        raise AssertionError(detail)
    return detail


def same_bits(found: Sequence[Tensor], expected: Sequence[Tensor]) -> str:
    if not all(torch.equal(*both) for both in zip(found, expected, strict=True)):
        raise AssertionError(f"the bits differ, with a {agreement(found, expected)}")
    return "identical bits"
