"""Constants that live outside the modules, so casts and checkpoints never touch them."""

from collections.abc import Callable, Hashable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .modes import fake_mode_of

# Never evicted: entries are tiny, and a captured CUDA graph may hold their addresses.
_cache: dict[Hashable, Tensor] = {}


def _from_numbers(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def constant(values: Hashable, like: Tensor, build: Callable[[Any], Tensor] = _from_numbers) -> Tensor:
    """`build(values)` with the type and device of `like`, sent to each device only once."""
    if torch.compiler.is_compiling():
        return build(_pinned(values)).to(like.dtype).to(like.device)
    fake_mode = fake_mode_of(like)
    key = (build, values, like.dtype, like.device, fake_mode)
    if key not in _cache:
        # Made under inference mode or a transform, the tensor would be useless to later calls.
        with torch.inference_mode(False), torch._C._DisableFuncTorch(), fake_mode or nullcontext():
            _cache[key] = build(values).to(like.dtype).to(like.device)
    return _cache[key]


def _pinned(values: Any) -> Any:
    """With dynamic shapes, the compiler makes symbols of our numbers too, and then fails on them."""
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return tuple(_pinned(value) for value in values) if isinstance(values, tuple) else guard_scalar(values)
