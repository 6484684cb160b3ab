"""Count what one forward and backward pass costs. The benchmarks count in the same way."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

Loss = Callable[[Tensor, Tensor], Tensor]
Step = Callable[[], object]


def images(shape: tuple[int, ...], device: torch.device | str) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    target = torch.rand(shape, generator=generator)
    prediction = (target + 0.05 * torch.randn(shape, generator=generator)).clamp(0, 1)
    return prediction.to(device).requires_grad_(), target.to(device)


def step_of(loss: Loss, prediction: Tensor, target: Tensor) -> Step:
    """Return a step of forward and backward, to the prediction and to any weights of the loss."""
    weights = [p for p in loss.parameters() if p.requires_grad] if isinstance(loss, torch.nn.Module) else []
    return lambda: torch.autograd.grad(loss(prediction, target), [prediction, *weights])


def kept_inputs(loss: Loss, prediction: Tensor, target: Tensor) -> float:
    """Return the memory that the graph keeps alive beyond the inputs, in units of one input."""
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loss(prediction, target)
    for image in (prediction, target):
        storages.pop(image.untyped_storage().data_ptr(), None)
    return sum(storage.nbytes() for storage in storages.values()) / prediction.nbytes


class Operators(TorchDispatchMode):
    """Records every operator dispatched, views aside, and the devices of their arguments."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Any] = []
        self.devices: set[str] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.devices |= {leaf.device.type for leaf in tree_leaves(args) if isinstance(leaf, Tensor)}
        if not func.is_view:
            self.calls.append(func)
        return func(*args, **(kwargs or {}))
