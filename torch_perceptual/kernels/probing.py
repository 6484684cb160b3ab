"""Hold each kernel against its reference, at its first use on a device."""

import importlib.util
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Probe = Callable[[Any, str, torch.device], object]

# For each kernel and device that has been probed: why it cannot be used, or "" if it can.
faults: dict[tuple[Probe, str, torch.device], str] = {}


def fault(
    probe: Probe, reference: Callable[..., Any], backend: str, device: torch.device, warns: bool
) -> str:
    """Return why a kernel is unusable, or an empty string."""
    key = (probe, backend, device)
    if key not in faults:
        if backend == "triton" and importlib.util.find_spec("triton") is None:
            return faults.setdefault(key, "Triton is not installed")  # as expected on Windows and macOS
        error = _error_of(lambda: probe(reference, backend, device))
        reason = "" if error is None else f"its kernel failed on {device} ({type(error).__name__}: {error})"
        is_news = not any(known for (_, other, _), known in faults.items() if other == backend)
        faults[key] = reason
        if reason and is_news and warns:
            warnings.warn(
                f'torch-perceptual uses its slower reference instead of the backend "{backend}": {reason}',
                RuntimeWarning,
                stacklevel=2,
            )
    return faults[key]


def _error_of(work: Callable[[], object]) -> Exception | None:
    errors: list[Exception] = []

    def attempt() -> None:
        try:
            work()
        except Exception as error:
            errors.append(error)

    # A new thread is free of the caller's autocast, inference mode, hooks and default device.
    thread = threading.Thread(target=attempt)
    thread.start()
    thread.join()
    return errors[0] if errors else None


def numbers(values: Any) -> Tensor:
    """Return a float32 tensor on the CPU, whatever torch's default type and device are."""
    return torch.from_numpy(np.array(values, np.float32))


def images() -> tuple[Tensor, Tensor, Tensor]:
    """Return two predictions, the second equal to their target, the target, and a mask."""
    # 67×17 is several strips on a CPU, and several tiles on a GPU.
    target, error, mask = numbers(np.random.default_rng(0).random((3, 1, 3, 67, 17)))
    return torch.cat([target + 0.2 * (error - 0.5), target]), target, mask[:, :1].round(decimals=1)


def check_agreement(
    reference: Callable[..., Tensor],
    kernel: Callable[..., Tensor],
    device: torch.device,
    *inputs: tuple[Tensor | None, bool],
) -> Tensor:
    """Return the kernel's value if it and its gradients are right. Each input says if it needs one."""

    def results(function: Callable[..., Tensor], **place: Any) -> list[Tensor]:
        given = [x if x is None else x.to(**place, copy=True).requires_grad_(wanted) for x, wanted in inputs]
        value, sources = function(*given), [x for x in given if x is not None and x.requires_grad]
        return [value.detach(), *torch.autograd.grad(value.sum(), sources)]

    with torch.autograd.set_multithreading_enabled(False):  # the device's own thread may be waiting for us
        actual, expected = results(kernel, device=device), results(reference, dtype=torch.float64)
    check_close(actual, expected)
    return actual[0]


def check_close(actual: Sequence[Tensor], expected: Sequence[Tensor]) -> None:
    for found, right in zip(actual, expected, strict=True):
        error = float((found.cpu() - right).abs().max() / right.abs().max())
        if not error < 1e-3:
            raise ArithmeticError(f"it differs from the reference by a relative {error:.2g}")


def check_distance(*arguments: Any) -> None:
    """`check_agreement` on `images`, whose second pair must score 0."""
    if check_agreement(*arguments)[1].any():
        raise ArithmeticError("identical images do not score 0")
