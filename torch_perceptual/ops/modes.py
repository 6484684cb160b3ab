"""What kind of execution is under way."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes

T = TypeVar("T")

# Before 2.12, the compiler answers `is_exporting()` with True whatever it is doing.
_CAN_ASK_ABOUT_EXPORT = torch.__version__ >= (2, 12)  # type: ignore[operator]


def is_transformed() -> bool:
    """Return whether `torch.func` or an exporter needs to see plain operations."""
    return (
        torch._C._are_functorch_transforms_active()  # there is no public way to ask
        or (torch.compiler.is_exporting() if _CAN_ASK_ABOUT_EXPORT else torch.compiler._is_exporting_flag)
        or torch.jit.is_tracing()
    )


def may_be_dual() -> bool:
    """Return whether forward-mode derivatives are being taken."""
    return not torch.compiler.is_compiling() and forward_ad._current_level >= 0


def needs_gradient(*values: object) -> bool:
    for value in values:
        if isinstance(value, Tensor) and value.requires_grad:
            return torch.is_grad_enabled()
    return False


def is_capturing(like: Tensor) -> bool:
    """Return whether a CUDA graph is being recorded, which forbids all traffic with the host."""
    return like.is_cuda and torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def is_readable(tensor: Tensor) -> bool:
    """Return whether Python may read the values. It may not for traced, captured, `meta` or fake tensors."""
    if torch.compiler.is_compiling() or is_transformed():
        return False
    if tensor.is_meta or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE):
        return False
    return not (is_fake(tensor) or is_capturing(tensor))


@contextmanager
def unobserved() -> Iterator[None]:
    """Hide work that only a first call does from whatever traces or replays the step."""
    with _disable_current_modes(), torch._C.DisableTorchFunction(), torch.no_grad():
        yield


def plain(value: T) -> T:
    """Strip a tensor of a subclass that only carries metadata, as MONAI's and torchvision's do."""
    kind: Any = type(value)
    if kind is Tensor or kind is torch.nn.Parameter or not isinstance(value, Tensor):
        return value
    if kind.__torch_dispatch__ is not Tensor.__torch_dispatch__:  # it changes what operations do
        return value
    with torch._C.DisableTorchFunctionSubclass():
        return value.view_as(value)  # type: ignore[return-value]


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    kind = device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()
