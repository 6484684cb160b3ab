"""What the GPU kernels share.

A program computes one tile of one plane, and reads nothing that another program of its launch writes. So
nothing needs an atomic, and results repeat bit for bit. Offsets to a plane have 64 bits, and those within
it 32.
"""

import inspect
from contextlib import nullcontext, suppress
from functools import partial
from operator import itemgetter
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.runtime import driver

# With four warps, a thread has four samples of one column, and works out its place once for them all.
_ROWS, _COLUMNS = 16, 32
ROWS, COLUMNS, LANES = tl.constexpr(_ROWS), tl.constexpr(_COLUMNS), tl.constexpr(_ROWS * _COLUMNS)
_AS_IT_IS = nullcontext()
# The releases whose source was read for the way in which `launch` calls a compiled kernel.
_IS_KNOWN_TRITON = (3, 5) <= tuple(map(int, triton.__version__.split(".")[:2])) <= (3, 9)
_shortcuts: dict[tuple[int, int], Any] = {}  # by kernel and device


def kernel(function: Any = None, *, warps: int = 4) -> Any:
    """Compile an entry point once for all sizes and addresses, so that the probe covers every call."""
    if function is None:
        return partial(kernel, warps=warps)
    names = list(inspect.signature(function).parameters)
    compiled = triton.jit(function, do_not_specialize=names)
    compiled.warps, compiled.pick_arguments = warps, itemgetter(*names)
    return compiled


def on_device(tensor: Tensor) -> Any:
    """Triton launches on the current device and its current stream, wherever the tensors are."""
    is_elsewhere = tensor.is_cuda and tensor.get_device() != torch.cuda.current_device()
    return torch.cuda.device(tensor.device) if is_elsewhere else _AS_IT_IS


def launch(function: Any, programs: int, *arguments: Any) -> None:
    """Launch on the first axis of the grid, the only one that takes over 65,535 programs.

    Triton spends most of a launch on finding the variant that suits the arguments. Our kernels have only
    one, so later launches go straight to it, as those of `torch.compile` do.
    """
    key = id(function), arguments[0].get_device()
    if shortcut := _shortcuts.get(key):
        run, current_stream, handles, _ = shortcut
        return run(programs, 1, 1, current_stream(key[1]), *handles, *arguments)
    # Only where `tl.fma` asks for it may the compiler fuse, so it cannot round the two images differently.
    compiled = function.run(
        *arguments, grid=(programs,), warmup=False, num_warps=function.warps, enable_fp_fusion=False
    )
    if key not in _shortcuts:
        _shortcuts[key] = _shortcut(compiled, key[1], arguments)


def launch_by_name(function: Any, programs: int, values: dict[str, Any]) -> None:
    """Launch a kernel with those of the values that its parameters name."""
    launch(function, programs, *function.pick_arguments(values))


def _shortcut(compiled: Any, device: int, arguments: tuple[Any, ...]) -> Any:
    """Return `None` if Triton's internals are not as expected. The ordinary launch then stays."""
    with suppress(AttributeError, TypeError):
        if _IS_KNOWN_TRITON:
            handles = compiled.function, compiled.packed_metadata, None, None, None  # no profiler's hooks
            # With no programs, the launcher checks its arguments and starts nothing.
            compiled.run(0, 1, 1, driver.active.get_current_stream(device), *handles, *arguments)
            return compiled.run, driver.active.get_current_stream, handles, compiled  # it owns the code
    return None


def constexpr_rows(matrix: tuple[tuple[float, ...], ...]) -> Any:
    """Before 3.8, Triton cannot compile a global tuple that holds plain floats."""
    return tl.constexpr(tuple(tuple(map(tl.constexpr, row)) for row in matrix))


def tiles(height: int, width: int) -> int:
    return -(-height // _ROWS) * -(-width // _COLUMNS)


def or_unused(tensor: Tensor | None, other: Tensor) -> tuple[Tensor, int]:
    """Return a pointer and the number of images behind it. Kernels never follow one with none."""
    return (other, 0) if tensor is None or not tensor.numel() else (tensor, tensor.shape[0])


@triton.jit
def tile_count(h: tl.tensor, w: tl.tensor) -> tl.tensor:
    return (h + ROWS - 1) // ROWS * ((w + COLUMNS - 1) // COLUMNS)


@triton.jit
def place(tile: tl.tensor, w: tl.tensor) -> tl.tuple:
    """Return the rows and columns of a tile's samples."""
    across, lane = (w + COLUMNS - 1) // COLUMNS, tl.arange(0, LANES)
    return tile // across * ROWS + lane // COLUMNS, tile % across * COLUMNS + lane % COLUMNS


@triton.jit
def locate(h: tl.tensor, w: tl.tensor) -> tl.tuple:
    """This program's plane, rows and columns, for planes of one size."""
    count = tile_count(h, w)
    i, j = place(tl.program_id(0) % count, w)
    return tl.program_id(0) // count, i, j


@triton.jit
def offset(index: tl.tensor, length: tl.tensor) -> tl.tensor:
    return index.to(tl.int64) * length


@triton.jit
def is_inside(i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor) -> tl.tensor:
    """Without a sign, what lies before the border is large too."""
    return (i.to(tl.uint32) < h.to(tl.uint32)) & (j.to(tl.uint32) < w.to(tl.uint32))


@triton.jit
def sample(plane: tl.tensor, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor) -> tl.tensor:
    """0 beyond the border."""
    return tl.load(plane + (i * w + j), is_inside(i, j, h, w), other=0.0)


@triton.jit
def put(plane: tl.tensor, values: tl.tensor, i: tl.tensor, j: tl.tensor, h: tl.tensor, w: tl.tensor) -> None:
    tl.store(plane + (i * w + j), values, is_inside(i, j, h, w))


@triton.jit
def weight_at(
    weights: tl.tensor,
    masks: tl.tensor,
    image: tl.tensor,
    length: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
) -> tl.tensor:
    """Return the samples' weights, which are 1 without masks. `weights` holds `length` for each mask."""
    if masks > 0:
        weight = sample(weights + offset(image % masks, length), i, j, h, w)
    else:
        weight = tl.where(is_inside(i, j, h, w), 1.0, 0.0)
    return weight


@triton.jit
def share_at(
    shares: tl.tensor,
    masks: tl.tensor,
    image: tl.tensor,
    length: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    h: tl.tensor,
    w: tl.tensor,
) -> tl.tensor:
    """Return the samples' shares in their plane's mean, from masks that add up to 1."""
    return weight_at(shares, masks, image, length, i, j, h, w) * tl.where(masks > 0, 1.0, 1.0 / (h * w))


@triton.jit
def total(values: tl.tensor, count: tl.tensor, stride: tl.tensor) -> tl.tensor:
    """Return the sum of `count` values, always in the same order."""
    sums = tl.full((LANES,), 0, tl.float32)
    for start in range(0, count, LANES):
        index = start + tl.arange(0, LANES)
        sums += tl.load(values + index * stride, index < count, other=0.0)
    return tl.sum(sums)
