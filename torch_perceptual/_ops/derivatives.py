"""Ways to give autograd a hand-written first derivative without losing anything else.

Each helper takes the plain function too. That is what `torch.func` and exporters get, and what
second derivatives are taken through.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .modes import is_eager, is_transformed, needs_gradient, without_autocast

Gradients = Sequence[Tensor | None]
LinearMap = Callable[..., tuple[Tensor, ...]]


def linear(operator: LinearMap, adjoint: LinearMap, *inputs: Tensor) -> tuple[Tensor, ...]:
    """Apply a linear operator. Its backward pass is the adjoint, so nothing is saved."""
    if is_transformed() or not needs_gradient(*inputs):
        return operator(*inputs)
    return _Linear.apply(operator, adjoint, *inputs)


def with_derivative(
    function: Callable[..., Tensor], derivative: Callable[..., Gradients], *inputs: Any
) -> Tensor:
    """`function(*inputs)`, saving only the inputs for `derivative(upstream, *inputs)`."""
    if is_transformed() or not needs_gradient(*inputs):
        return function(*inputs)
    return _by_hand(function, lambda *given: (function(*given), ()), derivative, inputs)


def with_gradients(
    function: Callable[..., Tensor], both: Callable[..., tuple[Tensor, Gradients]], *inputs: Any
) -> Tensor:
    """One score an image, where `both` finds scores and their gradients more cheaply together.

    Each gradient has the shape of the scores, followed by the input's own trailing dimensions.
    """
    if is_transformed() or not needs_gradient(*inputs):
        return function(*inputs)
    return _by_hand(function, both, _chain_rule, inputs)


def _by_hand(function: Any, forward: Any, backward: Any, inputs: Sequence[Tensor | None]) -> Tensor:
    if torch.compiler.is_compiling():  # it refuses the same tensor twice
        inputs = _aliases(inputs)
    return _ByHand.apply(function, forward, backward, *inputs)


def _aliases(inputs: Sequence[Tensor | None]) -> list[Any]:
    return [x if x is None else x.view_as(x) for x in inputs]


def _chain_rule(upstream: Tensor, *inputs_then_gradients: Any) -> Gradients:
    gradients = inputs_then_gradients[len(inputs_then_gradients) // 2 :]
    return [
        None if g is None else g * upstream.reshape(upstream.shape + (1,) * (g.dim() - upstream.dim()))
        for g in gradients
    ]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operator: LinearMap, adjoint: LinearMap, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.operator, ctx.adjoint = operator, adjoint
        return operator(*inputs)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Gradients:
        with without_autocast(upstream[0].device):
            return None, None, *linear(ctx.adjoint, ctx.operator, *upstream)


class _ByHand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Any, forward: Any, backward: Any, *inputs: Tensor | None) -> Tensor:
        value, kept = forward(*inputs)
        ctx.function, ctx.derivative, ctx.input_count = function, backward, len(inputs)
        ctx.save_for_backward(*inputs, *kept)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Gradients:
        saved, wants_graph = ctx.saved_tensors, torch.is_grad_enabled()
        with without_autocast(upstream.device):
            if not (wants_graph or _is_batched(upstream)):
                return None, None, None, *ctx.derivative(upstream, *saved)
            with torch.enable_grad():
                # Aliases keep the derivatives partial when one input was computed from another.
                inputs = _aliases(saved[: ctx.input_count])
                wanted = [x for x in inputs if needs_gradient(x)]
                value = ctx.function(*inputs)
                found = iter(
                    torch.autograd.grad(value, wanted, upstream, create_graph=wants_graph, allow_unused=True)
                )
                return None, None, None, *(next(found) if needs_gradient(x) else None for x in inputs)


def _is_batched(upstream: Tensor) -> bool:
    """Whether many backward passes run at once, so that no gradient fits into a spare image."""
    return is_transformed() or (is_eager() and torch._C._functorch.is_legacy_batchedtensor(upstream))
