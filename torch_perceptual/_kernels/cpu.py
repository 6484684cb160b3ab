"""What the CPU kernels share: how they are compiled and kept, and how tensors reach them."""

import logging
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from torch import Tensor

log = logging.getLogger(__name__)

Array = np.ndarray[Any, np.dtype[Any]]

# The kernels allocate nothing, so their views need no reference counts, which are slow to compile and to run.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}

# No flag may drop NaNs, or round the two images differently. Only sums may be reordered.
jit: Callable[[Any], Any] = numba.njit(fastmath={"contract"}, **_INNER)
jit_sum: Callable[[Any], Any] = numba.njit(fastmath={"contract", "reassoc", "nsz"}, **_INNER)


def kernel(function: Callable[..., None]) -> Any:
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
        totals = parts[0] if len(parts) == 1 else parts.sum(0)
        values.numpy()[:] = totals[..., 0]
        if slopes.numel():
            slopes.numpy()[:] = totals[..., 1:]
