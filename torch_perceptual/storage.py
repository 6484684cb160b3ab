"""The weights file, and every migration of what users have stored. It loads no torch.

Format 1 is that of releases 0.1 to 0.4, and format 2 that of 0.5. Everything here works on plain data, so the
losses can call it when they are saved, unpickled or given a `state_dict`.
"""

import hashlib
import json
import os
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import IO, Any

from .limits import MAX_WEIGHTS_FILE_BYTES

FORMAT, VERSION = "torch-perceptual", 2

Data = dict[str, Any]


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` only if the block succeeds."""
    from boltons.fileutils import atomic_save  # a loss that is never saved runs without it

    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device cannot be replaced
        with open(path, "wb") as file:
            yield file
    else:
        with atomic_save(os.path.realpath(path), part_file=f".{uuid.uuid4().hex}") as file:
            yield file


def write_weights(path: str | os.PathLike[str], document: Data) -> None:
    """Write a `document` with the keys `metric`, `options`, `purpose` and `state`."""
    text = json.dumps({"format": FORMAT, "version": VERSION, **document}, indent=1, allow_nan=False)
    with replacing(path) as file:
        file.write(f"{text}\n".encode())


def read_weights(path: str | os.PathLike[str]) -> Data:
    """Return the document in a weights file, in the present format."""
    if os.path.getsize(path) > MAX_WEIGHTS_FILE_BYTES:
        raise ValueError(f"it is over the limit of {MAX_WEIGHTS_FILE_BYTES:,} bytes for a saved metric")
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is damaged or not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'it is not a saved metric: "format": "{FORMAT}" is missing')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"it is damaged: its format version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"its format version {version} is newer than {VERSION}, the last that this release reads. "
            "Upgrade torch-perceptual."
        )
    for key, kind in (("metric", str), ("options", dict), ("state", dict)):
        if not isinstance(document.get(key), kind):
            raise ValueError(f'it is damaged: "{key}" is missing or of the wrong type')
    return _from_format_1(document) if version == 1 else document


# Options and weights.


def earlier_defaults(metric: str, given: Data) -> Data:
    """Return the options that make `given` mean what it did in releases 0.1 to 0.4."""
    if metric == "TextureNLPD" and given.get("preset") is None:
        return {"preset": "sharp_v1"}
    if metric == "NLPD" and given.get("preset") is None and given.get("color") is None:
        return {"color": "luma"}
    return {}


def _from_format_1(document: Data) -> Data:
    options = dict(document.get("options", {}))
    options |= earlier_defaults(document.get("metric", ""), options)
    if isinstance(options.get("loss"), dict):
        _leave_to_wrapped(options, dict(options["loss"].get("options", {})))
        options["loss"] = _from_format_1(options["loss"])
    state = {key.replace("first_stage.", ""): value for key, value in document.get("state", {}).items()}
    return document | {"options": options, "state": state}


def _leave_to_wrapped(wrapper: Data, wrapped: Data) -> None:
    """In release 0.4, a wrapper kept copies of two options of its metric."""
    for name in ("reduction", "data_range"):
        if repr(wrapper.get(name)) == repr(wrapped.get(name)):
            wrapper[name] = None


def migrate_state_dict(metric: str, state: Data, prefix: str) -> bool:
    """Bring the offsets of a learnable metric up to date. Return whether they may date from before 0.5."""
    # Releases 0.3 and 0.4 kept a part of TextureNLPD in an inner module.
    inner = [key for key in state if key.startswith(f"{prefix}first_stage.")]
    for key in inner:
        state[prefix + key.removeprefix(f"{prefix}first_stage.")] = state.pop(key)
    # Release 0.1 kept single offsets without a dimension, which FSDP cannot shard.
    for key in (f"{prefix}chroma_offset", f"{prefix}weight_offsets"):
        if getattr(state.get(key), "shape", None) == ():
            state[key] = state[key][None]
    lacks_colour_term = f"{prefix}level_offsets" in state and f"{prefix}term_offsets" not in state
    return bool(inner) or (metric == "NLPD" and lacks_colour_term)


# Pickles.

# Options that came after a metric's first release, with the values that keep its earlier behaviour.
_SINCE_0_2: Data = {"preset": None, "divisor": "own", "level_exponent": 1.0, "contrast_weight": 0.0}
_SINCE_0_4: Data = {"color": "ycbcr", "color_weight": 0.0, "blocking_weight": 0.0, "halo_weight": 0.0}
_LATER_OPTIONS: dict[str, Data] = {
    "NLPD": _SINCE_0_2 | {"nlpd_weight": 1.0, "color_weight": 4.0},
    "TextureNLPD": _SINCE_0_4 | {"nlpd_weight": 1.0},
}
_FIRST_STAGE = "sigmas neighbor_weights level_weights chroma_weight contrast_weight level_exponent"


def migrate_attributes(metric: str, attributes: Data) -> Data:
    """Bring the attributes of a pickled metric up to date. Its parameters stay the same objects."""
    if "_format" in attributes:
        return attributes
    attributes = _LATER_OPTIONS.get(metric, {}) | attributes | {"_looks_for_mistakes": True}
    attributes |= earlier_defaults(metric, attributes)
    attributes |= {name: attributes[name].copy() for name in ("_modules", "_parameters")}  # copies share them
    if first_stage := attributes["_modules"].pop("first_stage", None):
        attributes |= {name: getattr(first_stage, name) for name in _FIRST_STAGE.split()}
        attributes["_parameters"].update(first_stage._parameters)
    if metric in ("Aligned", "Weberized"):
        own = {name: attributes.pop(name) for name in ("reduction", "data_range")}
        wrapped = attributes["_modules"].get("loss")
        if hasattr(wrapped, "error_map"):
            _leave_to_wrapped(own, {name: getattr(wrapped, name) for name in own})
        attributes["_own"] = own
    return attributes


_LOSS_MODULES = "adaptive aligned base delta_e display_nlpd nlpd scielab texture_nlpd weber weberized"
_MOVED = {
    "_evaluation.tuning": "evaluation.tuning",  # 0.1
    "_fitting.from_ratings": "evaluation.tuning",  # 0.2 to 0.4
    **{f"_metrics.{name}": f"losses.{name}" for name in _LOSS_MODULES.split()},  # 0.1 to 0.4
}


class _Moved(ModuleType):
    """Stands where pickles look for a class, and loads it from where it is now."""

    def __getattr__(self, name: str) -> Any:
        if not name[0].isupper():
            raise AttributeError(name)
        return getattr(import_module(f".{_MOVED[self.__name__.partition('.')[2]]}", __package__), name)


def map_earlier_modules() -> None:
    for old in _MOVED:
        folder = f"{__package__}.{old.partition('.')[0]}"
        sys.modules[folder], sys.modules[f"{__package__}.{old}"] = (
            ModuleType(folder),
            _Moved(f"{__package__}.{old}"),
        )


# Score files.

DEFAULT_METRICS_BEFORE_0_5 = ["nlpd"]


def is_from_before_0_5(settings: Data) -> bool:
    """Such records know a metric by a digest that misses some changes, so a row is scored again to tell."""
    return "format" not in settings


def migrate_settings(settings: Data, mask_digests: Iterable[str]) -> tuple[Data, bool]:
    """Bring the record of a score file up to date. Also return whether its rows can still be vouched for.

    Release 0.4 kept one digest of all masks, which cannot tell whether two of them were swapped.
    """
    digests = sorted(mask_digests)
    masks = settings.get("the masks")
    is_same_mask = len(digests) == 1 and masks == hashlib.sha256(digests[0].encode()).hexdigest()
    return settings | {"the masks": bool(masks) or None}, not masks or is_same_mask
