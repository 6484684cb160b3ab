"""What exists only so that the programs and files of earlier releases keep working. It loads no torch."""

import sys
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
# Release 0.1: pickles of NLPD lack these.
_LATER_OPTIONS = {"preset": None, "divisor": "own", "level_exponent": 1.0, "contrast_weight": 0.0}


class EarlierMetrics:
    """A base of `Metric`, before `nn.Module`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for names in _HOOKS.items():
            # The nearest definition counts, under either name, also that of a mixin.
            hook = next(vars(base)[name] for base in cls.__mro__ for name in names if name in vars(base))
            if getattr(cls, names[0]) is not getattr(cls, names[1], None):
                for name in names:
                    setattr(cls, name, hook)

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_nlpd = "neighbor_weights" in state and "_kernels" in state
        super().__setstate__(_LATER_OPTIONS | state if is_nlpd else state)  # type: ignore[misc]

    def _load_from_state_dict(self: Any, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name, offsets in self.named_parameters(prefix[:-1], recurse=False):
            if name in state_dict and offsets.shape == (1,):
                state_dict[name] = with_a_dimension(state_dict[name])
        super()._load_from_state_dict(state_dict, prefix, *arguments)  # type: ignore[misc]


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
