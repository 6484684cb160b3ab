"""Weberized distances, which tolerate larger errors in brighter regions."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .. import _options
from .._ops import learned
from .._ops.constants import constant
from .._ops.pooling import mean_square, root, spatial_mean, with_mean
from .._ops.power_law import SMALLEST_FLOOR, measure_difference
from .base import Metric, Reduction
from .inputs import DataRange

_LARGEST_LEARNED_EXPONENT = 4.0  # far steeper laws overflow float32 near black


class WeberDistance(Metric):
    """The Weberized distance of Li, La Torre and Vrscay (2018), for any number of channels.

    With `u = value + offset`, `P(u)` is `ln u` for an exponent `a` of 1, else `(u^(1-a) - 1) / (1 - a)`:

        (Σ_channels weight · mean |P(y) - P(x)|^p)^(1/p)

    Below `u = max(offset, 1e-6)`, `P` follows its tangent, so negative predictions are pulled back.

    Args:
        exponent: 1 is Weber's law, 0.5 the square-root law, 0 the plain distance. One, or one a channel.
        p: 1 or 2.
        offset: Keeps pixels near black from dominating. The paper has 0.
        channel_weights: One non-negative weight a channel. By default all 1.
        learnable: Learn the exponent (within 0 to 4) and the weights. Give one value a channel to
            learn them separately.
        measure: Your own increasing, elementwise `P`, in place of the power law. It gets
            `value + offset`, never clamped.
        reduction: See `Metric`.
        data_range: See `Metric`.

    Examples:
        >>> import torch
        >>> dark, bright = torch.full((1, 4, 4), 0.05), torch.full((1, 4, 4), 0.85)
        >>> [round(float(WeberDistance()(image + 0.1, image)), 3) for image in (dark, bright)]
        [0.693, 0.105]
    """

    _option_names = ("exponent", "p", "offset", "channel_weights", "learnable", "measure")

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
        self.exponent = _options.per_channel("exponent", exponent)
        self.p = int(_options.choice("p", p, (1, 2)))
        self.offset = _options.number("offset", offset, at_least=0)
        self.channel_weights = None
        if channel_weights is not None:
            self.channel_weights = _options.per_channel("channel_weights", channel_weights, at_least=0)
        self.learnable = _options.flag("learnable", learnable)
        if measure is not None and not callable(measure):
            raise TypeError(f"measure must be a function of a tensor; got {measure!r}")
        if measure is not None and self.exponent != 1:
            raise ValueError(f"measure replaces the power law, so leave exponent unset; got {exponent!r}")
        self.measure = measure
        self._is_exact_at_zero = measure is None

        counts = [
            len(values) for values in (self.exponent, self.channel_weights) if isinstance(values, tuple)
        ]
        if len(set(counts)) > 1:
            raise ValueError(
                f"exponent and channel_weights must be equally long; got {counts[0]} and {counts[1]}"
            )
        self._channels = counts[0] if counts else None
        if learnable:
            self.weight_offsets = learned.offsets(*counts[:1])
            if measure is None:
                exponents = self.exponent if isinstance(self.exponent, tuple) else (self.exponent,)
                if not all(0 <= a <= _LARGEST_LEARNED_EXPONENT for a in exponents):
                    raise ValueError(f"a learnable exponent must start between 0 and 4; got {exponent!r}")
                self.exponent_offsets = learned.offsets(len(exponents))

    def _score(self, prediction: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        difference = self._difference(prediction, target)
        if self.p == 1:
            return (spatial_mean(difference.abs(), weight) * self._weights(target)).sum(-1)
        return root((mean_square(difference, weight) * self._weights(target)).sum(-1))

    def _map(self, prediction: Tensor, target: Tensor) -> Tensor:
        difference = self._difference(prediction, target)
        errors = difference.abs() if self.p == 1 else difference.square()
        errors = (errors * self._weights(target)[..., None, None]).sum(-3)
        return errors if self.p == 1 else with_mean(errors, root(errors.mean((-2, -1))))

    def _difference(self, prediction: Tensor, target: Tensor) -> Tensor:
        if self.measure is not None:
            difference = self.measure(prediction + self.offset) - self.measure(target + self.offset)
            # A bounded measure must not hide an infinite pixel.
            return difference + 0 * (prediction - target).detach()
        if self.learnable or isinstance(self.exponent, tuple):
            return measure_difference(prediction, target, self._exponents(target)[:, None, None], self.offset)
        return measure_difference(prediction, target, self.exponent, self.offset)

    def _exponents(self, like: Tensor) -> Tensor:
        if self.learnable:
            return learned.non_negative(self.exponent, self.exponent_offsets, like, _LARGEST_LEARNED_EXPONENT)
        return constant(self.exponent, like)

    def _weights(self, like: Tensor) -> Tensor:
        start = 1.0 if self.channel_weights is None else self.channel_weights
        return (
            learned.non_negative(start, self.weight_offsets, like)
            if self.learnable
            else constant(start, like)
        )

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        options = {"channel_weights": self._weights(like)} if self.learnable else {}
        if self.learnable and self.measure is None:
            exponents = self._exponents(like)
            options["exponent"] = exponents if isinstance(self.exponent, tuple) else exponents[0]
        return options

    def _check_channels(self, image: Tensor) -> None:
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
        offset: Keeps pixels near black from dominating. The paper has 0.
        reduction: See `Metric`.
        data_range: See `Metric`.

    Examples:
        >>> import torch
        >>> target = torch.full((1, 4, 4), 0.15)
        >>> round(float(WeberRatio()(target + 0.1, target)), 3)
        0.25
    """

    _option_names = ("offset",)
    _is_exact_at_zero = True

    def __init__(
        self, *, offset: float = 0.05, reduction: Reduction = "mean", data_range: DataRange = None
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.offset = _options.number("offset", offset, at_least=0)

    def _score(self, prediction: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        return mean_square(self._ratio(prediction, target), weight).sum(-1)

    def _map(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self._ratio(prediction, target).square().sum(-3)

    def _ratio(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (prediction - target) / (target + self.offset).clamp(min=max(self.offset, SMALLEST_FLOOR))

    def _check_channels(self, image: Tensor) -> None:
        """Any number will do."""
