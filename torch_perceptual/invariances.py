"""Changes of an image that `AdaptiveDistortion` forgives.

A `tolerance` is the size of a change, in just noticeable differences, that is just intolerable.
Unstructured noise has 12. Those of `Intensity` and `HorizontalShift` are from the paper; the
others are set by analogy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import _options
from ._ops.constants import constant
from ._ops.user_function import apply_to_batch

__all__ = [
    "Brightness",
    "Contrast",
    "Gamma",
    "HorizontalShift",
    "Intensity",
    "Invariance",
    "Transform",
    "VerticalShift",
    "WhiteBalance",
]


class Invariance:
    """The base of all invariances. To add your own, use `Transform`."""

    tolerance: float
    _direction_count = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "tolerance", _options.number("tolerance", self.tolerance, above=0))

    def directions(self, image: Tensor) -> list[Tensor]:
        """The ways in which an RGB image `(*, 3, H, W)` on [0, 1] may change, each of its shape."""
        raise NotImplementedError


@dataclass(frozen=True)
class Intensity(Invariance):
    """A brighter or dimmer light: the direction `x`."""

    tolerance: float = 24.0

    def directions(self, image: Tensor) -> list[Tensor]:
        return [image]


@dataclass(frozen=True)
class _Shift(Invariance):
    tolerance: float = 96.0
    step: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is not None:
            object.__setattr__(self, "step", _options.integer("step", self.step))
            if self.step == 0:
                raise ValueError("step must be a whole number of pixels other than 0, or None; got 0")

    def _difference(self, image: Tensor, dim: int) -> Tensor:
        if self.step is None:
            return (_shifted(image, dim, 1) - _shifted(image, dim, -1)) / 2
        return _shifted(image, dim, self.step) - image


def _shifted(image: Tensor, dim: int, step: int) -> Tensor:
    """`image[i + step]` along an axis, with the edge repeated."""
    size = image.shape[dim]
    lost = min(abs(step), size)
    if step > 0:
        return torch.cat(
            [image.narrow(dim, lost, size - lost), *[image.narrow(dim, size - 1, 1)] * lost], dim
        )
    return torch.cat([*[image.narrow(dim, 0, 1)] * lost, image.narrow(dim, 0, size - lost)], dim)


@dataclass(frozen=True)
class HorizontalShift(_Shift):
    """A shift below a pixel: `(x[j+1] - x[j-1]) / 2`. With a `step`, that one shift: `x[j+step] - x[j]`.

    Never combine steps of opposite sign: together they span a blur.
    """

    def directions(self, image: Tensor) -> list[Tensor]:
        return [self._difference(image, -1)]


@dataclass(frozen=True)
class VerticalShift(_Shift):
    """As `HorizontalShift`, from row to row."""

    def directions(self, image: Tensor) -> list[Tensor]:
        return [self._difference(image, -2)]


@dataclass(frozen=True)
class WhiteBalance(Invariance):
    """A light of another colour: `(R, 0, -B)` and `(-R, 2G, -B)`. With `Intensity`, any gain a channel."""

    tolerance: float = 24.0
    _direction_count = 2

    def directions(self, image: Tensor) -> list[Tensor]:
        gains = constant(((1.0, 0.0, -1.0), (-1.0, 2.0, -1.0)), image)
        return [image * gain[:, None, None] for gain in gains.unbind()]


@dataclass(frozen=True)
class Brightness(Invariance):
    """The same amount added everywhere: the direction 1."""

    tolerance: float = 24.0

    def directions(self, image: Tensor) -> list[Tensor]:
        return [torch.ones_like(image)]


@dataclass(frozen=True)
class Contrast(Invariance):
    """A stretch around middle grey: `x - 0.5`."""

    tolerance: float = 24.0

    def directions(self, image: Tensor) -> list[Tensor]:
        return [image - 0.5]


@dataclass(frozen=True)
class Gamma(Invariance):
    """Another tone curve `x ** gamma`: `x ln x`, and 0 where `x ≤ 0`."""

    tolerance: float = 24.0

    def directions(self, image: Tensor) -> list[Tensor]:
        positive = image.masked_fill(image <= 0, 1)
        return [positive * positive.log()]


@dataclass(frozen=True)
class Transform(Invariance):
    """A change of your own: `(function(x, step) - function(x, -step)) / 2`.

    Args:
        function: Takes images `(N, 3, H, W)` on [0, 1] and an amount, where 0 means no change.
        step: A small amount. For a geometric change, one that moves pixels by about one.
        tolerance: In just noticeable differences.

    Examples:
        >>> haze = Transform(lambda image, amount: image + amount * (1 - image), step=0.1, tolerance=24)
    """

    function: Callable[[Tensor, float], Tensor]
    step: float
    tolerance: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise TypeError(f"function must be callable as function(image, amount); got {self.function!r}")
        object.__setattr__(self, "step", _options.number("step", self.step, above=0))

    def directions(self, image: Tensor) -> list[Tensor]:
        def difference(batch: Tensor) -> Tensor:
            return (self.function(batch.clone(), self.step) - self.function(batch, -self.step)) / 2

        return [apply_to_batch("a Transform's function", difference, image, same_channels=True)]
