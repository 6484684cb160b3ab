"""Measure one forward and backward pass: time, kept bytes and operators."""

import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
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


def median_seconds(steps: dict[str, Step], device: torch.device, rounds: int) -> dict[str, float]:
    """The steps take turns, so that a busy spell slows all of them.

    Each turn starts with an untimed call: otherwise a step pays for the memory that the one before
    it gave back to the system, which a training loop does not.
    """
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            step()
            _synchronize(device)
            start = time.perf_counter()
            step()
            _synchronize(device)
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def _synchronize(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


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


def peak_megabytes(root: Path, *arguments: str) -> float:
    """Measure our command, which is run in the folder `root`."""
    command = ["-m", "torch_perceptual", *arguments]
    # Started from a small process, since a child inherits the peak of its parent.
    report = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    result = subprocess.run(
        [sys.executable, "-c", report, sys.executable, *command], cwd=root, capture_output=True, check=True
    )
    return int(result.stdout) / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}"
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].split(": ")[1] if names else platform.processor()
    return f"{device.type}: {processor}, {torch.get_num_threads()} threads, torch {torch.__version__}"
