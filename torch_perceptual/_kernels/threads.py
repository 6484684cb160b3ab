"""Spread a CPU kernel's tasks over `torch.get_num_threads()` threads.

Numba's own pools are either unsafe in Python threads or unsafe after a fork, so the kernels are serial and
release the GIL. They run on torch's OpenMP threads where those can be reached: after any operation they
spin for milliseconds, and would take half of the cores from threads of ours.
"""

import ctypes
import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

Work = Callable[..., None]

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.py_object)
_call = _CALLBACK(lambda function: function())
_PROCESS = os.getpid()


def run(work: Work, tasks: Sequence[tuple[int, ...]], allocate: Callable[[], tuple[Any, ...]]) -> None:
    """Call `work(*scratch, *task)` for every task. Each thread allocates its scratch once."""
    queue, errors = deque(tasks), list[BaseException]()

    def drain() -> None:
        try:
            scratch = allocate() if queue else ()
            while task := next_task():
                work(*scratch, *task)
        except BaseException as error:  # it cannot pass through OpenMP
            errors.append(error)
            queue.clear()

    def next_task() -> tuple[int, ...] | None:
        try:
            return queue.popleft()
        except IndexError:
            return None

    count = torch.get_num_threads()
    if count == 1 or len(tasks) == 1:
        drain()
    elif not _may_be_forked() and (parallel := _openmp()):
        parallel(_call, drain, count, 0)
    else:
        _in_own_threads(drain, count)
    if errors:
        raise errors[0]


@cache
def _openmp() -> Any:
    """The entry point that the runtimes of GNU, LLVM and Intel share, from the one that torch has loaded."""
    with suppress(OSError, AttributeError, StopIteration):
        library = next(Path(torch.__file__).with_name("lib").glob("libtorch_cpu.*"))
        parallel = ctypes.CDLL(str(library)).GOMP_parallel
        parallel.argtypes, parallel.restype = (
            [_CALLBACK, ctypes.py_object, ctypes.c_uint, ctypes.c_uint],
            None,
        )
        return parallel
    return None


def _may_be_forked() -> bool:
    """OpenMP hangs in a forked process, if its parent had used it."""
    return os.getpid() != _PROCESS or multiprocessing.parent_process() is not None


@cache
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    """For each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(count, "torch-perceptual")


def _in_own_threads(drain: Callable[[], None], count: int) -> None:
    helpers = []
    with suppress(RuntimeError):  # Python is exiting, and starts no more work in threads
        for _ in range(count - 1):
            helpers.append(_helpers(count - 1, os.getpid()).submit(drain))
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def groups(count: int, pixels_each: int, pixels_a_task: int) -> list[tuple[int, int]]:
    """Ranges of images that are each worth handing to a thread."""
    step = max(pixels_a_task // pixels_each, 1)
    return [(first, min(first + step, count)) for first in range(0, count, step)]
