"""Constants that live outside the modules, so casts and checkpoints never touch them."""

from collections.abc import Hashable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

# Never evicted: entries are tiny, and a captured CUDA graph may hold their addresses.
_cache: dict[Hashable, Tensor] = {}


def constant(values: Hashable, like: Tensor) -> Tensor:
    """Nested tuples of numbers with the type and device of `like`, sent to each device only once."""
    if torch.compiler.is_compiling():
        return torch.tensor(_pinned(values), dtype=like.dtype, device=like.device)
    fake_mode = getattr(like, "fake_mode", None)
    key = (values, like.dtype, like.device, fake_mode)
    if key in _cache:
        return _cache[key]
    # Made under inference mode or a transform, the tensor would be useless to later calls.
    with torch.inference_mode(False), torch._C._DisableFuncTorch(), fake_mode or nullcontext():
        tensor = torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device)
    # So would a fake one for real inputs, or one in the memory of a CUDA graph that is being captured.
    if getattr(tensor, "fake_mode", None) is fake_mode and not (fake_mode is None and is_capturing(like)):
        _cache[key] = tensor
    return tensor


def is_capturing(like: Tensor) -> bool:
    return like.is_cuda and torch.cuda.is_current_stream_capturing()


def _pinned(values: Any) -> Any:
    """With dynamic shapes, the compiler makes symbols of our numbers too, and then fails on them."""
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return tuple(_pinned(value) for value in values) if isinstance(values, tuple) else guard_scalar(values)
