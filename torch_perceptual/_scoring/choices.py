"""From the way users name metrics and devices to the things themselves."""

import copy
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .. import invariances
from .._metrics.base import Metric
from .._metrics.registry import built_in, load
from .._weights_file import INVARIANCES

Scorer = Callable[[Tensor, Tensor], Tensor]
Metrics = str | Metric | Sequence[str | Metric] | Mapping[str, str | Scorer]

_WORDS = {"true": True, "false": False, "none": None}


def named_metrics(metrics: Metrics, device: torch.device) -> dict[str, Scorer]:
    """Each metric under its column's name, giving one score an image on [0, 1]."""
    if isinstance(metrics, Mapping):
        entries: list[tuple[str, Any]] = list(metrics.items())
    else:
        listed = [metrics] if isinstance(metrics, (str, Metric)) else metrics
        entries = [(type(m).__name__ if isinstance(m, Metric) else os.fspath(m), m) for m in listed]
    names = ["prediction", "target", *(name for name, _ in entries)]
    if not entries or len(set(names)) < len(names):
        raise ValueError(f"expected one or more metrics, with different names; got {names[2:]}")
    return {name: _for_scoring(metric, device) for name, metric in entries}


def _for_scoring(metric: str | Scorer, device: torch.device) -> Scorer:
    if not callable(metric):
        metric = parse_metric(os.fspath(metric))
    if not isinstance(metric, Metric):
        return metric
    metric = copy.deepcopy(metric).to(device)
    metric.reduction, metric.data_range = "none", None
    metric._looks_for_mistakes = False  # the reader has looked, and names the file
    return metric


def parse_metric(text: str) -> Metric:
    """`nlpd`, `nlpd:color=ycbcr,levels=5`, `weber:exponent=[1,0.5,1]` or `weights.json`."""
    if text.lower().endswith(".json"):
        if not os.path.isfile(text):
            raise ValueError(f"{text}: no such file")
        return load(text)
    name, _, listed = text.partition(":")
    if name.lower() not in built_in():
        raise ValueError(
            f"unknown metric {name!r}; expected one of {', '.join(built_in())}, or a saved .json"
        )
    kind = built_in()[name.lower()]
    options: dict[str, Any] = {}
    for item in _split(listed):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or key not in kind.option_names:
            raise ValueError(
                f"{text}: expected option=value with one of [{', '.join(kind.option_names)}]; got {item!r}"
            )
        options[key] = _invariances(value) if key == "invariances" else _value(value)
    try:
        return kind(**options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{text}: {error}") from None


def _split(text: str) -> list[str]:
    """At the commas outside brackets."""
    return [item for item in re.split(r",(?![^\[]*\])", text) if item.strip()]


def _value(text: str) -> Any:
    if text.startswith("[") and text.endswith("]"):
        return [_value(item.strip()) for item in _split(text[1:-1])]
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return _WORDS.get(text.lower(), text)


def _invariances(text: str) -> list[invariances.Invariance]:
    known = {name.lower(): kind for name, kind in INVARIANCES.items()}
    names = [name.strip().replace("-", "").replace("_", "").lower() for name in _split(text.strip("[]"))]
    if not set(names) <= known.keys():
        raise ValueError(f"invariances must be a list from [{','.join(sorted(INVARIANCES))}]; got {text!r}")
    return [known[name]() for name in names]


def pick_device(device: str | torch.device | None) -> torch.device:
    """By default the best one present. Under `torchrun`, each rank takes its own."""
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    try:
        chosen = torch.device(device or accelerator or "cpu")
        if (
            accelerator
            and chosen.type == accelerator.type
            and chosen.index is None
            and "LOCAL_RANK" in os.environ
        ):
            chosen = torch.device(
                chosen.type, int(os.environ["LOCAL_RANK"]) % torch.accelerator.device_count()
            )
        torch.zeros(1, device=chosen).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {device!r}: {str(error).splitlines()[0]}") from None
    return chosen
