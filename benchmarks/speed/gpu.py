"""Count what a GPU would have to do, and time the host's part. It needs no GPU."""

import multiprocessing
from unittest.mock import patch

import torch
import torch.nn.functional as F

from tests.costs import images, step_of
from tests.kernels import ptx, stub_driver
from tests.kernels.gpu_costs import LOSSES, launches, work

from ..tables import markdown
from .measure import hardware, median_seconds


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
