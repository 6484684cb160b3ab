"""The contract that every metric keeps."""

import copy
import os
import warnings
from collections.abc import Hashable
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from .._compat import EarlierMetrics
from .._kernels.choice import use_reference
from .._ops import inputs
from .._ops.constants import Cache, constant
from .._ops.inputs import DataRange
from .._ops.modes import is_readable, plain, unobserved, without_autocast
from .._ops.pooling import spatial_mean, zero_if_identical
from .._support import checks
from . import mistakes, weights_file

Reduction = Literal["mean", "sum", "none"]


class Metric(EarlierMetrics, nn.Module):
    """The base of all metrics: shapes, ranges, precision, masks, reduction and saving.

    A subclass defines `error_map`, and may define `score_images` and `check_channels`. Their images
    arrive on [0, 1], in float32 or float64, with autocast off.

    An option of a built-in metric may be set after construction, as in `loss.texture_weight = 0.5`. It is
    checked as the constructor checks it. A new preset, or a change to the set of parameters, is refused.

    Args:
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. Either may be a tensor of shape `(*)`, with
            a value for each image, or of shape `(C, 1, 1)` for standardized images.
            By default floats are in [0, 1], and uint8 and uint16 span their type.

    Attributes:
        option_names: The constructor's own arguments, each kept in an attribute of the same name.
        higher_is_better: False for every loss. Summaries and `correlate` follow it.

    Examples:
        >>> class L1(Metric):
        ...     def error_map(self, prediction, target):
        ...         return (prediction - target).abs().mean(-3)
        >>> float(L1()(torch.zeros(3, 4, 4), torch.ones(3, 4, 4)))
        1.0
    """

    option_names: ClassVar[tuple[str, ...]] = ()
    higher_is_better: ClassVar[bool] = False

    # Its name after `-m`, and in `functional`.
    _command: ClassVar[str]
    _function: ClassVar[str]
    _has_kernel = False
    # True if `score_images` gives identical images exactly 0 by itself.
    _is_exact_at_zero = False

    def __init__(self, *, reduction: Reduction = "mean", data_range: DataRange = None) -> None:
        super().__init__()
        self.reduction = checks.choice("reduction", reduction, ("mean", "sum", "none"))
        self.data_range = inputs.checked_range(data_range)
        self._looks_for_mistakes = True
        self._constants: Cache = {}

    def forward(
        self, prediction: Tensor, target: Tensor, mask: Tensor | None = None, *, data_range: DataRange = None
    ) -> Tensor:
        """Score predictions against targets; lower is better.

        Args:
            prediction: Images `(*, C, H, W)`.
            target: Images `(*, C, H, W)`. The leading dimensions of the two broadcast.
            mask: Booleans or non-negative weights that broadcast to `(*, 1, H, W)`. They may be repeated
                over the channels.
            data_range: Replaces the metric's own for this call.

        Returns:
            A scalar, or shape `(*)` with `reduction="none"`.
        """
        prediction, target, mask = self._prepare(prediction, target, mask, data_range)
        with without_autocast(target.device):
            return self._reduced(self._scores(prediction, target, mask))

    def terms(
        self, prediction: Tensor, target: Tensor, mask: Tensor | None = None, *, data_range: DataRange = None
    ) -> dict[str, Tensor]:
        """Return the weighted terms of the score by name, to log them or to weigh them anew.

        It takes the arguments of `forward`. Each term has the shape of the score and its own gradient, and
        together they add up to the score. A metric without separate terms returns one.
        """
        prediction, target, mask = self._prepare(prediction, target, mask, data_range)
        with without_autocast(target.device):
            return {name: self._reduced(term) for name, term in self._terms(prediction, target, mask).items()}

    def distortion_map(self, prediction: Tensor, target: Tensor, *, data_range: DataRange = None) -> Tensor:
        """Return where the error is, as a map of shape `(*, H, W)` whose mean is each image's score.

        Args:
            prediction: Images of shape `(*, C, H, W)`.
            target: Images of shape `(*, C, H, W)`. The leading dimensions of the two broadcast.
            data_range: If given, it replaces the metric's own range for this call.
        """
        prediction, target, _ = self._prepare(prediction, target, None, data_range)
        use_reference("kernels make no maps")
        with without_autocast(target.device):
            return self._exact_at_zero(self.error_map(prediction, target), prediction, target)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and weights as versioned JSON, which `torch_perceptual.load` reads.

        Args:
            path: The file to write. An existing one is replaced only when the new one is complete.
        """
        state = {name: tensor.tolist() for name, tensor in self.state_dict().items()}
        weights_file.write(path, type(self), self._options(), state)

    def extra_repr(self) -> str:
        shown = {
            name: repr(value)
            for name, value in self._options().items()
            if value is not None and name not in self._modules
        }
        return ", ".join(f"{name}={text if len(text) < 200 else '...'}" for name, text in shown.items())

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._built_in_options() or not hasattr(self, name):
            return super().__setattr__(name, value)
        options = {option: getattr(self, option) for option in self._built_in_options()}
        if name in ("preset", "learnable") and value != options[name]:
            raise ValueError(
                f"{name} cannot be changed; build a new {type(self).__name__} with {name}={value!r}"
            )
        before, after = (self._built_in()(**options | change) for change in ({}, {name: value}))
        if [p.shape for p in before.parameters()] != [p.shape for p in after.parameters()]:
            raise ValueError(f"{name}={value!r} needs other parameters; build a new {type(self).__name__}")
        super().__setattr__(name, getattr(after, name))
        self._derive()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_constants": {}}  # they may lie on a GPU

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._derive()

    # What a metric defines.

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the error at each pixel, of shape `(*, H, W)`. Every subclass defines this."""
        raise NotImplementedError(f"{type(self).__name__} must define error_map(prediction, target)")

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        """Return the scores `(*)`: the mean of `error_map` under the mask, unless a subclass overrides it."""
        return spatial_mean(self.error_map(prediction, target).unsqueeze(-3), mask)[..., 0]

    def check_channels(self, image: Tensor) -> None:
        """Raise a `ValueError` unless there are 1 or 3 channels. A subclass may allow other numbers."""
        if image.shape[-3] != 1 and image.shape[-3] != 3:
            advice = "Permute an H×W×C image with image.movedim(-1, -3)"
            if mistakes.has_channels_before_time(image):
                advice = "If it is N×C×T×H×W, put the channels after time or depth with image.movedim(-4, -3)"
            elif not mistakes.has_channels_last(image):
                advice += (
                    ', drop an alpha channel, or use WeberDistance or color="channels", which take '
                    "any number of channels"
                )
            raise ValueError(
                f"{type(self).__name__} expects (*, C, H, W) with 1 or 3 channels; got {tuple(image.shape)}. "
                f"{advice}."
            )

    def _terms(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> dict[str, Tensor]:
        return {getattr(self, "_command", type(self).__name__): self._scores(prediction, target, mask)}

    def _derive(self) -> None:
        """Compute anew whatever is kept beside the options and follows from them."""
        self._constants = {}

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        """Return the options with which a frozen metric scores as this one does now."""
        return {}

    def _likely_mistakes(self, prediction: Tensor, target: Tensor) -> list[str]:
        """Return the warnings that only this metric has."""
        return []

    def _to_unit_range(self, image: Tensor, data_range: DataRange, dtype: torch.dtype) -> Tensor:
        return inputs.to_unit_range(image, data_range, dtype)

    # The shared steps.

    @classmethod
    def _built_in(cls) -> type["Metric"]:
        """Return the nearest of our own metrics. A user's subclass may have any constructor."""
        return next(base for base in cls.__mro__ if base is Metric or _is_ours(base))

    def _built_in_options(self) -> tuple[str, ...]:
        return (*self._built_in().option_names, "reduction", "data_range")

    def _constant(self, values: Hashable, like: Tensor) -> Tensor:
        return constant(values, like, self._constants)

    def _scores(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        if not self._has_kernel:
            use_reference(f"it has no kernel for {type(self).__name__}")
        return self._exact_at_zero(self.score_images(prediction, target, mask), prediction, target)

    def _exact_at_zero(self, result: Tensor, prediction: Tensor, target: Tensor) -> Tensor:
        return result if self._is_exact_at_zero else zero_if_identical(result, prediction, target)

    def _reduced(self, scores: Tensor) -> Tensor:
        if self.reduction == "none":
            return scores
        return scores.mean() if self.reduction == "mean" else scores.sum()

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self.option_names, "reduction", "data_range")}

    def _rebuilt(self, **options: Any) -> "Metric":
        """Return a new metric that starts from this one's present weights, with some options changed."""
        learned = (
            copy.deepcopy(self).cpu()._learned_options(torch.empty(0, dtype=torch.float64, device="cpu"))
        )
        return type(self)(**{**self._options(), **learned, **options})

    def _prepare(
        self, prediction: Tensor, target: Tensor, mask: Tensor | None = None, data_range: DataRange = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        prediction, target, mask = plain(prediction), plain(target), plain(mask)
        inputs.check_image("prediction", prediction)
        inputs.check_image("target", target)
        leading = inputs.check_pair(prediction, target)
        self.check_channels(target)
        data_range = self.data_range if data_range is None else inputs.checked_range(data_range, reads=False)
        data_range = inputs.range_for_images(data_range, leading, target)
        stored, dtype = target, inputs.working_type(prediction, target)
        prediction = self._to_unit_range(prediction, data_range, dtype)
        target = self._to_unit_range(target, data_range, dtype)
        given, mask = mask, None if mask is None else inputs.checked_mask(mask, leading, target)
        # Reading values makes a GPU wait, so it happens once.
        if self._looks_for_mistakes and is_readable(target) and prediction.numel() > 0 and target.numel() > 0:
            with unobserved():
                found = self._mistakes(prediction, target, mask, stored, data_range) + mistakes.of_mask(
                    given, target
                )
            self._looks_for_mistakes = False
            if found := found + self._likely_mistakes(prediction, target):
                warnings.warn(f"{type(self).__name__}: {' Also, '.join(found)}", stacklevel=5)
        if mask is not None:
            prediction, target = inputs.hide_masked(prediction, target, mask)
        return prediction, target, mask

    def _mistakes(
        self, y: Tensor, x: Tensor, mask: Tensor | None, stored: Tensor, data_range: DataRange
    ) -> list[str]:
        if mask is not None and not mask.isfinite().all():
            raise ValueError(
                "mask weights must be finite, not negative, and the same in every channel; got one that "
                "is not. A mask for each image has the shape (*, 1, H, W)."
            )
        inputs.checked_range(data_range)
        return self._mistakes_of_range(y, x, mask, stored, data_range) + mistakes.of_shapes(y, x)

    def _mistakes_of_range(self, *arguments: Any) -> list[str]:
        return mistakes.of_range(*arguments)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.")
