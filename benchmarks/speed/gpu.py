"""Count what a GPU would have to do, and time the host's part. It needs no GPU."""

import ctypes
import multiprocessing
from unittest.mock import patch

import torch
import torch.nn.functional as F

import torch_perceptual as tp

from ..tables import markdown
from . import ptx, stub_driver
from .measure import Loss, Operators, hardware, images, median_seconds, step_of

LOSSES = {
    "sharp_v2": (tp.TextureNLPD(preset="sharp_v2"), 3),
    "sharp_v1": (tp.TextureNLPD(), 3),
    "NLPD, tuned_v1": (tp.NLPD(preset="tuned_v1"), 3),
    "NLPD, grey": (tp.NLPD(), 1),
    "NLPD, grey, learnable": (tp.NLPD(learnable=True), 1),
    "adaptive": (tp.AdaptiveDistortion(), 3),
}


def launches(loss: Loss, channels: int, stub: ctypes.CDLL) -> int:
    """Count those of one forward and backward pass: ours, and those of PyTorch's operators."""
    step, started = step_of(loss, *images((1, channels, 8, 8), "cpu")), ctypes.c_long.in_dll(stub, "launches")
    step()  # the first call makes the constants
    started.value = 0
    with Operators() as operators:
        step()
    names = map(str, operators.calls)
    return started.value + sum(
        not name.startswith("torch_perceptual") and "empty" not in name for name in names
    )


def work(loss: Loss, channels: int, side: int = 256) -> tuple[int, int]:
    """Count our kernels' instructions and loads for each pixel."""
    step_of(loss, *images((1, channels, 1, 1), "cpu"))()
    ptx.counts.clear()
    step_of(loss, *images((1, channels, side, side), "cpu"))()
    return ptx.counts["instructions"] // side**2, ptx.counts["loads"] // side**2


def on_the_host() -> tuple[dict[str, list[str]], float]:
    """Return each loss's launches, its host time over MSE's, and the same with ordinary launches."""
    stub, cpu = stub_driver.install(), torch.device("cpu")
    from torch_perceptual.kernels import triton_tools as launching

    cells = {name: [str(launches(*each, stub))] for name, each in LOSSES.items()}
    timed = LOSSES | {"mse_loss": (F.mse_loss, 3)}
    steps = {
        name: step_of(loss, *images((2, channels, 8, 8), "cpu")) for name, (loss, channels) in timed.items()
    }
    for shortcuts in (launching._shortcuts, dict.fromkeys(launching._shortcuts)):
        with patch.object(launching, "_shortcuts", shortcuts):
            seconds = median_seconds(steps, cpu, 300)
        for name in cells:
            cells[name].append(f"{seconds[name] / seconds['mse_loss']:.1f}")
    return cells, seconds["mse_loss"]


def main() -> None:
    with multiprocessing.get_context("spawn").Pool(1) as other:  # a process has one driver
        cells, seconds = other.apply(on_the_host)
    ptx.install()
    rows = [[name, *map(str, work(*each)), *cells[name]] for name, each in LOSSES.items()]
    print(hardware(torch.device("cpu")), f"; mse_loss takes {1e6 * seconds:.0f} µs", sep="")
    header = [
        "instructions a pixel",
        "loads a pixel",
        "launches",
        "host time / MSE's",
        "with ordinary launches",
    ]
    print(markdown(["loss", *header], rows))


if __name__ == "__main__":
    main()
