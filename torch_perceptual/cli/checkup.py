"""The report of `torch-perceptual check`, as Markdown."""

import logging
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

import torch_perceptual as tp

from ..evaluation.choices import pick_device
from ..kernels.choice import native_backend, requested

log = logging.getLogger(__name__)

_SHAPE, _ROUNDS, _TOLERANCE = (8, 3, 256, 256), 5, 2e-3
_COLUMNS = ("metric", "backend", "value error", "gradient error", "ms", "reference ms", "mse_loss ms")

Loss = Callable[[Tensor, Tensor], Tensor]


def report(only: str | None) -> Iterator[str]:
    devices = [pick_device(only)] if only else _devices()
    versions = [f"{name} {_version(name)}" for name in ("torch", "numba", "triton")]
    yield ", ".join(
        [
            f"torch-perceptual {tp.__version__}",
            *versions,
            f"Python {platform.python_version()}",
            platform.platform(),
        ]
    )
    yield f"Forward and backward on {'×'.join(map(str, _SHAPE))} in float32."
    yield "Errors are relative to the reference in float64."
    generator = torch.Generator().manual_seed(0)
    target = torch.rand(_SHAPE, generator=generator)
    prediction = target + 0.05 * torch.randn(_SHAPE, generator=generator)
    metrics = {
        "TextureNLPD": tp.TextureNLPD(),
        "NLPD": tp.NLPD(),
        "NLPD tuned_v1": tp.NLPD(preset="tuned_v1"),
        "adaptive": tp.AdaptiveDistortion(),
    }
    with tp.backend("reference"):
        exact = {
            name: _step(metric, prediction.double(), target.double()) for name, metric in metrics.items()
        }
    for device in devices:
        yield from (
            "",
            f"{device}: {_describe(device)}",
            "",
            f"| {' | '.join(_COLUMNS)} |",
            "| --- " * len(_COLUMNS) + "|",
        )
        pair = prediction.to(device), target.to(device)
        for name, metric in metrics.items():
            backend = _backend_in_use(name, metric, *pair)
            found = zip(_step(metric, *pair), exact[name], strict=True)
            errors = [float((ours.cpu() - right).norm() / right.norm()) for ours, right in found]
            if not all(error < _TOLERANCE for error in errors):
                log.error("%s on %s disagrees with the reference", name, device)
            with tp.backend("reference"):
                plain = _milliseconds(metric, *pair)
            times = _milliseconds(metric, *pair), plain, _milliseconds(F.mse_loss, *pair)
            cells = [name, backend, *(f"{error:.1e}" for error in errors), *(f"{t:.2f}" for t in times)]
            yield f"| {' | '.join(cells)} |"


def _devices() -> list[torch.device]:
    kind = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    others = (
        [] if kind is None else [torch.device(kind.type, i) for i in range(torch.accelerator.device_count())]
    )
    return [torch.device("cpu"), *others]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _describe(device: torch.device) -> str:
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        runtime = torch.version.cuda or torch.version.hip
        return f"{torch.cuda.get_device_name(device)}, capability {major}.{minor}, runtime {runtime}"
    if device.type == "cpu":
        vectors = torch.backends.cpu.get_cpu_capability()
        return f"{platform.machine()}, {vectors}, {torch.get_num_threads()} threads"
    return platform.machine()


def _backend_in_use(name: str, metric: Loss, prediction: Tensor, target: Tensor) -> str:
    backend = native_backend(target.device) if requested() == "auto" else requested()
    try:
        with tp.backend(backend):  # type: ignore[arg-type]
            metric(prediction, target)
    except ValueError as error:
        log.log(
            logging.ERROR if "failed" in str(error) else logging.WARNING,
            "%s on %s: %s",
            name,
            target.device,
            error,
        )
        return f"reference, since {' '.join(str(error).split())[:300]}"
    return backend


def _step(loss: Loss, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    prediction = prediction.detach().requires_grad_()
    value = loss(prediction, target)
    return value.detach(), torch.autograd.grad(value, prediction)[0]


def _milliseconds(loss: Loss, prediction: Tensor, target: Tensor) -> float:
    ends = []
    for _ in range(_ROUNDS + 1):  # the first warms up
        _step(loss, prediction, target)
        if not target.is_cpu:
            torch.accelerator.synchronize(target.device)
        ends.append(time.perf_counter())
    return 1e3 * statistics.median(b - a for a, b in pairwise(ends))
