"""Turn a metric into the plain data of a weights file, and its options back again."""

import dataclasses
from typing import Any

import torch

from .. import invariances

INVARIANCES = {
    name: getattr(invariances, name)
    for name in sorted(set(invariances.__all__) - {"Invariance", "Transform", "learn"})
}
_SAVED = INVARIANCES | {"Learned": invariances._Learned}
# Setting one of these on a metric that lacks it would silently do nothing.
OPTIONS = frozenset(
    {"preset", "learnable", "color", "levels", "sigmas", "neighbor_weights", "level_weights", "band_weights"}
    | {
        f"{name}_weight"
        for name in ("texture", "mse", "grid", "color", "blocking", "halo", "chroma", "contrast")
    }
    | {"exponent", "middle_grey", "max_shift", "invariances", "tolerance"}
)


def is_loadable(kind: type) -> bool:
    """Return whether it is one of our metrics, or a subclass that only lists other terms."""
    return kind.__module__.partition(".")[0] == __name__.partition(".")[0] or "table" in vars(kind)


def described(metric: Any) -> dict[str, Any]:
    """Return the class and options of a metric. A wrapped one's weights are in the wrapper's state."""
    name = type(metric).__name__
    if not is_loadable(type(metric)):
        raise TypeError(f"cannot save {name}: load knows only the built-in metrics. Save its state_dict().")
    options = {option: _encoded(value) for option, value in metric._options().items()}
    return {"metric": name, "options": options, "purpose": metric.purpose}


def _encoded(value: Any) -> Any:
    if isinstance(value, (tuple, list)):
        return [_encoded(each) for each in value]
    if isinstance(value, torch.Tensor):
        return {"tensor": value.tolist()}
    if isinstance(value, torch.nn.Module) and is_loadable(type(value)):
        return described(value)
    if type(value) in _SAVED.values():
        return {"invariance": type(value).__name__.lstrip("_"), **dataclasses.asdict(value)}
    if callable(value) or isinstance(value, invariances.Invariance):
        shown = type(value).__name__ if isinstance(value, torch.nn.Module) else repr(value)
        raise ValueError(
            f"it holds a function of your own ({shown}), and the file holds no code. "
            "Save its state_dict() instead, and build the metric again where you load that."
        )
    return value


def decoded(value: Any) -> Any:
    """Return an option that is not itself a metric."""
    if isinstance(value, list):
        return [decoded(each) for each in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"tensor"}:
        return torch.tensor(value["tensor"], dtype=torch.float64, device="cpu")
    if value.get("invariance") not in _SAVED:
        raise ValueError(f"it names an unknown invariance, {value!r}")
    return _SAVED[value["invariance"]](**{name: each for name, each in value.items() if name != "invariance"})
