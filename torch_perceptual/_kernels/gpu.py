"""What the GPU kernels share.

A program computes `BLOCK` consecutive samples of one plane, and reads only what earlier launches
wrote. So nothing needs an atomic or a barrier, and results repeat bit for bit. Offsets to a plane
have 64 bits, and those within it 32.
"""

import inspect
from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

BLOCK = tl.constexpr(512)
# Without fused multiply-adds, the compiler cannot round the two images differently.
OPTIONS = {"num_warps": 8, "enable_fp_fusion": False}


def kernel(function: Any) -> Any:
    """An entry point. It is compiled once for all sizes and addresses, so the probe covers every call."""
    return triton.jit(function, do_not_specialize=list(inspect.signature(function).parameters))


def launch(function: Any, programs: int, *arguments: Any) -> None:
    """On the first axis of the grid, the only one that takes over 65,535 programs."""
    # Triton launches on the current device and its current stream, wherever the tensors are.
    with torch.cuda.device(arguments[0].device) if arguments[0].is_cuda else nullcontext():
        function[(programs,)](*arguments, **OPTIONS)


def blocks(samples: int) -> int:
    return -(-samples // BLOCK.value)


def or_unused(tensor: Tensor | None, other: Tensor) -> tuple[Tensor, int]:
    """A pointer and the number of images behind it. Kernels never follow one with none."""
    return (other, 0) if tensor is None or not tensor.numel() else (tensor, len(tensor))


@triton.jit
def locate(height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """This program's plane, and its samples as index, row and column, for planes of one size."""
    count = tl.cdiv(height * width, BLOCK)
    index = tl.program_id(0) % count * BLOCK + tl.arange(0, BLOCK)
    return (tl.program_id(0) // count).to(tl.int64), index, index // width, index % width


@triton.jit
def sample(plane: tl.tensor, i: tl.tensor, j: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """0 beyond the border."""
    return tl.load(plane + (i * width + j), (i >= 0) & (i < height) & (j >= 0) & (j < width), other=0.0)


@triton.jit
def total(values: tl.tensor, count: tl.tensor, stride: tl.tensor) -> tl.tensor:
    """The sum of `count` values, always in the same order."""
    sums = tl.full((BLOCK,), 0, tl.float32)
    for start in range(0, count, BLOCK):
        index = start + tl.arange(0, BLOCK)
        sums += tl.load(values + index * stride, index < count, other=0.0)
    return tl.sum(sums)
