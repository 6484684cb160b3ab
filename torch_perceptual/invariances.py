"""Changes of an image that `AdaptiveDistortion` forgives.

A `tolerance` is the size of a change, in just noticeable differences, that is just intolerable.
Unstructured noise has 12. Those of `Intensity` and `HorizontalShift` are from the paper; the
others are set by analogy.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .limits import MAX_DIRECTIONS, MAX_FILTER_SIZE
from .ops import checks, inputs
from .ops.colour import as_rgb
from .ops.constants import constant
from .ops.filter_fit import fit_filters
from .ops.filters import convolve, repeat_edges
from .ops.modes import plain
from .ops.user_function import apply_to_batch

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
    "learn",
]


class Invariance:
    """The base of all invariances. To add your own, use `Transform`."""

    tolerance: float
    _direction_count = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "tolerance", checks.number("tolerance", self.tolerance, above=0))

    def directions(self, image: Tensor) -> list[Tensor]:
        """Return the ways in which an RGB image `(*, 3, H, W)` on [0, 1] may change, each of its shape."""
        raise NotImplementedError


@dataclass(frozen=True)
class Intensity(Invariance):
    """Forgive a brighter or dimmer light. The direction is `x`.

    Args:
        tolerance: The size of this change, in just noticeable differences, that is just intolerable. By
            default 24.

    Examples:
        >>> len(Intensity().directions(torch.rand(3, 8, 8)))
        1
    """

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
            object.__setattr__(self, "step", checks.integer("step", self.step))
            if self.step == 0:
                raise ValueError("step must be a whole number of pixels other than 0, or None; got 0")

    def _difference(self, image: Tensor, dim: int) -> Tensor:
        if self.step is None:
            return (_shifted(image, dim, 1) - _shifted(image, dim, -1)) / 2
        return _shifted(image, dim, self.step) - image


def _shifted(image: Tensor, dim: int, step: int) -> Tensor:
    """Return `image[i + step]` along an axis, with the edge repeated."""
    size = image.shape[dim]
    lost = min(abs(step), size)
    if step > 0:
        return torch.cat(
            [image.narrow(dim, lost, size - lost), *[image.narrow(dim, size - 1, 1)] * lost], dim
        )
    return torch.cat([*[image.narrow(dim, 0, 1)] * lost, image.narrow(dim, 0, size - lost)], dim)


@dataclass(frozen=True)
class HorizontalShift(_Shift):
    """Forgive a horizontal shift of less than a pixel. The direction is `(x[j+1] - x[j-1]) / 2`.

    With a `step` it is `x[j+step] - x[j]`. Never combine steps of opposite sign: together they span a blur.

    Args:
        tolerance: The size of this change, in just noticeable differences, that is just intolerable. By
            default 96.
        step: The one shift, in whole pixels, to forgive. By default the direction is the derivative.

    Examples:
        >>> len(HorizontalShift().directions(torch.rand(3, 8, 8)))
        1
    """

    def directions(self, image: Tensor) -> list[Tensor]:
        return [self._difference(image, -1)]


@dataclass(frozen=True)
class VerticalShift(_Shift):
    """Forgive a vertical shift of less than a pixel, as `HorizontalShift` does a horizontal one.

    Args:
        tolerance: The size of this change, in just noticeable differences, that is just intolerable. By
            default 96.
        step: The one shift, in whole pixels, to forgive. By default the direction is the derivative.

    Examples:
        >>> len(VerticalShift().directions(torch.rand(3, 8, 8)))
        1
    """

    def directions(self, image: Tensor) -> list[Tensor]:
        return [self._difference(image, -2)]


@dataclass(frozen=True)
class WhiteBalance(Invariance):
    """Forgive a light of another colour. The directions are `(R, 0, -B)` and `(-R, 2G, -B)`.

    Together with `Intensity`, they span every gain for each channel.

    Args:
        tolerance: The size of this change, in just noticeable differences, that is just intolerable. By
            default 24.

    Examples:
        >>> len(WhiteBalance().directions(torch.rand(3, 8, 8)))
        2
    """

    tolerance: float = 24.0
    _direction_count = 2

    def directions(self, image: Tensor) -> list[Tensor]:
        gains = constant(((1.0, 0.0, -1.0), (-1.0, 2.0, -1.0)), image)
        return [image * gain[:, None, None] for gain in gains.unbind()]


@dataclass(frozen=True)
class Brightness(Invariance):
    """Forgive the same amount added everywhere. The direction is 1.

    Args:
        tolerance: The size of this change, in just noticeable differences, that is just intolerable. By
            default 24.

    Examples:
        >>> len(Brightness().directions(torch.rand(3, 8, 8)))
        1
    """

    tolerance: float = 24.0

    def directions(self, image: Tensor) -> list[Tensor]:
        return [torch.ones_like(image)]


@dataclass(frozen=True)
class Contrast(Invariance):
    """Forgive a stretch around middle grey. The direction is `x - 0.5`.

    Args:
        tolerance: The size of this change, in just noticeable differences, that is just intolerable. By
            default 24.

    Examples:
        >>> len(Contrast().directions(torch.rand(3, 8, 8)))
        1
    """

    tolerance: float = 24.0

    def directions(self, image: Tensor) -> list[Tensor]:
        return [image - 0.5]


@dataclass(frozen=True)
class Gamma(Invariance):
    """Forgive another tone curve `x ** gamma`. The direction is `x ln x`, and 0 where `x ≤ 0`.

    Args:
        tolerance: The size of this change, in just noticeable differences, that is just intolerable. By
            default 24.

    Examples:
        >>> len(Gamma().directions(torch.rand(3, 8, 8)))
        1
    """

    tolerance: float = 24.0

    def directions(self, image: Tensor) -> list[Tensor]:
        positive = image.masked_fill(image <= 0, 1)
        return [positive * positive.log()]


@dataclass(frozen=True)
class Transform(Invariance):
    """Forgive a change of your own. The direction is `(function(x, step) - function(x, -step)) / 2`.

    Args:
        function: Takes images `(N, 3, H, W)` on [0, 1] and an amount, where 0 means no change.
        step: A small amount. For a geometric change, one that moves pixels by about one.
        tolerance: The size of this change, in just noticeable differences, that is just intolerable.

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
        object.__setattr__(self, "step", checks.number("step", self.step, above=0))

    def directions(self, image: Tensor) -> list[Tensor]:
        def difference(batch: Tensor) -> Tensor:
            return (self.function(batch.clone(), self.step) - self.function(batch, -self.step)) / 2

        return [apply_to_batch("a Transform's function", difference, image, same_channels=True)]


@dataclass(frozen=True)
class _Learned(Invariance):
    """What `learn` returns. `filters` is `(count, 3, 3, size, size)`, to a channel from a channel."""

    filters: Any = field(repr=False)
    offsets: Any = field(repr=False)
    tolerance: float

    def __post_init__(self) -> None:
        super().__post_init__()
        filters = checks.numbers("filters", self.filters, (None, 3, 3, None, None))
        size = checks.odd_size("the size of filters", len(filters[0][0][0]), 1, MAX_FILTER_SIZE)
        object.__setattr__(self, "filters", checks.numbers("filters", filters, (None, 3, 3, size, size)))
        object.__setattr__(self, "offsets", checks.numbers("offsets", self.offsets, (len(filters), 3)))
        object.__setattr__(self, "_direction_count", len(filters))

    def directions(self, image: Tensor) -> list[Tensor]:
        filters, offsets = constant(self.filters, image), constant(self.offsets, image)[..., None, None]
        padded = repeat_edges(image.reshape(-1, *image.shape[-3:]), filters.shape[-1] // 2)
        each = padded[:, None].expand(-1, 3, -1, -1, -1)
        return [
            convolve(each, kernels).sum(-3).reshape(image.shape) + offset
            for kernels, offset in zip(filters.unbind(), offsets.unbind(), strict=True)
        ]


def learn(
    predictions: Tensor | Sequence[Tensor],
    targets: Tensor | Sequence[Tensor],
    count: int = 1,
    *,
    size: int = 5,
    tolerance: float = 96.0,
) -> Invariance:
    """Learn an invariance from pairs whose differences should not matter, such as two cameras' views.

    Each direction is a small linear filter of the target, across space and colour, plus a constant. The
    filters are those that best explain `prediction - target`, where each pair has its own amounts. The
    result saves and loads with its metric.

    Args:
        predictions: Images `(*, C, H, W)`, or a list of them in any sizes: floats on [0, 1], uint8 or uint16.
        targets: Images of the same shapes, aligned with the predictions to within the filter's reach.
        count: The number of directions. At least as many pairs are needed. By default 1.
        size: The side of a filter in pixels, which must be odd. By default 5.
        tolerance: The just intolerable size of these changes, in just noticeable differences. By default 96.

    Examples:
        >>> targets = torch.rand(4, 3, 16, 16)
        >>> leak = learn(targets + 0.1 * targets.roll(1, 1), targets)
        >>> len(leak.directions(targets))
        1
    """
    count, size = (
        checks.integer("count", count, 1, MAX_DIRECTIONS // 4),
        checks.odd_size("size", size, 1, MAX_FILTER_SIZE),
    )
    checks.number("tolerance", tolerance, above=0)
    both = [list(given) if isinstance(given, (list, tuple)) else [given] for given in (predictions, targets)]
    if len(both[0]) != len(both[1]) or not both[0]:
        raise ValueError(
            f"expected as many predictions as targets, and some; got {len(both[0])} and {len(both[1])}"
        )

    def pairs() -> Iterator[tuple[Tensor, Tensor]]:
        for y, x in zip(*both, strict=True):
            y, x = plain(y), plain(x)
            inputs.check_image("each prediction", y)
            inputs.check_image("each target", x)
            inputs.check_pair(y, x)
            if x.shape[-3] not in (1, 3) or min(x.shape[-2:]) < size or not y.numel() or not x.numel():
                raise ValueError(
                    f"expected images (*, 1 or 3, H, W) of at least {size}×{size}; got {tuple(x.shape)}"
                )
            for pair in zip(
                *(t.detach().reshape(-1, *x.shape[-3:]) for t in torch.broadcast_tensors(y, x)), strict=True
            ):
                first, second = (as_rgb(inputs.to_unit_range(t.cpu(), None, torch.float64)) for t in pair)
                yield first, second

    filters = fit_filters(pairs(), count, size)
    return _Learned(filters[..., :-1].reshape(count, 3, 3, size, size), filters[..., -1], tolerance)
