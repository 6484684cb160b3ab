"""What exists only so that the programs and files of earlier releases keep working. It loads no torch."""

import functools
import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

# Release 0.1: subclasses define the hooks under the names on the right.
_HOOKS = {
    "error_map": "_map",
    "score_images": "_score",
    "check_channels": "_check_channels",
    "option_names": "_option_names",
}
# Options that came after a metric's first release, with the values that keep its earlier behaviour.
_LATER_OPTIONS: dict[str, dict[str, Any]] = {
    "NLPD": {"preset": None, "divisor": "own", "level_exponent": 1.0, "contrast_weight": 0.0},  # since 0.2
    "TextureNLPD": {
        "color": "ycbcr",
        "color_weight": 0.0,
        "blocking_weight": 0.0,
        "halo_weight": 0.0,
    },  # since 0.4
}


class EarlierMetrics:
    """A base of `Metric`, before `nn.Module`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith(f"{__package__}.") and "score_images" in vars(cls):
            cls.score_images = _taking_weight(vars(cls)["score_images"])  # type: ignore[attr-defined]
        for names in _HOOKS.items():
            # The nearest definition counts, under either name, also that of a mixin.
            hook = next(vars(base)[name] for base in cls.__mro__ for name in names if name in vars(base))
            if getattr(cls, names[0]) is not getattr(cls, names[1], None):
                for name in names:
                    setattr(cls, name, hook)

    def __setstate__(self, state: dict[str, Any]) -> None:
        later = _LATER_OPTIONS.get(self._built_in().__name__, {})  # type: ignore[attr-defined]
        super().__setstate__(later | state)  # type: ignore[misc]

    def _load_from_state_dict(self: Any, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name, offsets in self.named_parameters(prefix[:-1], recurse=False):
            if name in state_dict and offsets.shape == (1,):
                state_dict[name] = with_a_dimension(state_dict[name])
        super()._load_from_state_dict(state_dict, prefix, *arguments)  # type: ignore[misc]


def _taking_weight(score_images: Callable[..., Any]) -> Callable[..., Any]:
    """Release 0.3 called the mask `weight`, and subclasses may pass it on by that name."""

    @functools.wraps(score_images)
    def renamed(self: Any, prediction: Any, target: Any, mask: Any = None, *, weight: Any = None) -> Any:
        return score_images(self, prediction, target, weight if mask is None else mask)

    return renamed


def fingerprinted_options(metric: Any) -> list[Any]:
    """Release 0.3 fingerprinted score files without the later options of `TextureNLPD`."""
    later = _LATER_OPTIONS["TextureNLPD"] if metric._built_in().__name__ == "TextureNLPD" else {}
    return [value for name, value in metric._options().items() if name not in later or later[name] != value]


def with_a_dimension(offsets: Any) -> Any:
    """Release 0.1 kept single offsets without one, which FSDP cannot shard."""
    return offsets[None] if getattr(offsets, "shape", None) == () else offsets


class _Tuning(ModuleType):
    """Release 0.1: pickles look for `Tuning` in `_evaluation.tuning`."""

    def __getattr__(self, name: str) -> Any:
        if name != "Tuning":
            raise AttributeError(name)
        return import_module("._fitting.from_ratings", __package__).Tuning


def restore_old_paths() -> None:
    for name in (f"{__package__}._evaluation", f"{__package__}._evaluation.tuning"):
        sys.modules[name] = _Tuning(name)
