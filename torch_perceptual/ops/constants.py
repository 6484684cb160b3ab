"""Constants that are neither parameters nor buffers, so casts and checkpoints never touch them."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from .modes import is_capturing, unobserved

Cache = dict[Hashable, Tensor]

_cache: Cache = {}  # of the package's fixed tables; a metric has its own for the values of its options
_captured: dict[int, Tensor] = {}  # a CUDA graph holds their addresses, so they must outlive their cache


def constant(values: Hashable, like: Tensor, cache: Cache | None = None) -> Tensor:
    """Return nested tuples or a tensor with the type and device of `like`, sent to each device only once."""
    if torch.compiler.is_compiling():
        if isinstance(values, Tensor):
            return values.to(like)
        return torch.tensor(_pinned(values), dtype=like.dtype, device=like.device)
    fake_mode, cache = getattr(like, "fake_mode", None), _cache if cache is None else cache
    key = (id(values) if isinstance(values, Tensor) else values, like.dtype, like.device, fake_mode)
    tensor = cache.get(key)
    if fake_mode is None and is_capturing(like):
        return _filled(_listed(values), like) if tensor is None else _captured.setdefault(id(tensor), tensor)
    if tensor is not None:
        return tensor
    # Made under inference mode or a transform, the tensor would be useless to later calls.
    with torch.inference_mode(False), torch._C._DisableFuncTorch(), fake_mode or unobserved():
        tensor = torch.tensor(_listed(values), dtype=like.dtype, device="cpu").to(like.device)
    return cache.setdefault(key, tensor)


def _listed(values: Any) -> Any:
    return values.tolist() if isinstance(values, Tensor) else values


def _filled(values: Any, like: Tensor) -> Tensor:
    """Build the tensor with a launch for each number, and so without a copy from the host."""
    if not isinstance(values, (tuple, list)):
        return like.new_full((), values)
    return torch.stack([_filled(value, like) for value in values]) if values else like.new_empty(0)


def _pinned(values: Any) -> Any:
    """With dynamic shapes, the compiler makes symbols of our numbers too, and then fails on them."""
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return tuple(_pinned(value) for value in values) if isinstance(values, tuple) else guard_scalar(values)
