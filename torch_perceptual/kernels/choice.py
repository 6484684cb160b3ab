"""Choose the backend that runs a call."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..ops import checks
from ..ops.modes import is_capturing, is_transformed, may_be_dual
from . import probing

Backend = Literal["auto", "reference", "numba", "triton"]

_BACKENDS = ("auto", "reference", "numba", "triton")
_VARIABLE = "TORCH_PERCEPTUAL_BACKEND"
_NATIVE = {"cpu": "numba", "cuda": "triton"}
_MOST_GPU_PIXELS = 2**29  # offsets within a plane's pyramid have 32 bits


class _Setting(threading.local):
    def __init__(self) -> None:
        self.name: str | None = None


_setting = _Setting()


@contextmanager
def backend(name: Backend) -> Iterator[None]:
    """Choose how the metrics are computed within a `with` block, in this thread.

    Outside such a block, the environment variable `TORCH_PERCEPTUAL_BACKEND` chooses.

    Args:
        name: `"auto"` (the default) uses a fused kernel where there is one. `"reference"` is plain
            PyTorch. With `"numba"` (CPU) or `"triton"` (GPU), a call that their kernels cannot do
            raises a `ValueError` that says why.

    Examples:
        >>> from torch_perceptual import NLPD
        >>> with backend("reference"):
        ...     float(NLPD()(torch.ones(1, 8, 8), torch.ones(1, 8, 8)))
        0.0
    """
    before, _setting.name = _setting.name, checks.choice("backend", name, _BACKENDS)
    try:
        yield
    finally:
        _setting.name = before


def requested() -> str:
    name = _setting.name or os.environ.get(_VARIABLE)
    return checks.choice(_VARIABLE, name, _BACKENDS) if name else "auto"


def native_backend(device: torch.device) -> str:
    return _NATIVE.get(device.type, "reference")


def wanted_backend(device: torch.device) -> str:
    name = requested()
    return native_backend(device) if name == "auto" else name


def use_reference(reason: str) -> None:
    """Note that a call has no kernel. That is an error if the user asked for one."""
    if requested() not in ("auto", "reference"):
        raise ValueError(f'the backend "{requested()}" cannot do this call: {reason}. Use "auto".')


def choose(probe: probing.Probe, reference: Callable[..., Any], *inputs: Tensor | None) -> str | None:
    """Return the backend whose kernel is to run, or `None` for the reference."""
    tensors = [tensor for tensor in inputs if tensor is not None]
    asked, device = requested(), tensors[0].device
    native = native_backend(device)
    name = native if asked == "auto" else asked
    if name == "reference":
        return None
    reason = _obstacle(tensors, device) or _unsuited(name, native, tensors[0])
    if not reason and torch.compiler.is_compiling():
        from .tracing import traced_fault  # imports the compiler

        reason = traced_fault(probe, reference, name, device, asked == "auto")
    elif not reason and (known := probing.faults.get((probe, name, device))) is not None:
        reason = known
    elif not reason and is_capturing(tensors[0]):
        reason = "it was not probed before graph capture"
    elif not reason:
        reason = probing.fault(probe, reference, name, device, asked == "auto")
    if reason:
        use_reference(reason)
    return None if reason else name


def _obstacle(tensors: list[Tensor], device: torch.device) -> str:
    """Return why no kernel can take these tensors, or an empty string."""
    if is_transformed():
        return "torch.func and exporters need plain operations"
    if tensors[0].dtype != torch.float32:
        return f"kernels compute in float32, and the images are {tensors[0].dtype}"
    has_duals = may_be_dual()
    for tensor in tensors:
        if type(tensor) not in (Tensor, torch.nn.Parameter):
            return f"kernels take plain tensors; got {type(tensor).__name__}"
        if tensor.device != device:  # the reference then raises torch's usual error
            return f"the images are on {device}, but the weights on {tensor.device}"
        if has_duals and forward_ad.unpack_dual(tensor).tangent is not None:
            return "kernels have no forward-mode derivative"
    return ""


def _is_interpreted(name: str, image: Tensor) -> bool:
    return name == "triton" and image.is_cpu and os.environ.get("TRITON_INTERPRET") == "1"


def _unsuited(name: str, native: str, image: Tensor) -> str:
    if name != native and not _is_interpreted(name, image):
        return f"the images are on {image.device}"
    if name == "triton" and math.prod(image.shape[-2:]) > _MOST_GPU_PIXELS:
        return f"an image has over {_MOST_GPU_PIXELS:,} pixels"
    return ""
