"""The metrics as functions: `function(prediction, target, mask=None, **options)`.

They are `texture_nlpd`, `nlpd`, `display_nlpd`, `adaptive_distortion`, `weber_distance`, `weber_ratio`,
`delta_e` and `scielab`. Each takes the options of its class, except `learnable`. They never look for likely
mistakes, and so never make a GPU wait.
"""

from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from ._metrics.base import Metric
from ._metrics.nlpd import NLPD
from ._metrics.registry import built_in
from .invariances import Invariance, Transform

_MOST_KEPT = 64
_kept: dict[Any, Metric] = {}


class _Twin(Protocol):
    def __call__(
        self, prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any
    ) -> Tensor: ...


def normalized_pyramid(image: Tensor, **options: Any) -> list[Tensor]:
    """Return the normalized pyramid of images `(*, C, H, W)`, fine to coarse. The options are `NLPD`'s."""
    return _metric(NLPD, options).pyramid(image)


def _twin(kind: type[Metric]) -> _Twin:
    def function(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
        data_range = options.pop("data_range", None)
        return _metric(kind, options).forward(prediction, target, mask, data_range=data_range)

    function.__name__ = function.__qualname__ = kind._function
    function.__doc__ = (
        f"Compute `{kind.__name__}` as a function. The keyword options are those of that class."
    )
    return function


def _metric(kind: type[Metric], options: dict[str, Any]) -> Any:
    """Return the metric. It is kept for later calls, unless an option is a tensor or a function."""
    if options.get("learnable"):
        raise ValueError(f"a function cannot keep weights; use the module {kind.__name__}(learnable=True)")
    key = None if torch.compiler.is_compiling() else _frozen((kind.__name__, *options.items()))
    metric = None if key is None else _kept.get(key)
    if metric is None:
        metric = kind(**options)
        metric._looks_for_mistakes = False
        if key is not None:
            if len(_kept) >= _MOST_KEPT:
                _kept.clear()
            _kept[key] = metric
    return metric


def _frozen(value: Any) -> Any:
    """Return a cache key, or `None`. It holds the types too, since `True` equals 1 but may be refused."""
    if isinstance(value, (list, tuple)):
        parts = tuple(map(_frozen, value))
        return None if None in parts else parts
    is_built_in = type(value).__module__ == Invariance.__module__ and not isinstance(value, Transform)
    return (type(value), value) if is_built_in or isinstance(value, (int, float, str, type(None))) else None


_twins = {kind._function: _twin(kind) for kind in built_in().values() if "_function" in vars(kind)}
globals().update(_twins)
__all__ = ["normalized_pyramid"]
__all__.extend(_twins)

if TYPE_CHECKING:

    def __getattr__(name: str) -> _Twin: ...
