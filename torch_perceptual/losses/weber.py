"""Weberized distances, which tolerate larger errors in brighter regions."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.weber import operator as kernel
from ..ops import checks, learned
from ..ops.inputs import DataRange
from ..ops.pooling import root, spatial_mean, with_mean
from ..ops.transfer import beyond
from .base import Metric, Reduction
from .mistakes import Scale

_LARGEST_LEARNED_EXPONENT = 4.0  # far steeper laws overflow float32 near black
_SMALLEST_FLOOR = 1e-6


def measure_difference(y: Tensor, x: Tensor, exponent: Any, offset: float, floor: float) -> Tensor:
    """Return `P(y + offset) - P(x + offset)`, where `P' = u ** -exponent`. Below `floor`, P is linear."""
    if isinstance(exponent, Tensor):
        exponent = exponent.reshape(-1, 1, 1)
    y_above, x_above = y.clamp(min=floor - offset), x.clamp(min=floor - offset)
    below = beyond(y, y_above) - beyond(x, x_above)
    # Working from the ratio makes equal pixels differ by exactly 0.
    level = x_above + offset
    above = ((y_above + offset) / level).log()
    if isinstance(exponent, Tensor) or exponent != 1:
        above = _box_cox(above, 1 - exponent) * ((1 - exponent) * level.log()).exp()
    return above + below * floor**-exponent


def _box_cox(log: Tensor, power: Tensor | float) -> Tensor:
    """`(exp(power * log) - 1) / power`, accurate and differentiable at and near a power of 0."""
    if not isinstance(power, Tensor):
        return (power * log).expm1() / power
    near = power.abs() < torch.finfo(power.dtype).eps ** 0.25 / 4
    far_power = power.masked_fill(near, 1)
    closed = torch.expm1(log * far_power) * (~near / far_power)
    series = near * power**3 / 24
    for coefficient in (power * power / 6, power / 2, 1):
        series = torch.addcmul(near * coefficient, series, log)
    return torch.addcmul(closed, series, log)


def mean_errors(y: Tensor, x: Tensor, mask: Tensor | None, exponent: Any, *, p: int, **law: float) -> Tensor:
    """Return each channel's mean of `|P(y) - P(x)|^p`. The kernel must equal this function."""
    difference = measure_difference(y, x, exponent, **law)
    return spatial_mean(difference.abs() if p == 1 else difference.square(), mask)


class WeberDistance(Metric):
    """The Weberized distance of Li, La Torre and Vrscay (2018), for any number of channels.

    With `u = value + offset`, `P(u)` is `ln u` for an exponent `a` of 1, else `(u^(1-a) - 1) / (1 - a)`:

        (Σ_channels weight · mean |P(y) - P(x)|^p)^(1/p)

    Below `u = max(offset, 1e-6)`, `P` follows its tangent, so negative predictions are pulled back.

    Args:
        exponent: The default of 1 is Weber's law, 0.5 is the square-root law, and 0 is the plain distance.
            Give one number, or one for each channel.
        p: The power with which errors are pooled, 1 or 2. By default 2.
        offset: A constant that keeps pixels near black from dominating. By default 0.05; the paper has 0.
        channel_weights: One non-negative weight for each channel. By default they are all 1.
        learnable: Whether to learn the exponent (within 0 to 4) and the weights; by default not. Give one
            value for each channel to learn them separately.
        measure: Your own increasing, elementwise `P`, in place of the power law. It gets
            `value + offset`, never clamped.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.

    Examples:
        >>> import torch
        >>> dark, bright = torch.full((1, 4, 4), 0.05), torch.full((1, 4, 4), 0.85)
        >>> [round(float(WeberDistance()(image + 0.1, image)), 3) for image in (dark, bright)]
        [0.693, 0.105]
    """

    option_names = ("exponent", "p", "offset", "channel_weights", "learnable", "measure")
    _command = "weber"

    def __init__(
        self,
        *,
        exponent: float | Sequence[float] | Tensor = 1.0,
        p: int = 2,
        offset: float = 0.05,
        channel_weights: float | Sequence[float] | Tensor | None = None,
        learnable: bool = False,
        measure: Callable[[Tensor], Tensor] | None = None,
        reduction: Reduction = "mean",
        data_range: DataRange = None,
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.exponent = checks.one_or_each("exponent", exponent)
        self.p = int(checks.choice("p", p, (1, 2)))
        self.offset = checks.number("offset", offset, at_least=0)
        option = checks.with_defaults({})
        self.channel_weights = option(checks.one_or_each, "channel_weights", channel_weights, at_least=0)
        self.learnable = checks.flag("learnable", learnable)
        if measure is not None and not callable(measure):
            raise TypeError(f"measure must be a function of a tensor; got {measure!r}")
        if measure is not None and self.exponent != 1:
            raise ValueError(f"measure replaces the power law, so leave exponent unset; got {exponent!r}")
        self.measure = measure
        self._derive()
        if learnable:
            self.weight_offsets = learned.offsets(self._channels or 1)
            if measure is None:
                exponents = self.exponent if isinstance(self.exponent, tuple) else (self.exponent,)
                if not all(0 <= a <= _LARGEST_LEARNED_EXPONENT for a in exponents):
                    raise ValueError(f"a learnable exponent must start between 0 and 4; got {exponent!r}")
                self.exponent_offsets = learned.offsets(len(exponents))

    def _derive(self) -> None:
        super()._derive()
        self._has_kernel = self._is_exact_at_zero = self.measure is None
        counts = [len(each) for each in (self.exponent, self.channel_weights) if isinstance(each, tuple)]
        if len(set(counts)) > 1:
            raise ValueError(
                f"exponent and channel_weights must be equally long; got {counts[0]} and {counts[1]}"
            )
        self._channels = counts[0] if counts else None

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        law: dict[str, Any] = {"offset": self.offset, "floor": self._floor(), "p": self.p}
        if self.measure is not None:
            means = spatial_mean(self._errors(prediction, target), mask)
        else:
            exponent = self._exponents(target)
            law["exponents"] = exponent if isinstance(exponent, Tensor) else self._constant(exponent, target)
            means = kernel.mean_errors(mean_errors, prediction, target, mask, exponent, **law)
        total = (means * self._weights(target)).sum(-1)
        return total if self.p == 1 else root(total)

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        errors = (self._errors(prediction, target) * self._weights(target)[..., None, None]).sum(-3)
        return errors if self.p == 1 else with_mean(errors, root(errors.mean((-2, -1))))

    def _errors(self, prediction: Tensor, target: Tensor) -> Tensor:
        """`|P(y) - P(x)|^p`."""
        if self.measure is not None:
            difference = self.measure(prediction + self.offset) - self.measure(target + self.offset)
            # A bounded measure must not hide an infinite pixel.
            difference = difference + 0 * (prediction - target).detach()
        else:
            exponent = self._exponents(target)
            difference = measure_difference(prediction, target, exponent, self.offset, self._floor())
        return difference.abs() if self.p == 1 else difference.square()

    def _floor(self) -> float:
        return max(self.offset, _SMALLEST_FLOOR)

    def _exponents(self, like: Tensor) -> Any:
        if not self.learnable:
            return self.exponent if isinstance(self.exponent, float) else self._constant(self.exponent, like)
        start, offsets = self._constant(self.exponent, like), self.exponent_offsets.to(like.dtype)
        offsets = learned.guarded(offsets, -0.5, 0.5) if self._guards_offsets else offsets
        return learned.non_negative(start, offsets, _LARGEST_LEARNED_EXPONENT)

    def _weights(self, like: Tensor) -> Tensor:
        start = self._constant(1.0 if self.channel_weights is None else self.channel_weights, like)
        if not self.learnable:
            return start
        offsets = self.weight_offsets.to(like.dtype)
        if self._guards_offsets:
            offsets = learned.guarded(offsets, -start / 4, torch.full_like(start, torch.inf))
        return learned.non_negative(start, offsets)

    def _scale(self) -> Scale:
        return "light"

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        if not self.learnable:
            return {}
        weights = self._weights(like)
        options = {"channel_weights": weights if self._channels else weights.reshape(())}
        if self.measure is None:
            exponents = self._exponents(like)
            options["exponent"] = exponents if isinstance(self.exponent, tuple) else exponents[0]
        return options

    def check_channels(self, image: Tensor) -> None:
        if self._channels is not None and image.shape[-3] != self._channels:
            raise ValueError(
                f"exponent or channel_weights has {self._channels} entries, so images must have shape "
                f"(*, {self._channels}, H, W); got {tuple(image.shape)}. "
                "Permute an H×W×C image with image.movedim(-1, -3)."
            )


class WeberRatio(Metric):
    """The squared error relative to the target, `Σ_channels mean ((y - x) / (x + offset))²`.

    This is equation 1 of Li, La Torre and Vrscay (2018). It is quadratic in the prediction, and not
    symmetric. The denominator stops at `max(offset, 1e-6)`.

    Args:
        offset: A constant that keeps pixels near black from dominating. By default 0.05; the paper has 0.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.

    Examples:
        >>> import torch
        >>> target = torch.full((1, 4, 4), 0.15)
        >>> round(float(WeberRatio()(target + 0.1, target)), 3)
        0.25
    """

    option_names = ("offset",)
    _command = "weber-ratio"
    _is_exact_at_zero = True

    def __init__(
        self, *, offset: float = 0.05, reduction: Reduction = "mean", data_range: DataRange = None
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.offset = checks.number("offset", offset, at_least=0)

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return spatial_mean(self._ratio(prediction, target).square(), mask).sum(-1)

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self._ratio(prediction, target).square().sum(-3)

    def _ratio(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (prediction - target) / (target + self.offset).clamp(min=max(self.offset, _SMALLEST_FLOOR))

    def check_channels(self, image: Tensor) -> None:
        """Any number will do."""

    def _scale(self) -> Scale:
        return "light"
