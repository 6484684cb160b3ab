"""The metrics as functions. Each takes the options of its class as keywords, except `learnable`."""

from typing import Any

import torch
from torch import Tensor

from .invariances import Invariance, Transform
from .losses import mistakes
from .losses.adaptive import AdaptiveDistortion
from .losses.base import Metric
from .losses.delta_e import DeltaE
from .losses.display_nlpd import DisplayNLPD
from .losses.nlpd import NLPD
from .losses.scielab import SCIELAB
from .losses.texture_nlpd import TextureNLPD
from .losses.weber import WeberDistance, WeberRatio

__all__ = [
    "adaptive_distortion",
    "delta_e",
    "display_nlpd",
    "nlpd",
    "normalized_pyramid",
    "scielab",
    "texture_nlpd",
    "weber_distance",
    "weber_ratio",
]

_MOST_KEPT = 64
_kept: dict[Any, Metric] = {}


def texture_nlpd(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """Compute `TextureNLPD`."""
    return _call(TextureNLPD, prediction, target, mask, options)


def nlpd(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """Compute `NLPD`."""
    return _call(NLPD, prediction, target, mask, options)


def display_nlpd(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """Compute `DisplayNLPD`."""
    return _call(DisplayNLPD, prediction, target, mask, options)


def adaptive_distortion(
    prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any
) -> Tensor:
    """Compute `AdaptiveDistortion`."""
    return _call(AdaptiveDistortion, prediction, target, mask, options)


def weber_distance(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """Compute `WeberDistance`."""
    return _call(WeberDistance, prediction, target, mask, options)


def weber_ratio(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """Compute `WeberRatio`."""
    return _call(WeberRatio, prediction, target, mask, options)


def delta_e(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """Compute `DeltaE`."""
    return _call(DeltaE, prediction, target, mask, options)


def scielab(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """Compute `SCIELAB`."""
    return _call(SCIELAB, prediction, target, mask, options)


def normalized_pyramid(image: Tensor, **options: Any) -> list[Tensor]:
    """Return the normalized pyramid of images `(*, C, H, W)`, fine to coarse. The options are `NLPD`'s."""
    return _metric(NLPD, options).pyramid(image)


def _call(kind: type[Metric], y: Tensor, x: Tensor, mask: Tensor | None, options: dict[str, Any]) -> Tensor:
    data_range = options.pop("data_range", None)
    metric = _metric(kind, options)
    if not torch.compiler.is_compiling():
        # Calls are independent, so each is checked where that is free. A GPU waits only for the first.
        is_on_cpu = isinstance(x, Tensor) and x.is_cpu
        metric._looks_for_mistakes = data_range is None and (is_on_cpu or metric in _kept.values())
        if is_on_cpu:
            metric._lookout = mistakes.Lookout()
    return metric.forward(y, x, mask, data_range=data_range)


def _metric(kind: type[Metric], options: dict[str, Any]) -> Any:
    """Return the metric. It is kept for later calls, unless an option is a tensor or a function."""
    if options.get("learnable"):
        raise ValueError(f"a function cannot keep weights; use the module {kind.__name__}(learnable=True)")
    key = None if torch.compiler.is_compiling() else _frozen((kind.__name__, *options.items()))
    if key is None:
        return kind(**options)
    if len(_kept) >= _MOST_KEPT:
        _kept.clear()
    return _kept.get(key) or _kept.setdefault(key, kind(**options))


def _frozen(value: Any) -> Any:
    """Return a cache key, or `None`. It holds the types too, since `True` equals 1 but may be refused."""
    if isinstance(value, (list, tuple)):
        parts = tuple(map(_frozen, value))
        return None if None in parts else parts
    is_built_in = type(value).__module__ == Invariance.__module__ and not isinstance(value, Transform)
    return (type(value), value) if is_built_in or isinstance(value, (int, float, str, type(None))) else None
