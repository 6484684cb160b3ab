"""What the CPU kernels share: how they are compiled, and how they are spread over the cores.

Numba's own thread pools are either unsafe in Python threads or unsafe after a fork, so the kernels
are serial, release the GIL, and run in a pool of ours.
"""

import logging
import os
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from torch import Tensor

log = logging.getLogger(__name__)

Array = np.ndarray[Any, np.dtype[Any]]
Work = Callable[..., None]

# The kernels allocate nothing, so their views need no reference counts, which would cost a fifth of the time.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}

# No flag may drop NaNs, or round the two images differently. Only sums may be reordered.
jit: Callable[[Any], Any] = numba.njit(fastmath={"contract"}, **_INNER)
jit_sum: Callable[[Any], Any] = numba.njit(fastmath={"contract", "reassoc", "nsz"}, **_INNER)


def kernel(function: Work) -> Any:
    """An entry point, kept on disk beside the package or else in the user's cache folder."""
    # Numba notices changes only in the function's own file, so the name stands for those that it draws on.
    function.__qualname__ += f"_{_sources_digest()}"
    compiled = partial(numba.njit, nogil=True, fastmath={"contract"}, no_cfunc_wrapper=True, **_OPTIONS)
    try:
        return compiled(cache=True)(function)
    except RuntimeError:
        log.warning("found no writable folder to keep compiled kernels in; set NUMBA_CACHE_DIR to one")
        return compiled()(function)


@cache
def _sources_digest() -> str:
    package = Path(__file__).parents[1]
    names = (
        "_kernels/*_numba.py",
        "_kernels/cpu.py",
        "_kernels/adaptive.py",
        "_ops/colour.py",
        "_ops/pyramid.py",
    )
    sources = [path.read_bytes() for name in names for path in sorted(package.glob(name))]
    return f"{zlib.crc32(b''.join(sources)):08x}"


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"]
        if function.py_func.__module__.startswith(f"{__package__}.") and function.targetoptions.get("nogil"):
            _announce(function.py_func.__module__.rpartition(".")[2].removesuffix("_numba"))

    def on_end(self, ended: Any) -> None:
        pass


@cache
def _announce(metric: str) -> None:
    log.warning(
        "compiling the %s kernel for this processor; that takes seconds, and is kept for later runs", metric
    )


event.register("numba:compile", _Announcer())


def array(tensor: Tensor | None, *shape: int) -> Array:
    """A view, or an empty array for `None`: one type for both means one compilation."""
    return np.empty((0,) * len(shape), np.float32) if tensor is None else tensor.numpy().reshape(shape)


def add_up(parts: Array, values: Tensor, slopes: Tensor) -> None:
    """Sum over the first axis. The last holds a value, then its gradients to the weights."""
    with np.errstate(all="ignore"):
        totals = parts.sum(0)
        values.numpy()[:], slopes.numpy()[:] = totals[..., 0], totals[..., 1:]


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "torch-perceptual")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)  # threads do not survive it


def run(work: Work, tasks: Sequence[tuple[int, ...]], allocate: Callable[[], tuple[Any, ...]]) -> None:
    """Call `work(*scratch, *task)` for every task, on up to `torch.get_num_threads()` threads.

    Each thread allocates its scratch once, and takes the next task when it is free. Nobody waits for a
    thread that has not started, so a core that is busy with other work costs only its share.
    """
    queue = deque(tasks)

    def drain() -> None:
        scratch = allocate()
        while True:
            try:
                task = queue.popleft()
            except IndexError:
                return
            work(*scratch, *task)

    spare_threads, helpers = torch.get_num_threads() - 1, []
    try:
        for _ in range(min(spare_threads, len(tasks) - 1)):
            helpers.append(_helpers(spare_threads).submit(drain))
    except RuntimeError:  # Python is exiting, and starts no more work in threads
        pass
    try:
        drain()
    finally:
        queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def groups(count: int, pixels_each: int, pixels_a_task: int) -> list[tuple[int, int]]:
    """Ranges of images that are each worth handing to a thread."""
    step = max(pixels_a_task // pixels_each, 1)
    return [(first, min(first + step, count)) for first in range(0, count, step)]
