"""Constants that live outside the modules, so casts and checkpoints never touch them."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from .modes import is_capturing, unobserved

# Never evicted: entries are tiny, and a captured CUDA graph may hold their addresses.
_cache: dict[Hashable, Tensor] = {}


def constant(values: Hashable, like: Tensor) -> Tensor:
    """Nested tuples of numbers with the type and device of `like`, sent to each device only once."""
    if torch.compiler.is_compiling():
        return torch.tensor(_pinned(values), dtype=like.dtype, device=like.device)
    fake_mode = getattr(like, "fake_mode", None)
    key = (values, like.dtype, like.device, fake_mode)
    if (tensor := _cache.get(key)) is not None:
        return tensor
    if fake_mode is None and is_capturing(like):
        return _filled(values, like)
    # Made under inference mode or a transform, the tensor would be useless to later calls.
    with torch.inference_mode(False), torch._C._DisableFuncTorch(), fake_mode or unobserved():
        tensor = torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device)
    return _cache.setdefault(key, tensor)


def _filled(values: Any, like: Tensor) -> Tensor:
    """With a launch for each number, and no copy from the host."""
    if not isinstance(values, tuple):
        return like.new_full((), values)
    return torch.stack([_filled(value, like) for value in values]) if values else like.new_empty(0)


def _pinned(values: Any) -> Any:
    """With dynamic shapes, the compiler makes symbols of our numbers too, and then fails on them."""
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return tuple(_pinned(value) for value in values) if isinstance(values, tuple) else guard_scalar(values)
