"""The JSON file that holds a metric's options and weights."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import torch

from .. import invariances
from .._support.atomic import replacing

_FORMAT, _VERSION = "torch-perceptual", 1
INVARIANCES = {
    name: getattr(invariances, name)
    for name in set(invariances.__all__) - {"Invariance", "Transform", "learn"}
}
_SAVED = INVARIANCES | {"Learned": invariances._Learned}


def write(path: str | os.PathLike[str], metric: type, options: dict[str, Any], state: dict[str, Any]) -> None:
    if not _is_ours(metric):
        raise TypeError(
            f"cannot save {metric.__name__}: load knows only the built-in metrics. Save its state_dict()."
        )
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "metric": metric.__name__,
        "options": options,
        "state": state,
    }
    try:
        text = json.dumps(document, indent=1, allow_nan=False, default=_encode)
    except ValueError as error:
        raise ValueError(f"cannot save {metric.__name__}: {error}") from None
    with replacing(Path(path)) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(f"{__name__.partition('.')[0]}.")


def _encode(value: Any) -> dict[str, Any]:
    if isinstance(value, torch.nn.Module) and _is_ours(type(value)):  # its weights are in the wrapper's state
        return {"metric": type(value).__name__, "options": value._options()}  # type: ignore[operator]
    if isinstance(value, torch.Tensor):
        return {"tensor": value.tolist()}
    if type(value) not in _SAVED.values():
        shown = type(value).__name__ if isinstance(value, torch.nn.Module) else repr(value)
        raise ValueError(
            f"it holds a function of your own ({shown}), and the file holds no code. "
            "Save its state_dict() instead, and build the metric again where you load that."
        )
    return {"invariance": type(value).__name__.lstrip("_"), **dataclasses.asdict(value)}


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Return the metric's class name, options and state."""
    try:
        document = json.loads(Path(path).read_bytes(), object_hook=_decode_tensor)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is damaged or not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f'it is not a saved metric: "format": "{_FORMAT}" is missing')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"it is damaged: its format version is {version!r}")
    if version > _VERSION:
        raise ValueError(
            f"its format version {version} is newer than {_VERSION}, the last that this release reads. "
            "Upgrade torch-perceptual."
        )
    for key, kind in (("metric", str), ("options", dict), ("state", dict)):
        if not isinstance(document.get(key), kind):
            raise ValueError(f'it is damaged: "{key}" is missing or of the wrong type')
    return document["metric"], document["options"], document["state"]


def _decode_tensor(entry: dict[str, Any]) -> Any:
    return torch.tensor(entry["tensor"], dtype=torch.float64) if entry.keys() == {"tensor"} else entry


def decode_invariance(entry: Any) -> invariances.Invariance:
    if not isinstance(entry, dict) or entry.get("invariance") not in _SAVED:
        raise ValueError(f"it names an unknown invariance, {entry!r}")
    return _SAVED[entry.pop("invariance")](**entry)
