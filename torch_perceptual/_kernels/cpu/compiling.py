"""How the CPU kernels are compiled and kept, and how tensors reach them."""

import logging
import threading
import zlib
from collections.abc import Callable
from functools import cache, partial
from importlib import resources
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.registry import cpu_target
from torch import Tensor

from ... import __version__

log = logging.getLogger(__name__)

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")

Array = np.ndarray[Any, np.dtype[Any]]

# The kernels allocate nothing, so their views need no reference counts, which are slow to compile and to run.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_njit: Any = numba.njit
# Inlined, because a call would reach the function's own copy in the process that compiled it, and a copy that
# was optimized again, and rounds otherwise, in those that load the cache.
_inner = partial(_njit, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)

# No flag may drop NaNs, or round the two images differently. Only sums may be reordered.
jit: Callable[[Any], Any] = _inner(fastmath={"contract"})
jit_sum: Callable[[Any], Any] = _inner(fastmath={"contract", "reassoc", "nsz"})

_turn = threading.Lock()


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile an entry point, and cache it beside the package or else in the user's cache folder."""
    function.__qualname__ += f"_{_digest()}"
    ready: list[Any] = []

    def call(*arguments: Any) -> None:
        if not ready:
            with _turn:
                if not ready:
                    ready.append(_prepared(function, tuple(map(numba.typeof, arguments))))
        ready[0](*arguments)

    return call


def _prepared(function: Callable[..., None], signature: tuple[Any, ...]) -> Any:
    def new(**caching: bool) -> Any:
        return _njit(nogil=True, fastmath={"contract"}, **caching, **_OPTIONS)(function)

    try:
        kept = new(cache=True)
        try:
            kept.compile(signature)
        except Exception:  # a damaged cache fails in many ways; any other cause will show again
            kept.recompile()  # empties it
            kept.compile(signature)
    except (RuntimeError, OSError):
        log.warning("found no writable folder to keep compiled kernels in; set NUMBA_CACHE_DIR to one")
        return new()
    return kept


@cache
def _digest() -> str:
    """Hash all files that the code depends on. Numba notices only changes to a function's own file.

    Machines that share a folder then write to different files, so none can be handed another's code.
    """
    package = resources.files(__name__.rsplit(".", 3)[0])
    names = (
        "_kernels/layout.py",
        *(f"_ops/{name}.py" for name in ("blocks", "colour", "phases", "pyramid", "transfer")),
    )
    sources = [*sorted(package.joinpath("_kernels/cpu").iterdir(), key=str), *map(package.joinpath, names)]
    texts = [file.read_bytes() for file in sources if file.name.endswith(".py") and file.is_file()]
    machine = __version__, numba.__version__, cpu_target.target_context.codegen().magic_tuple()
    return f"{zlib.crc32(b''.join([repr(machine).encode(), *texts])):08x}"


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"]
        if function.py_func.__module__.startswith(f"{__package__}.") and function.targetoptions.get("nogil"):
            _announce(function.py_func.__module__.rpartition(".")[2])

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
