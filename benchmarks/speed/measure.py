"""Measure time and memory, and name the hardware."""

import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

import torch

from tests.costs import Step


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
