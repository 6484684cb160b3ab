"""From the way users name metrics and devices to the things themselves."""

import copy
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import invariances
from .._files.images import Reading, both_ends
from .._metrics.base import Metric
from .._metrics.display_nlpd import DisplayNLPD
from .._metrics.registry import built_in, load
from .._metrics.weights_file import INVARIANCES

Scorer = Callable[[Tensor, Tensor], Tensor]
Metrics = str | Metric | Sequence[str | Metric] | Mapping[str, str | Scorer]

_WORDS = {"true": True, "false": False, "none": None}


class Column(NamedTuple):
    metric: Scorer
    reading: Reading

    @property
    def higher_is_better(self) -> bool:
        return isinstance(self.metric, Metric) and self.metric.higher_is_better


def readings_of(columns: Mapping[str, Column]) -> set[Reading]:
    return {column.reading for column in columns.values()}


def named_metrics(
    metrics: Metrics, device: torch.device, reading: Reading | None = None
) -> dict[str, Column]:
    """Return each metric under its column's name, set to give one score for each image on [0, 1]."""
    if isinstance(metrics, Mapping):
        entries: list[tuple[str, Any]] = list(metrics.items())
    else:
        listed = [metrics] if isinstance(metrics, (str, Metric)) else metrics
        entries = [(type(m).__name__ if isinstance(m, Metric) else os.fspath(m), m) for m in listed]
    names = ["prediction", "target", *(name for name, _ in entries)]
    if not entries or len(set(names)) < len(names):
        raise ValueError(f"expected one or more metrics, with different names; got {names[2:]}")
    return {name: _for_scoring(metric, device, reading or Reading()) for name, metric in entries}


def files_of(metrics: Metrics) -> list[Path]:
    """Return the names among the metrics, since those of saved metrics are files that a command reads."""
    listed = (
        metrics.values()
        if isinstance(metrics, Mapping)
        else [metrics]
        if isinstance(metrics, (str, Metric))
        else metrics
    )
    return [Path(metric) for metric in listed if isinstance(metric, (str, os.PathLike))]


def _for_scoring(metric: str | Scorer, device: torch.device, reading: Reading) -> Column:
    if not callable(metric):
        metric = parse_metric(os.fspath(metric))
    if not isinstance(metric, Metric):
        return Column(metric, reading)
    own_range = both_ends(_plain(metric.data_range))
    is_light = isinstance(metric, DisplayNLPD) and metric.transfer == "linear"
    metric = copy.deepcopy(metric).to(device)
    metric.reduction, metric.data_range = "none", None
    if metric.data_range is not None:  # a wrapper falls back on the range of the metric in it
        metric.data_range = 1.0
    metric._looks_for_mistakes = False  # the reader has looked, and names the file
    return Column(metric, replace(reading, own_range=own_range, is_light=is_light))


def _plain(data_range: Any) -> Any:
    if isinstance(data_range, Tensor) and data_range.numel() != 1:
        raise ValueError("a data_range for each image cannot be matched to files; give one range")
    if isinstance(data_range, tuple):
        return tuple(map(_plain, data_range))
    return data_range.item() if isinstance(data_range, Tensor) else data_range


def parse_metric(text: str) -> Metric:
    """Read a metric such as `nlpd:color=ycbcr,levels=5`, `weber:exponent=[1,0.5,1]` or `weights.json`."""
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
    allowed = (*kind.option_names, "data_range")
    for item in _split(listed):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or key not in allowed:
            raise ValueError(
                f"{text}: expected option=value with one of [{', '.join(allowed)}]; got {item!r}"
            )
        options[key] = _invariances(value) if key == "invariances" else _value(value)
    try:
        return kind(**options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{text}: {error}") from None


def _split(text: str) -> list[str]:
    """Split the text at the commas outside brackets."""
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
    """Return the device, by default the best one present. Under `torchrun`, each rank takes its own."""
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
