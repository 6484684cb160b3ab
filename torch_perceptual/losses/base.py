"""The contract that every metric keeps."""

import copy
import os
import warnings
from collections.abc import Hashable
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from .. import storage
from ..kernels.choice import use_reference
from ..ops import checks, inputs
from ..ops.constants import Cache, constant
from ..ops.inputs import DataRange
from ..ops.modes import is_readable, plain, without_autocast
from ..ops.pooling import spatial_mean, zero_if_identical
from . import mistakes, saving

Reduction = Literal["mean", "sum", "none"]


class Metric(nn.Module):
    """The base of all metrics: shapes, ranges, precision, masks, reduction and saving.

    A subclass defines `error_map`, and may define `score_images` and `check_channels`. Their images
    arrive on [0, 1], in float32 or float64, with autocast off.

    An option of a built-in metric may be set after construction, as in `loss.texture_weight = 0.5`. It is
    checked as the constructor checks it. A new preset, or a change to the set of parameters, is refused.

    Args:
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. Either may be a tensor of shape `(*)`, with
            a value for each image, or of shape `(C, 1, 1)` for standardized images. By default floats are on
            [0, 1], uint8 and uint16 span their type, and a target that is clearly not is refused.

    Attributes:
        option_names: The constructor's own arguments, each kept in an attribute of the same name.
        higher_is_better: False for every loss. Summaries and `correlate` follow it.
        purpose: `"training"` or `"scoring"` for a result of `fit` or `tune`, and otherwise `None`.

    Examples:
        >>> class L1(Metric):
        ...     def error_map(self, prediction, target):
        ...         return (prediction - target).abs().mean(-3)
        >>> float(L1()(torch.zeros(3, 4, 4), torch.ones(3, 4, 4)))
        1.0
    """

    option_names: ClassVar[tuple[str, ...]] = ()
    higher_is_better: ClassVar[bool] = False
    purpose: str | None = None

    _command: ClassVar[str]  # its name after `-m`
    _has_kernel = False
    _is_exact_at_zero = False  # true if `score_images` gives identical images exactly 0 by itself
    _looks_for_mistakes = True
    _guards_offsets = True
    _given: frozenset[str] | None = None  # the options that the caller named, if a default has ever changed

    def __init__(self, *, reduction: Reduction = "mean", data_range: DataRange = None) -> None:
        super().__init__()
        self.reduction = checks.choice("reduction", reduction, ("mean", "sum", "none"))
        self.data_range = inputs.checked_range(data_range)
        self._constants: Cache = {}
        self._lookout = mistakes.Lookout()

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
            return reduced(self._scores(prediction, target, mask), self.reduction)

    def terms(
        self, prediction: Tensor, target: Tensor, mask: Tensor | None = None, *, data_range: DataRange = None
    ) -> dict[str, Tensor]:
        """Return the weighted terms of the score by name, to log them or to weigh them anew.

        It takes the arguments of `forward`. Each term has the shape of the score and its own gradient, and
        together they add up to the score. A metric without separate terms returns one.
        """
        prediction, target, mask = self._prepare(prediction, target, mask, data_range)
        with without_autocast(target.device):
            return self._terms(prediction, target, mask, self.reduction)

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
        try:
            storage.write_weights(path, saving.described(self) | {"state": state})
        except ValueError as error:
            raise ValueError(f"cannot save {type(self).__name__}: {error}") from None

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
            raise ValueError(
                f"{type(self).__name__} expects (*, C, H, W) with 1 or 3 channels; got {tuple(image.shape)}. "
                f"{mistakes.advice_on_channels(image)}."
            )

    def _scale(self) -> mistakes.Scale:
        """Return what the images are expected to hold."""
        return "display"

    def _derive(self) -> None:
        """Compute anew whatever is kept beside the options and follows from them."""
        self._constants = {}

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        """Return the options with which a frozen metric scores as this one does now."""
        return {}

    def _to_unit_range(self, image: Tensor, data_range: DataRange, dtype: torch.dtype) -> Tensor:
        return inputs.to_unit_range(image, data_range, dtype)

    # The steps of a call.

    def _prepare(
        self, prediction: Tensor, target: Tensor, mask: Tensor | None = None, data_range: DataRange = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        prediction, target, mask = plain(prediction), plain(target), plain(mask)
        inputs.check_image("prediction", prediction)
        inputs.check_image("target", target)
        leading, dtype = inputs.check_pair(prediction, target), inputs.working_type(prediction, target)
        self.check_channels(target)
        own = self.data_range
        stated = own if data_range is None else inputs.checked_range(data_range, reads=False)
        placed = self._placed(own, target, dtype) if data_range is None else stated
        placed = inputs.range_for_images(placed, leading, target)
        y, x = self._to_unit_range(prediction, placed, dtype), self._to_unit_range(target, placed, dtype)
        weights = None if mask is None else inputs.checked_mask(mask, leading, x)
        if self._looks_for_mistakes and not torch.compiler.is_compiling():
            kind = "for the call" if data_range is not None else mistakes.kind_of(own), target.dtype
            if self._lookout.is_due(kind) and is_readable(x) and y.numel() and x.numel():
                call = mistakes.Call(y, x, weights, target, mask, stated, self._scale())
                if doubts := self._lookout.look(kind, call, type(self).__name__):
                    warnings.warn(doubts, stacklevel=mistakes.depth_of_caller())
        return y, x, weights

    def _placed(self, data_range: Any, image: Tensor, dtype: torch.dtype) -> Any:
        """Return the metric's own range with its tensors on the image's device, copied there only once."""
        if isinstance(data_range, tuple):
            return tuple(self._placed(end, image, dtype) for end in data_range)
        if not isinstance(data_range, Tensor) or data_range.device == image.device:
            return data_range
        return constant(data_range, image.new_empty(0, dtype=dtype), self._constants)

    def _hidden(self, y: Tensor, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        highest = inputs.HIGHEST_HIDDEN if self._scale() == "display" else torch.finfo(torch.float32).max
        return (y, x) if mask is None else inputs.hide_masked(y, x, mask, highest)

    def _scores(self, y: Tensor, x: Tensor, mask: Tensor | None) -> Tensor:
        if not self._has_kernel:
            use_reference(f"it has no kernel for {type(self).__name__}")
        y, x = self._hidden(y, x, mask)
        return self._exact_at_zero(self.score_images(y, x, mask), y, x)

    def _terms(self, y: Tensor, x: Tensor, mask: Tensor | None, reduction: str) -> dict[str, Tensor]:
        return {getattr(self, "_command", type(self).__name__): reduced(self._scores(y, x, mask), reduction)}

    def _exact_at_zero(self, result: Tensor, prediction: Tensor, target: Tensor) -> Tensor:
        return result if self._is_exact_at_zero else zero_if_identical(result, prediction, target)

    def _constant(self, values: Hashable, like: Tensor) -> Tensor:
        return constant(values, like, self._constants)

    # Options.

    @classmethod
    def _built_in(cls) -> type["Metric"]:
        """Return the nearest class whose constructor takes its options. That of a user's subclass may not."""
        return next(base for base in cls.__mro__ if saving.is_loadable(base))

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self.option_names, "reduction", "data_range")}

    def _rebuilt(self, **options: Any) -> "Metric":
        """Return a new metric that starts from this one's present weights, with some options changed."""
        own = self._options()
        if options.get("preset", own.get("preset")) != own.get("preset"):
            raise ValueError(f"preset cannot be changed; build a new {type(self).__name__} with that preset")
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        metric = type(self)(**own | copy.deepcopy(self).cpu()._learned_options(like) | options)
        metric.purpose = self.purpose
        return metric

    def _as_before_0_5(self) -> "Metric":
        """Return the metric that the same call of the constructor gave in releases 0.1 to 0.4."""
        given = {name: getattr(self, name) for name in self._given or ()}
        earlier = storage.earlier_defaults(self._built_in().__name__, given)
        if self._given is None or not earlier:
            return self
        return self._built_in()(**given | earlier, reduction=self.reduction, data_range=self.data_range)

    def __setattr__(self, name: str, value: Any) -> None:
        names = (*self._built_in().option_names, "reduction", "data_range")
        if name not in names or name not in vars(self):
            if name not in names and name in saving.OPTIONS and saving.is_loadable(type(self)):
                raise ValueError(f"{name} is not an option of {type(self).__name__}")
            return super().__setattr__(name, value)
        options = {option: getattr(self, option) for option in names}
        if name in ("preset", "learnable") and value != options[name]:
            raise ValueError(
                f"{name} cannot be changed; build a new {type(self).__name__} with {name}={value!r}"
            )
        before, after = (self._built_in()(**options | change) for change in ({}, {name: value}))
        if [p.shape for p in before.parameters()] != [p.shape for p in after.parameters()]:
            raise ValueError(f"{name}={value!r} needs other parameters; build a new {type(self).__name__}")
        super().__setattr__(name, getattr(after, name))
        if self._given is not None and name in self._built_in().option_names:
            self._given |= {name}
        self._derive()

    def extra_repr(self) -> str:
        shown = {
            name: repr(value)
            for name, value in self._options().items()
            if value is not None and name not in self._modules
        }
        origin = f" from {shown.pop('preset')[1:-1]}" if self.purpose and "preset" in shown else ""
        words = [f"{name}={text if len(text) < 200 else '...'}" for name, text in shown.items()]
        return ", ".join([f"tuned for {self.purpose}{origin}"] * bool(self.purpose) + words)

    # Stored data.

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"_format": storage.VERSION}
        return {
            name: value for name, value in state.items() if name not in ("_constants", "_frozen", "_lookout")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = storage.migrate_attributes(self._built_in().__name__, state)
        super().__setstate__(state | {"_lookout": mistakes.Lookout()})
        self._derive()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if self._parameters and storage.migrate_state_dict(self._built_in().__name__, state_dict, prefix):
            self._take_earlier_defaults(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _take_earlier_defaults(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Offsets that were learned from an earlier default mean nothing without it."""
        earlier = self._as_before_0_5()
        shapes = {name: offsets.shape for name, offsets in earlier.named_parameters()}
        stored = {name: getattr(state_dict.get(prefix + name), "shape", None) for name in shapes}
        if earlier is self or stored != shapes:
            return
        vars(self).update(earlier._options(), _given=earlier._given)
        for name, offsets in list(self.named_parameters(recurse=False)):
            if name == "term_offsets" and name not in shapes:
                delattr(self, name)
            elif name in shapes and offsets.shape != shapes[name]:
                offsets.data = offsets.data.new_zeros(shapes[name])  # an optimizer may hold it already
        self._derive()


def reduced(scores: Tensor, reduction: str) -> Tensor:
    if reduction == "none":
        return scores
    return scores.mean() if reduction == "mean" else scores.sum()
