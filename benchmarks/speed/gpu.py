"""Count a GPU's launches and memory traffic, by watching Triton's interpreter. It needs no GPU."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from unittest.mock import patch

import numpy as np
import torch.nn.functional as F
from measure import Loss, Operators, images, markdown, step_of

import torch_perceptual as tp


@dataclass
class Launch:
    """The arguments, and the addresses of each load and of each store."""

    arguments: tuple[Any, ...]
    reads: list[np.ndarray] = field(default_factory=list)
    writes: list[np.ndarray] = field(default_factory=list)

    def bytes(self) -> int:
        """An address counts once a launch; the cache is taken to serve its neighbours' reads of it."""
        return 4 * sum(len(np.unique(np.concatenate(each))) for each in (self.reads, self.writes))


def hurry_interpreter() -> None:
    """Half of its time goes into checks for overflow, whose results it then ignores."""
    from triton.runtime.interpreter import interpreter_builder as builder

    builder.options = replace(builder.options, sanitize_overflow=False)


@contextmanager
def watched() -> Iterator[list[Launch]]:
    from triton.runtime.interpreter import InterpretedFunction, InterpreterBuilder

    launches: list[Launch] = []
    run, load, store = (
        InterpretedFunction.run,
        InterpreterBuilder.create_masked_load,
        InterpreterBuilder.create_masked_store,
    )

    def watched_run(self: Any, *arguments: Any, **options: Any) -> Any:
        launches.append(Launch(arguments))
        return run(self, *arguments, **options)

    def watched_load(self: Any, pointers: Any, mask: Any, *others: Any) -> Any:
        launches[-1].reads.append(pointers.data[mask.data.astype(bool)].ravel())
        return load(self, pointers, mask, *others)

    def watched_store(self: Any, pointers: Any, values: Any, mask: Any, *others: Any) -> Any:
        launches[-1].writes.append(pointers.data[mask.data.astype(bool)].ravel())
        return store(self, pointers, values, mask, *others)

    with (
        patch.object(InterpretedFunction, "run", watched_run),
        patch.multiple(
            InterpreterBuilder, create_masked_load=watched_load, create_masked_store=watched_store
        ),
    ):
        yield launches


def count(loss: Loss, shape: tuple[int, ...]) -> tuple[int, int]:
    """Launches and bytes of one forward and backward pass: ours, and those of PyTorch's operators."""
    step = step_of(loss, *images(shape, "cpu"))
    with tp.backend("triton"):
        step_of(loss, *images((1, shape[1], 1, 1), "cpu"))()  # the first call probes, and makes the constants
        with watched() as launches, Operators() as operators:
            step()
    calls = zip(map(str, operators.calls), operators.bytes, strict=True)
    moved = [size for name, size in calls if not name.startswith("torch_perceptual") and "empty" not in name]
    return len(launches) + len(moved), sum(launch.bytes() for launch in launches) + sum(moved)


def main() -> None:
    os.environ["TRITON_INTERPRET"] = "1"
    hurry_interpreter()
    losses = {
        "NLPD": (tp.NLPD(), 1),
        "NLPD, tuned_v1": (tp.NLPD(preset="tuned_v1"), 3),
        "NLPD, level_exponent=0.6": (tp.NLPD(level_exponent=0.6), 1),
        "NLPD, learnable": (tp.NLPD(learnable=True), 1),
        "adaptive": (tp.AdaptiveDistortion(), 3),
    }
    rows = []
    for name, (loss, channels) in losses.items():
        shape = (1, channels, 32, 48)
        (launches, moved), floor = count(loss, shape), count(F.mse_loss, shape)[1]
        rows.append([name, str(launches), f"{moved / floor:.1f}"])
    print(markdown(["loss", "launches", "bytes / those of `mse_loss`"], rows))


if __name__ == "__main__":
    main()
