"""Spread a CPU kernel's tasks over `torch.get_num_threads()` threads.

Numba's own pools are either unsafe in Python threads or unsafe after a fork, so the kernels are serial and
release the GIL. They run on torch's OpenMP threads where those can be reached: after any operation they
spin for milliseconds, and would take half of the cores from threads of ours.
"""

import ctypes
import multiprocessing
import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

Work = Callable[..., None]

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.py_object)
_PROCESS, _helper = os.getpid(), threading.local()


@_CALLBACK
def _call(function: Callable[[], None]) -> None:
    """Run in one of OpenMP's threads. Python would build and free a state for it at every call, which takes
    as long as a small task, so one reference to that state is never given back."""
    if not hasattr(_helper, "state"):
        _helper.state = ctypes.pythonapi.PyGILState_Ensure()
    function()


def run(work: Work, tasks: Sequence[tuple[Any, ...]], allocate: Callable[[], tuple[Any, ...]]) -> None:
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

    def next_task() -> tuple[Any, ...] | None:
        try:
            return queue.popleft()
        except IndexError:
            return None

    count = torch.get_num_threads()
    if count == 1 or len(tasks) == 1:
        drain()
    elif not _may_be_forked() and (runtime := _openmp()):
        with _Team(runtime, drain, count):
            drain()  # outside any callback, where Python would drop what a signal's handler raises
    else:
        _in_own_threads(drain, count)
    if errors:
        raise errors[0]


def run_here(work: Work, tasks: Sequence[tuple[Any, ...]], allocate: Callable[[], tuple[Any, ...]]) -> None:
    """Do as `run` does, in this thread."""
    scratch = allocate()
    for task in tasks:
        work(*scratch, *task)


class _Team:
    """Within the block, OpenMP's other threads run `work`.

    Entering and leaving are C functions, so no interrupt can come between them and the block.
    """

    __enter__: Any = property(operator.attrgetter("start"))
    __exit__: Any = property(operator.attrgetter("end"))

    def __init__(self, runtime: Any, work: Callable[[], None], count: int) -> None:
        self.start, self.end = partial(runtime[0], _call, work, count), runtime[1]


@cache
def _openmp() -> Any:
    """Find the entry points of the OpenMP runtime that torch has loaded: GNU's, LLVM's or Intel's."""
    with suppress(OSError, AttributeError, StopIteration):
        library = ctypes.CDLL(str(next(Path(torch.__file__).with_name("lib").glob("libtorch_cpu.*"))))
        start, end = library.GOMP_parallel_start, library.GOMP_parallel_end
        start.argtypes, start.restype = [_CALLBACK, ctypes.py_object, ctypes.c_uint], None
        end.argtypes, end.restype = [ctypes.py_object] * 3, None  # it ignores what `with` passes
        return start, end
    return None


def _may_be_forked() -> bool:
    """OpenMP hangs in a forked process, if its parent had used it."""
    return os.getpid() != _PROCESS or multiprocessing.parent_process() is not None


@cache
def _helpers(count: int, process: int) -> Any:
    """Return a pool of threads. Each process has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(count, "torch-perceptual")


def _in_own_threads(drain: Callable[[], None], count: int) -> None:
    helpers = [_helpers(count - 1, os.getpid()).submit(drain) for _ in range(count - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def groups(count: int, pixels_each: int, pixels_a_task: int) -> list[tuple[int, int]]:
    """Ranges of images that are each worth handing to a thread."""
    step = max(pixels_a_task // pixels_each, 1)
    return [(first, min(first + step, count)) for first in range(0, count, step)]
