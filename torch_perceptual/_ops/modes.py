"""What kind of execution is under way, and the shortcuts that it allows."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Whether `torch.func`, forward-mode autograd or an exporter needs to see plain operations."""
    return (
        torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch.compiler.is_exporting()
        or torch.jit.is_tracing()
    )


def is_eager() -> bool:
    """Whether operations run one by one, with at most reverse-mode autograd watching."""
    return not (torch.compiler.is_compiling() or is_transformed())


def needs_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in values)


def fake_mode_of(tensor: Tensor) -> Any:
    """The mode that fakes this tensor, or whatever is computed from it now. Otherwise `None`."""
    return getattr(tensor, "fake_mode", None) or torch._C._get_dispatch_mode(
        torch._C._TorchDispatchModeKey.FAKE
    )


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can look at the values, unlike those of traced, `meta` and fake tensors."""
    return is_eager() and not tensor.is_meta and fake_mode_of(tensor) is None


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def broadcasts_to(shape: torch.Size, goal: tuple[int, ...]) -> bool:
    extra = len(goal) - len(shape)
    return extra >= 0 and all(size == goal[extra + dim] or size == 1 for dim, size in enumerate(shape))


def reuse(operation: Callable[..., Tensor], spare: Tensor, *others: Any, **options: Any) -> Tensor:
    """`operation(spare, *others)`, written over `spare` unless autograd or a transform would notice.

    Fresh memory costs a CPU many times more than the arithmetic that fills it.
    """
    if (
        is_eager()
        and not needs_gradient(spare, *others)
        and all(broadcasts_to(o.shape, spare.shape) for o in others if isinstance(o, Tensor))
    ):
        return getattr(spare, operation.__name__ + "_")(*others, **options)
    return operation(spare, *others, **options)


def if_eager(spare: Tensor) -> Tensor | None:
    """For `out=` in a hand-written derivative. A compiler plans its memory by itself."""
    return spare if is_eager() else None


def reuse_second(operation: Callable[..., Tensor], first: Tensor, spare: Tensor) -> Tensor:
    """As `reuse`, for two tensors of which the second is spare."""
    if is_eager() and not needs_gradient(first, spare) and first.shape == spare.shape:
        return operation(first, spare, out=spare)
    return operation(first, spare)
