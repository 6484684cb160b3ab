"""Build a metric from a saved file."""

import os
from typing import Any

import torch

from .. import _weights_file
from .adaptive import AdaptiveDistortion
from .base import Metric
from .delta_e import DeltaE
from .nlpd import NLPD
from .rmse import RMSE
from .scielab import SCIELAB
from .weber import WeberDistance, WeberRatio

# By their names on the command line.
METRICS: dict[str, type[Metric]] = {
    "nlpd": NLPD,
    "adaptive": AdaptiveDistortion,
    "weber": WeberDistance,
    "weber-ratio": WeberRatio,
    "delta-e": DeltaE,
    "scielab": SCIELAB,
    "rmse": RMSE,
}


def load(path: str | os.PathLike[str], **options: Any) -> Metric:
    """Read a file written by `Metric.save`, `fit` or `tune`. No code in it is run.

    Args:
        path: The JSON file.
        **options: Options to change, such as `reduction` or `data_range`. The new metric starts
            from the saved one's weights: `learnable=False` freezes them, `learnable=True` learns on.

    Raises:
        ValueError: The file is damaged, or its format is newer than this release.
    """
    try:
        metric = _build(*_weights_file.read(path))
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
    return metric._rebuilt(**options) if options else metric


def _build(name: str, options: dict[str, Any], state: dict[str, Any]) -> Metric:
    classes = {metric.__name__: metric for metric in METRICS.values()}
    if name not in classes:
        raise ValueError(f"it holds {name!r}, which is none of {', '.join(classes)}")
    metric = classes[name](**options)
    expected = metric.state_dict()
    if state.keys() != expected.keys():
        raise ValueError(f"it is damaged: expected the weights {sorted(expected)}; got {sorted(state)}")
    tensors = {key: torch.tensor(values, dtype=torch.float64) for key, values in state.items()}
    for key, tensor in tensors.items():
        if tensor.shape != expected[key].shape or not tensor.isfinite().all():
            raise ValueError(
                f"it is damaged: {key} must be finite numbers of shape {tuple(expected[key].shape)}"
            )
    if any((tensor.float() != tensor).any() for tensor in tensors.values()):
        metric.double()  # it was trained in float64
    metric.load_state_dict(tensors)
    return metric
