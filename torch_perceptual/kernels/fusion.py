"""Register a kernel as an operator, and join it to autograd."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ..ops.modes import is_transformed, without_autocast

Gradients = Sequence[Tensor | None]

_FILES = {"numba": "cpu", "triton": "gpu"}
_TYPES = {Tensor: "Tensor", str: "str", bool: "bool", float: "float", int: "int", list[int]: "int[]"}
_library = torch.library.Library("torch_perceptual", "FRAGMENT")


def operator(metric: str, step: str, schema: str, shapes: Callable[..., Any], record: Any = None) -> Any:
    """Register `step` of `<metric>/cpu.py` and `gpu.py`. It fills the outputs that `shapes` makes.

    With a named tuple as `record`, both get their arguments in one, and `schema` gives only the outputs.
    """

    def packed(arguments: Sequence[Any]) -> Sequence[Any]:
        return arguments if record is None else (record._make(arguments),)

    def run(backend: str, *arguments: Any) -> Any:
        inputs = list(arguments)
        for place in tensors:
            if inputs[place] is not None:
                inputs[place] = inputs[place].contiguous()
        given = packed(inputs)
        outputs = shapes(*given)
        if (outputs[0] if isinstance(outputs, tuple) else outputs).numel():
            _implementation(metric, backend, step)(outputs, *given)
        return outputs

    def call(*arguments: Any) -> Any:
        # The dispatcher takes longer than a small batch does, so it is used only when something watches.
        is_watched = torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack()
        return registered(*arguments) if is_watched else run(*arguments)

    name = f"{metric}_{step}"
    if record is not None:
        fields = (f"{_TYPES.get(kind, 'Tensor?')} {field}" for field, kind in record.__annotations__.items())
        schema = f"{', '.join(fields)}) -> {schema}"
    _library.define(f"{name}(str backend, {schema}")
    _library.impl(name, torch.no_grad()(run), "CompositeExplicitAutograd")
    torch.library.register_fake(
        f"torch_perceptual::{name}", lambda _, *given: shapes(*packed(given)), lib=_library
    )
    registered = getattr(torch.ops.torch_perceptual, name).default
    tensors = [place for place, a in enumerate(registered._schema.arguments[1:]) if "Tensor" in str(a.type)]
    return call


@cache
def _implementation(metric: str, backend: str, step: str) -> Any:
    return getattr(import_module(f"{__package__}.{metric}.{_FILES[backend]}"), step)


def fused_on_batch(
    reference: Callable[..., Tensor],
    forward: Any,
    backward: Any,
    y: Tensor,
    x: Tensor,
    mask: Tensor | None,
    *weights: Any,
) -> Tensor:
    """Call `fused` with one leading dimension. A single target or mask serves every prediction."""
    if y.dim() == 4 and x.dim() == 4 and y.shape[0] == x.shape[0] and (mask is None or mask.dim() == 4):
        return fused(reference, forward, backward, y, x, mask, *weights)
    leading = torch.broadcast_tensors(y, x)[0].shape[:-3]

    def flat(image: Tensor, may_be_single: bool = True) -> Tensor:
        is_single = may_be_single and math.prod(image.shape[:-3]) == 1
        return (image if is_single else image.expand(leading + image.shape[-3:])).reshape(
            -1, *image.shape[-3:]
        )

    scores = fused(
        reference, forward, backward, flat(y, False), flat(x), mask if mask is None else flat(mask), *weights
    )
    return scores.reshape(leading + scores.shape[1:])


def fused(reference: Callable[..., Tensor], forward: Any, backward: Any, *inputs: Tensor | None) -> Tensor:
    """Compute `reference(*inputs)` with a kernel.

    `forward(wanted, *inputs)` returns the value and tensors to keep, where `wanted` says which inputs
    need gradients. `backward(wanted, upstream, *inputs, *kept)` returns those gradients. Second
    derivatives and batched backward passes go through the reference.
    """
    is_training = torch.is_grad_enabled()
    wanted = [is_training and tensor is not None and tensor.requires_grad for tensor in inputs]
    if not any(wanted):
        return forward(wanted, *inputs)[0]
    if torch.compiler.is_compiling():  # it refuses the same tensor twice
        return _Fused.apply((reference, forward, backward, wanted), *_aliases(inputs))
    return _apply((reference, forward, backward, wanted), *inputs)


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
        if not (wants_graph or _is_batched(upstream)):  # kernels use nothing that autocast narrows
            return None, *ctx.derivative(ctx.wanted, upstream, *saved)
        with without_autocast(upstream.device), torch.enable_grad():
            # Aliases keep the derivatives partial when one input was computed from another.
            inputs = _aliases(saved[: len(ctx.wanted)])
            sources = [x for x, wanted in zip(inputs, ctx.wanted, strict=True) if wanted]
            value = ctx.reference(*inputs)
            found = iter(
                torch.autograd.grad(value, sources, upstream, create_graph=wants_graph, allow_unused=True)
            )
            return None, *(next(found) if wanted else None for wanted in ctx.wanted)


# Without the wrapper that serves `torch.func`, under which no kernel runs.
_apply = super(torch.autograd.Function, _Fused).apply


def _is_batched(upstream: Tensor) -> bool:
    """Return whether backward passes are batched, as in `jacobian(vectorize=True)`. No public call tells."""
    return is_transformed() or (
        not torch.compiler.is_compiling() and torch._C._functorch.is_legacy_batchedtensor(upstream)
    )


def pixel_shares(mask: Tensor | None) -> Any:
    """Return each pixel's share in the mean under a mask `(*, 1, H, W)`, as `(*, H · W)`."""
    if mask is None:
        return None
    total = mask.sum((-2, -1), keepdim=True)
    return (mask / total.masked_fill(total == 0, 1)).flatten(-3)
