"""Join a kernel to autograd, and hold it against its reference."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from .._ops.modes import is_eager, is_transformed, needs_gradient, without_autocast

Gradients = Sequence[Tensor | None]

# Tensors must reach the kernels on any device, with their own strides, and outside autograd.
_library = torch.library.Library("torch_perceptual", "FRAGMENT")


def operator(metric: str, step: str, schema: str, shapes: Callable[..., Any]) -> Any:
    """Register `step` of `<metric>_<backend>.py`. It fills the outputs that `shapes` makes."""

    def run(backend: str, *arguments: Any) -> Any:
        outputs = shapes(*arguments)
        inputs = [a.contiguous() if isinstance(a, Tensor) else a for a in arguments]
        if arguments[0].shape[0]:
            with torch.no_grad():
                _implementation(metric, backend, step)(outputs, *inputs)
        return outputs

    name = f"{metric}_{step}"
    _library.define(f"{name}(str backend, {schema}")
    _library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_perceptual::{name}", lambda _, *given: shapes(*given), lib=_library)
    return getattr(torch.ops.torch_perceptual, name).default


@cache
def _implementation(metric: str, backend: str, step: str) -> Any:
    return getattr(import_module(f"{__package__}.{metric}_{backend}"), step)


def fused(reference: Callable[..., Tensor], forward: Any, backward: Any, *inputs: Tensor | None) -> Tensor:
    """`reference(*inputs)`, by a kernel.

    `forward(wanted, *inputs)` returns the value and tensors to keep, where `wanted` says which inputs
    need gradients. `backward(wanted, upstream, *inputs, *kept)` returns those gradients. Second
    derivatives and batched backward passes go through the reference.
    """
    wanted = [needs_gradient(tensor) for tensor in inputs]
    if not any(wanted):
        return forward(wanted, *inputs)[0]
    if torch.compiler.is_compiling():  # it refuses the same tensor twice
        inputs = _aliases(inputs)
    return _Fused.apply((reference, forward, backward, wanted), *inputs)


def _aliases(inputs: Sequence[Tensor | None]) -> Any:
    return [x if x is None else x.view_as(x) for x in inputs]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, parts: Any, *inputs: Tensor | None) -> Tensor:
        ctx.reference, forward, ctx.derivative, ctx.wanted = parts
        value, *kept = forward(ctx.wanted, *inputs)
        ctx.save_for_backward(*inputs, *kept)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Gradients:
        saved, wants_graph = ctx.saved_tensors, torch.is_grad_enabled()
        with without_autocast(upstream.device):
            if not (wants_graph or _is_batched(upstream)):
                return None, *ctx.derivative(ctx.wanted, upstream, *saved)
            with torch.enable_grad():
                # Aliases keep the derivatives partial when one input was computed from another.
                inputs = _aliases(saved[: len(ctx.wanted)])
                sources = [x for x, wanted in zip(inputs, ctx.wanted, strict=True) if wanted]
                value = ctx.reference(*inputs)
                found = iter(
                    torch.autograd.grad(value, sources, upstream, create_graph=wants_graph, allow_unused=True)
                )
                return None, *(next(found) if wanted else None for wanted in ctx.wanted)


def _is_batched(upstream: Tensor) -> bool:
    """Whether many backward passes run at once, as in `jacobian(vectorize=True)`. No public call tells."""
    return is_transformed() or (is_eager() and torch._C._functorch.is_legacy_batchedtensor(upstream))


def leading_shape(prediction: Tensor, target: Tensor) -> torch.Size:
    same = prediction.dim() == target.dim() and prediction.shape == target.shape
    return (prediction if same else torch.broadcast_tensors(prediction, target)[0]).shape[:-3]


def as_batch(tensor: Tensor, leading: torch.Size, trailing: int = 3, *, may_be_single: bool = True) -> Tensor:
    """With one leading dimension. Kernels use a single target or mask for every prediction."""
    shape = tensor.shape[-trailing:]
    if len(leading) == 1 and tensor.dim() == trailing + 1 and tensor.shape[0] == leading[0]:
        return tensor
    if not (may_be_single and math.prod(tensor.shape[:-trailing]) == 1):
        tensor = tensor.expand(leading + shape)
    return tensor.reshape(-1, *shape)


def unbatched(tensor: Tensor, leading: torch.Size) -> Tensor:
    return tensor if len(leading) == 1 else tensor.reshape(leading + tensor.shape[1:])


def pixel_shares(weight: Tensor) -> Tensor:
    """What each pixel of a mask `(*, 1, H, W)` counts in the mean, as `(*, H · W)`."""
    total = weight.sum((-2, -1), keepdim=True)
    return (weight / total.masked_fill(total == 0, 1)).flatten(-3)


def probe_images() -> tuple[Tensor, Tensor, Tensor]:
    """Two predictions, the second equal to their target, and a mask. The global generator is left alone."""
    # 67×17 is three strips on a CPU, and three blocks on a GPU.
    generator = torch.Generator().manual_seed(0)
    target, error, weight = torch.rand(3, 1, 3, 67, 17, generator=generator, dtype=torch.float32)
    return torch.cat([target + 0.2 * (error - 0.5), target]), target, weight[:, :1].round(decimals=1)


def check_agreement(
    reference: Callable[..., Tensor],
    kernel: Callable[..., Tensor],
    device: torch.device,
    *inputs: tuple[Tensor | None, bool],
) -> None:
    """Raise unless value and gradients agree. Each input comes with whether it is to get a gradient."""

    def results(function: Callable[..., Tensor], **place: Any) -> list[Tensor]:
        given = [x if x is None else x.to(**place, copy=True).requires_grad_(wanted) for x, wanted in inputs]
        value, sources = function(*given), [x for x in given if x is not None and x.requires_grad]
        return [value.detach(), *(torch.autograd.grad(value.sum(), sources) if sources else ())]

    with torch.autograd.set_multithreading_enabled(False):  # the device's own thread may be waiting for us
        actual, expected = results(kernel, device=device), results(reference, dtype=torch.float64)
    for found, right in zip(actual, expected, strict=True):
        error = float((found.cpu() - right).abs().max() / right.abs().max())
        if not error < 1e-3:
            raise ArithmeticError(f"it differs from the reference by a relative {error:.2g}")
    if actual[0][1].any():
        raise ArithmeticError("identical images do not score 0")
