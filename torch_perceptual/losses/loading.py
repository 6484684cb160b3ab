"""Build a metric from a weights file."""

import os
from collections.abc import Iterator
from typing import Any

import torch

from .. import storage
from ..ops import checks
from . import saving
from .adaptive import AdaptiveDistortion
from .aligned import Aligned
from .base import Metric
from .delta_e import DeltaE
from .display_nlpd import DisplayNLPD
from .nlpd import NLPD
from .scielab import SCIELAB
from .texture_nlpd import TextureNLPD
from .weber import WeberDistance, WeberRatio
from .weberized import Weberized

OURS = NLPD, TextureNLPD, DisplayNLPD, AdaptiveDistortion, WeberDistance, WeberRatio, DeltaE, SCIELAB


def load(path: str | os.PathLike[str], **options: Any) -> Metric:
    """Read a file written by `Metric.save`, `fit` or `tune`. No code in it is run.

    Args:
        path: The JSON file.
        **options: Options to change, such as `reduction` or `data_range`, but not the preset. The new metric
            starts from the saved one's weights: `learnable=False` freezes them, `learnable=True` learns on.

    Raises:
        ValueError: The file is damaged, or its format is newer than this release.

    Examples:
        >>> frozen = load("weights.json", learnable=False)  # doctest: +SKIP
    """
    try:
        document = storage.read_weights(path)
        metric = _constructed(document)
        _load_state(metric, document["state"])
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
    return metric._rebuilt(**options) if options else metric


def _with_subclasses(kind: type[Metric]) -> Iterator[type[Metric]]:
    """A subclass with terms of its own can be loaded once the program has defined it."""
    yield kind
    for subclass in kind.__subclasses__():
        yield from _with_subclasses(subclass)


def _constructed(document: dict[str, Any]) -> Metric:
    kinds = (each for kind in (*OURS, Aligned, Weberized) for each in _with_subclasses(kind))
    classes = {kind.__name__: kind for kind in kinds if saving.is_loadable(kind)}
    if (name := document.get("metric")) not in classes:
        raise ValueError(f"it holds {name!r}, which is none of {', '.join(classes)}")
    options: dict[str, Any] = {
        option: _constructed(value) if option == "loss" and isinstance(value, dict) else saving.decoded(value)
        for option, value in dict(document.get("options", {})).items()
    }
    metric = classes[name](**options)
    metric.purpose = checks.choice("purpose", document.get("purpose"), (None, "training", "scoring"))
    return metric


def _load_state(metric: Metric, state: dict[str, Any]) -> None:
    expected = metric.state_dict()
    if state.keys() != expected.keys():
        raise ValueError(f"it is damaged: expected the weights {sorted(expected)}; got {sorted(state)}")
    tensors = {
        key: torch.atleast_1d(torch.tensor(values, dtype=torch.float64, device="cpu"))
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
