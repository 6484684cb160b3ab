"""The metrics as functions. Each takes the options of its class, except `learnable`.

They keep no state, so they never look for likely mistakes and never make a GPU wait.
"""

from typing import Any

from torch import Tensor

from ._metrics.adaptive import AdaptiveDistortion
from ._metrics.base import Metric
from ._metrics.delta_e import DeltaE
from ._metrics.nlpd import NLPD
from ._metrics.scielab import SCIELAB
from ._metrics.weber import WeberDistance, WeberRatio

__all__ = [
    "adaptive_distortion",
    "delta_e",
    "nlpd",
    "normalized_pyramid",
    "scielab",
    "weber_distance",
    "weber_ratio",
]


def _once(kind: type[Metric], options: dict[str, Any]) -> Any:
    if options.get("learnable"):
        raise ValueError(f"a function cannot keep weights; use the module {kind.__name__}(learnable=True)")
    metric = kind(**options)
    metric._looks_for_mistakes = False
    return metric


def normalized_pyramid(image: Tensor, **options: Any) -> list[Tensor]:
    """The normalized Laplacian pyramid, fine to coarse. See `NLPD.pyramid`."""
    return _once(NLPD, options).pyramid(image)


def nlpd(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """The normalized Laplacian pyramid distance. See `NLPD`."""
    return _once(NLPD, options).forward(prediction, target, mask)


def adaptive_distortion(
    prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any
) -> Tensor:
    """The adaptive-basis distortion. See `AdaptiveDistortion`."""
    return _once(AdaptiveDistortion, options).forward(prediction, target, mask)


def weber_distance(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """The Weberized distance. See `WeberDistance`."""
    return _once(WeberDistance, options).forward(prediction, target, mask)


def weber_ratio(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """The squared error relative to the target. See `WeberRatio`."""
    return _once(WeberRatio, options).forward(prediction, target, mask)


def delta_e(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """The mean CIE colour difference. See `DeltaE`."""
    return _once(DeltaE, options).forward(prediction, target, mask)


def scielab(prediction: Tensor, target: Tensor, mask: Tensor | None = None, **options: Any) -> Tensor:
    """The mean spatial CIELAB difference. See `SCIELAB`."""
    return _once(SCIELAB, options).forward(prediction, target, mask)
