"""How the CPU kernels are compiled and kept, and how tensors reach them."""

import gc
import logging
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib import resources
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.registry import cpu_target
from torch import Tensor

from ... import __version__
from .pipeline import Compiler
from .spans import Doubles, Floats, Span

log = logging.getLogger(__name__)

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")

Array = np.ndarray[Any, np.dtype[Any]]

# The kernels allocate nothing, so their views need no reference counts, which are slow to compile and to run.
_njit: Any = partial(
    numba.njit, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, pipeline_class=Compiler
)
_inner = partial(_njit, no_cpython_wrapper=True)

# No flag may drop NaNs, or round the two images differently. Only sums may be reordered.
jit: Callable[[Any], Any] = _inner(fastmath={"contract"})
inlined: Callable[[Any], Any] = _inner(fastmath={"contract"}, forceinline=True)  # for use in vectorized loops
jit_sum: Callable[[Any], Any] = _inner(fastmath={"contract", "reassoc", "nsz"})

_turn = threading.Lock()
_dispatchers: list[Any] = []  # they own the compiled code, which is called without them


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile an entry point, and cache it beside the package or else in the user's cache folder."""
    function.__qualname__ += f"_{_digest()}"
    ready: list[Any] = []

    def call(*arguments: Any) -> None:
        if not ready:
            with _turn, _without_collections():
                if not ready:
                    ready.append(_prepared(function, _signature(function, arguments)))
        ready[0](*arguments)

    return call


@contextmanager
def _without_collections() -> Iterator[None]:
    """Numba makes so many objects that the collector would walk all of torch's several times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _signature(holder: Any, values: Any) -> tuple[Any, ...]:
    """Return the types of a function's arguments, or of a named tuple's fields. Every call has the same."""
    kinds: list[Any] = []
    for hint, value in zip(holder.__annotations__.values(), values, strict=False):
        if hint in (Floats, Doubles):
            kinds.append(Span(hint.__metadata__[0]))
        elif hasattr(hint, "_fields"):
            kinds.append(numba.types.BaseTuple.from_types(_signature(hint, value), hint))
        else:
            kinds.append(numba.float32 if hint is np.float32 else numba.typeof(value))
    return tuple(kinds)


def _prepared(function: Callable[..., None], signature: tuple[Any, ...]) -> Any:
    def new(**caching: bool) -> Any:
        _dispatchers.append(_njit(nogil=True, fastmath={"contract"}, **caching)(function))
        return _dispatchers[-1]

    try:
        kept = new(cache=True)
        try:
            return kept.compile(signature)
        except Exception:  # a damaged cache fails in many ways; any other cause will show again
            kept.recompile()  # empties it
            return kept.compile(signature)
    except (RuntimeError, OSError):
        log.warning("found no writable folder to keep compiled kernels in; set NUMBA_CACHE_DIR to one")
        return new().compile(signature)


@cache
def _digest() -> str:
    """Hash all files that the code depends on. Numba notices only changes to a function's own file.

    Machines that share a folder then write to different files, so none can be handed another's code.
    """
    package = resources.files(__name__.rsplit(".", 3)[0])
    folders = [package / "ops", *(each for each in (package / "kernels").iterdir() if each.is_dir())]
    files = sorted((file for folder in folders for file in folder.iterdir()), key=str)
    texts = [file.read_bytes() for file in files if file.name.endswith(".py") and "gpu" not in file.name]
    machine = __version__, numba.__version__, cpu_target.target_context.codegen().magic_tuple()
    return f"{zlib.crc32(b''.join([repr(machine).encode(), *texts])):08x}"


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"]
        if function.py_func.__module__.startswith(__name__.rsplit(".", 2)[0]) and function.targetoptions.get(
            "nogil"
        ):
            _announce(function.py_func.__module__.split(".")[2])

    def on_end(self, ended: Any) -> None:
        pass


@cache
def _announce(metric: str) -> None:
    log.warning(
        "compiling the %s kernel for this processor; that takes seconds, and is kept for later runs", metric
    )


event.register("numba:compile", _Announcer())


def array(tensor: Tensor | None, *shape: int) -> Array:
    """Return a view, or an empty array for `None`, so that both cases share one compilation."""
    return np.empty((0,) * len(shape), np.float32) if tensor is None else tensor.numpy().reshape(shape)


def add_up(parts: Array, values: Tensor, slopes: Tensor) -> None:
    """Sum over the first axis. The last holds a value, then its gradients to the weights."""
    with np.errstate(all="ignore"):
        totals = parts.sum(0)
        values.numpy()[:] = totals[..., 0]
        slopes.numpy()[:] = totals[..., 1:].reshape(slopes.shape)
