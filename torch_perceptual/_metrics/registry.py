"""Find a metric by its name, and build one from a saved file."""

import os
import pkgutil
from functools import cache
from importlib import import_module
from typing import Any

import torch

from .._compat import with_a_dimension
from . import weights_file
from .aligned import Aligned
from .base import Metric
from .weberized import Weberized


@cache
def built_in() -> dict[str, type[Metric]]:
    """Every metric in this folder, by its name on the command line."""
    folder = [os.path.dirname(__file__)]
    modules = [import_module(f"{__package__}.{module.name}") for module in pkgutil.iter_modules(folder)]
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    return {kind._command: kind for kind in classes if issubclass(kind, Metric) and "_command" in vars(kind)}


def load(path: str | os.PathLike[str], **options: Any) -> Metric:
    """Read a file written by `Metric.save`, `fit` or `tune`. No code in it is run.

    Args:
        path: The JSON file.
        **options: Options to change, such as `reduction` or `data_range`. The new metric starts
            from the saved one's weights: `learnable=False` freezes them, `learnable=True` learns on.

    Raises:
        ValueError: The file is damaged, or its format is newer than this release.

    Examples:
        >>> frozen = load("weights.json", learnable=False)  # doctest: +SKIP
    """
    try:
        metric = _build(*weights_file.read(path))
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
    return metric._rebuilt(**options) if options else metric


def _constructed(name: str, options: dict[str, Any]) -> Metric:
    classes = {metric.__name__: metric for metric in (*built_in().values(), Aligned, Weberized)}
    if name not in classes:
        raise ValueError(f"it holds {name!r}, which is none of {', '.join(classes)}")
    if "invariances" in options:
        options["invariances"] = list(map(weights_file.decode_invariance, options["invariances"]))
    if isinstance(wrapped := options.get("loss"), dict):
        options["loss"] = _constructed(wrapped.get("metric", ""), dict(wrapped.get("options", {})))
    return classes[name](**options)


def _build(name: str, options: dict[str, Any], state: dict[str, Any]) -> Metric:
    metric = _constructed(name, options)
    expected = metric.state_dict()
    if state.keys() != expected.keys():
        raise ValueError(f"it is damaged: expected the weights {sorted(expected)}; got {sorted(state)}")
    tensors = {
        key: with_a_dimension(torch.tensor(values, dtype=torch.float64, device="cpu"))
        for key, values in state.items()
    }
    for key, tensor in tensors.items():
        if tensor.shape != expected[key].shape or not tensor.isfinite().all():
            raise ValueError(
                f"it is damaged: {key} must be finite numbers of shape {tuple(expected[key].shape)}"
            )
    if any((tensor.float() != tensor).any() for tensor in tensors.values()):
        metric.double()  # it was trained in float64
    metric.load_state_dict(tensors)
    return metric
