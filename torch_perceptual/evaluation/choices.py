"""From the way users name metrics and devices to the things themselves."""

import copy
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import invariances
from ..files.images import Reading, both_ends
from ..losses import baselines, presets
from ..losses.base import Metric
from ..losses.display_nlpd import DisplayNLPD
from ..losses.loading import OURS, load
from ..losses.saving import INVARIANCES

Scorer = Callable[[Tensor, Tensor], Tensor]
Metrics = str | Metric | Sequence[str | Metric] | Mapping[str, str | Scorer]

DEFAULT_METRICS = ["nlpd", "texture-nlpd", "psnr"]
_BASELINES = (
    baselines.RMSE,
    baselines.PSNR,
    baselines.SSIM,
    baselines.MSSSIM,
    baselines.LPIPS,
    baselines.DISTS,
)
_BY_NAME: dict[str, type[Metric]] = {kind._command: kind for kind in (*OURS, *_BASELINES)}
_WORDS = {"true": True, "false": False, "none": None}


class Column(NamedTuple):
    metric: Scorer
    reading: Reading
    meaning: str = ""  # its name with the options that this implies, if there are any

    @property
    def higher_is_better(self) -> bool:
        return isinstance(self.metric, Metric) and self.metric.higher_is_better


def readings_of(columns: Mapping[str, Column]) -> set[Reading]:
    return {column.reading for column in columns.values()}


def named_metrics(
    metrics: Metrics, device: torch.device, reading: Reading | None = None, earlier: Collection[str] = ()
) -> dict[str, Column]:
    """Return each metric under its column's name, set to give one score for each image on [0, 1].

    The `earlier` columns get the meaning that they had before release 0.5.
    """
    if isinstance(metrics, Mapping):
        entries: list[tuple[str, Any]] = list(metrics.items())
    else:
        listed = [metrics] if isinstance(metrics, (str, Metric)) else metrics
        entries = [(type(m).__name__ if isinstance(m, Metric) else os.fspath(m), m) for m in listed]
    names = ["prediction", "target", *(name for name, _ in entries)]
    if not entries or len(set(names)) < len(names):
        raise ValueError(f"expected one or more metrics, with different names; got {names[2:]}")
    return {
        name: _for_scoring(metric, device, reading or Reading(), name in earlier) for name, metric in entries
    }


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


def is_metric_name(name: str) -> bool:
    classes = {"Aligned", "Weberized", *(kind.__name__ for kind in _BY_NAME.values())}
    return name in classes or name.partition(":")[0].lower() in _BY_NAME or name.lower().endswith(".json")


def as_measure(text: str) -> str:
    """Spell out what a name means when it evaluates. A class with no options is a loss, which differs."""
    name, _, listed = text.partition(":")
    given = {item.partition("=")[0].strip() for item in _split(listed)}
    if name.lower() == "nlpd" and not given & {"preset", "color", "color_weight"}:
        return f"{name}:color=luma,{listed}".rstrip(",")
    if name.lower() == "texture-nlpd" and "preset" not in given:
        return f"{name}:preset={presets.FOR_SCORING},{listed}".rstrip(",")
    return text


def _for_scoring(given: str | Scorer, device: torch.device, reading: Reading, is_earlier: bool) -> Column:
    text = "" if callable(given) else os.fspath(given)
    meaning = text if is_earlier else as_measure(text)
    metric = given if callable(given) else parse_metric(meaning)
    if not isinstance(metric, Metric):
        return Column(metric, reading)
    is_light = isinstance(metric, DisplayNLPD) and metric.transfer == "linear"
    reading = replace(
        reading,
        own_range=both_ends(_plain(metric.data_range)),
        is_light=is_light,
        is_luma=getattr(metric, "color", None) == "y",
        has_white=not is_light and metric._scale() != "light",
    )
    metric = copy.deepcopy(metric._as_before_0_5() if is_earlier else metric).to(device)
    metric.reduction, metric.data_range = "none", None
    if metric.data_range is not None:  # a wrapper falls back on the range of the metric in it
        metric.data_range = 1.0
    metric._looks_for_mistakes = False  # the files are looked at instead, so that the message can name them
    return Column(metric, reading, meaning * (meaning != text))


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
    if name.lower() not in _BY_NAME:
        raise ValueError(f"unknown metric {name!r}; expected one of {', '.join(_BY_NAME)}, or a saved .json")
    kind = _BY_NAME[name.lower()]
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
        if accelerator and chosen.type == accelerator.type and chosen.index is None:
            chosen = torch.device(chosen.type, _index_of_this_rank())
        torch.zeros(1, device=chosen).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {device!r}: {str(error).splitlines()[0]}") from None
    return chosen


def _index_of_this_rank() -> int:
    """A program that has joined a job has chosen its device. Under `torchrun` alone, the rank chooses."""
    current = torch.accelerator.current_device_index()
    if current or (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return current
    return int(os.environ.get("LOCAL_RANK", 0)) % torch.accelerator.device_count()
