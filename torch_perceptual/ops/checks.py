"""Checks of options. Each returns the option as plain, hashable Python values."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")
PathLike = str | os.PathLike[str]


def choice(name: str, value: T, allowed: Sequence[object]) -> T:
    if isinstance(value, bool) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return value


def integer(name: str, value: object, at_least: float = -math.inf, at_most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}; got {value!r}")
    if int(value) > at_most:
        raise ValueError(f"{name} must be at most {at_most:,}; got {value!r}")
    return int(value)


def odd_size(name: str, value: object, at_least: int, at_most: int) -> int:
    size = integer(name, value, at_least, at_most)
    if size % 2 == 0:
        raise ValueError(f"{name} must be odd, to have a centre; got {size}")
    return size


def number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
) -> float:
    if isinstance(value, bool) or not isinstance(value, (int, float, Real)):
        raise TypeError(f"{name} must be a number; got {value!r}")
    checked = float(value)
    if not -math.inf < checked < math.inf:
        raise ValueError(f"{name} must be finite; got {value!r}")
    if checked <= above:
        raise ValueError(f"{name} must be above {above:g}; got {value!r}")
    if checked < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}; got {value!r}")
    if checked > at_most:
        raise ValueError(f"{name} must be at most {at_most:,g}; got {value!r}")
    return checked


def is_list(value: object) -> bool:
    """Return whether it is a sequence other than text, such as the lists of OmegaConf."""
    return isinstance(value, (list, tuple)) or (
        isinstance(value, Sequence) and not isinstance(value, (str, bytes))
    )


def numbers(name: str, values: Any, shape: tuple[int | None, ...], **bounds: float) -> Any:
    """Nested tuples of numbers from lists, arrays or tensors. `None` allows any length above 0."""
    values = values.tolist() if hasattr(values, "tolist") else values
    if not shape:
        return number(name, values, **bounds)
    if not is_list(values):
        raise TypeError(f"{name} must be a sequence of numbers; got {values!r}")
    if not values or shape[0] not in (None, len(values)):
        raise ValueError(f"{name} must have {shape[0] or 'one or more'} entries; got {len(values)}")
    return tuple(numbers(name, value, shape[1:], **bounds) for value in values)


def one_or_each(name: str, values: Any, count: int | None = None, **bounds: float) -> Any:
    """Check for one number that serves all entries, or a tuple with one number for each."""
    values = values.tolist() if hasattr(values, "tolist") else values
    return numbers(name, values, (count,) if is_list(values) else (), **bounds)


def with_defaults(defaults: Mapping[str, Any]) -> Callable[..., Any]:
    """Return `option(check, name, given, ...)`, which checks the given value, or the default for `None`."""

    def option(check: Callable[..., Any], name: str, given: Any, *arguments: Any, **bounds: float) -> Any:
        value = defaults.get(name) if given is None else given
        return None if value is None else check(name, value, *arguments, **bounds)

    return option
