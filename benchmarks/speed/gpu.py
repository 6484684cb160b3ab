"""Count what a GPU would have to do, and time the host's part. It needs no GPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
import torch.nn.functional as F

import torch_perceptual as tp

from ..tables import markdown
from . import ptx
from .measure import Loss, Operators, hardware, images, median_seconds, step_of

LOSSES = {
    "TextureNLPD": (tp.TextureNLPD(), 3),
    "NLPD, tuned_v1": (tp.NLPD(preset="tuned_v1"), 3),
    "NLPD, grey": (tp.NLPD(), 1),
    "NLPD, grey, learnable": (tp.NLPD(learnable=True), 1),
    "adaptive": (tp.AdaptiveDistortion(), 3),
}


@contextmanager
def stubbed() -> Iterator[list[Any]]:
    """Launches are listed, and not run."""
    from triton.runtime.jit import JITFunction

    launched: list[Any] = []
    with patch.object(JITFunction, "run", lambda function, *_, **__: launched.append(function)):
        yield launched


def launches(loss: Loss, channels: int) -> int:
    """Of one forward and backward pass: ours, and those of PyTorch's operators."""
    step = step_of(loss, *images((1, channels, 8, 8), "cpu"))
    step()  # the first call probes, and makes the constants
    with stubbed() as launched, Operators() as operators:
        step()
    names = map(str, operators.calls)
    return len(launched) + sum(
        not name.startswith("torch_perceptual") and "empty" not in name for name in names
    )


def work(loss: Loss, channels: int, side: int = 256) -> tuple[int, int]:
    """Instructions and loads for each pixel, PyTorch's own aside."""
    step_of(loss, *images((1, channels, 1, 1), "cpu"))()
    ptx.counts.clear()
    step_of(loss, *images((1, channels, side, side), "cpu"))()
    return ptx.counts["instructions"] // side**2, ptx.counts["loads"] // side**2


def main() -> None:
    ptx.install()
    rows = {name: [launches(*each), *work(*each)] for name, each in LOSSES.items()}
    timed = LOSSES | {"F.mse_loss": (F.mse_loss, 3)}
    steps = {
        name: step_of(loss, *images((2, channels, 8, 8), "cpu")) for name, (loss, channels) in timed.items()
    }
    with stubbed():
        seconds = median_seconds(steps, torch.device("cpu"), 300)
    cells = [
        [name, *map(str, row), f"{seconds[name] / seconds['F.mse_loss']:.1f}"] for name, row in rows.items()
    ]
    print(hardware(torch.device("cpu")), f"; mse_loss takes {1e6 * seconds['F.mse_loss']:.0f} µs", sep="")
    print(markdown(["loss", "launches", "instructions a pixel", "loads a pixel", "host time / MSE's"], cells))


if __name__ == "__main__":
    main()
