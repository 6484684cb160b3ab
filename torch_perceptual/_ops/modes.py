"""What kind of execution is under way."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def is_transformed() -> bool:
    """Whether `torch.func` or an exporter needs to see plain operations."""
    return (
        torch._C._are_functorch_transforms_active()  # there is no public way to ask
        or torch.compiler.is_exporting()
        or torch.jit.is_tracing()
    )


def is_eager() -> bool:
    return not (torch.compiler.is_compiling() or is_transformed())


def needs_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in values)


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can look at the values, unlike those of traced, `meta` and fake tensors."""
    return is_eager() and not tensor.is_meta and not hasattr(tensor.new_empty(0), "fake_mode")


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
