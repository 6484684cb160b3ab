"""The contract that every metric keeps."""

import copy
import os
import warnings
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from .. import _options, _weights_file
from .._ops.modes import is_readable, reuse, without_autocast
from .._ops.pooling import spatial_mean
from . import inputs
from .inputs import DataRange

Reduction = Literal["mean", "sum", "none"]


class Metric(nn.Module):
    """The base of all metrics: shapes, ranges, precision, masks, reduction and saving.

    Args:
        reduction: `"mean"` or `"sum"` over the images, or `"none"` for one score an image.
        data_range: The value of white, or `(black, white)`. By default floats are in [0, 1], and
            uint8 and uint16 span their type.
    """

    # The constructor's own arguments, each kept in an attribute of the same name.
    _option_names: ClassVar[tuple[str, ...]] = ()
    # True if the mathematics starts from a difference of pixels, and so needs no test for equality.
    _is_exact_at_zero = False

    def __init__(self, *, reduction: Reduction = "mean", data_range: DataRange = None) -> None:
        super().__init__()
        self.reduction = _options.choice("reduction", reduction, ("mean", "sum", "none"))
        self.data_range = _options.value_range(data_range)
        self._looks_for_mistakes = True

    def forward(self, prediction: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
        """Score predictions against targets; lower is better.

        Args:
            prediction: Images `(*, C, H, W)`.
            target: Images `(*, C, H, W)`. The leading dimensions of the two broadcast.
            mask: Booleans or non-negative weights that broadcast to `(*, 1, H, W)`.

        Returns:
            A scalar, or shape `(*)` with `reduction="none"`.
        """
        prediction, target, weight = self._prepare(prediction, target, mask)
        with without_autocast(target.device):
            scores = self._zero_if_identical(self._score(prediction, target, weight), prediction, target)
        if self.reduction == "none":
            return scores
        return scores.mean() if self.reduction == "mean" else scores.sum()

    def distortion_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Where the error is: shape `(*, H, W)`, with the image's score as its spatial mean."""
        prediction, target, _ = self._prepare(prediction, target)
        with without_autocast(target.device):
            return self._zero_if_identical(self._map(prediction, target), prediction, target)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and weights as versioned JSON, for `torch_perceptual.load`."""
        state = {name: tensor.tolist() for name, tensor in self.state_dict().items()}
        _weights_file.write(path, type(self), self._options(), state)

    def extra_repr(self) -> str:
        shown = {name: repr(value) for name, value in self._options().items() if value is not None}
        return ", ".join(f"{name}={text if len(text) < 200 else '...'}" for name, text in shown.items())

    # What a metric defines. Images arrive on [0, 1], in float32 or float64, with autocast off.

    def _map(self, prediction: Tensor, target: Tensor) -> Tensor:
        raise NotImplementedError

    def _score(self, prediction: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        return spatial_mean(self._map(prediction, target).unsqueeze(-3), weight)[..., 0]

    def _check_channels(self, image: Tensor) -> None:
        if image.shape[-3] != 1 and image.shape[-3] != 3:
            raise ValueError(
                f"{type(self).__name__} expects (*, C, H, W) with 1 or 3 channels; got {tuple(image.shape)}. "
                "Permute an H×W×C image with image.movedim(-1, -3), drop an alpha channel, or use "
                'WeberDistance or NLPD(color="channels"), which take any number of channels.'
            )

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        """The options with which a frozen metric scores as this one does now."""
        return {}

    def _likely_mistakes(self, prediction: Tensor, target: Tensor) -> list[str]:
        finite = target.detach().nan_to_num(0.5, 0.5, 0.5)
        low, high = finite.min().item(), finite.max().item()
        if low >= -0.25 and high <= 1.25:
            return []
        return [
            f"with data_range={self.data_range}, the target spans {low:.3g} to {high:.3g} where 0 is black "
            "and 1 is white. Pass the range of your images, such as data_range=255 or data_range=(-1, 1)."
        ]

    # The shared steps.

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._option_names, "reduction", "data_range")}

    def _rebuilt(self, **options: Any) -> "Metric":
        """A new metric that starts from this one's present weights, with some options changed."""
        learned = copy.deepcopy(self).cpu()._learned_options(torch.empty(0, dtype=torch.float64))
        return type(self)(**{**self._options(), **learned, **options})

    def _prepare(
        self, prediction: Tensor, target: Tensor, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        inputs.check_image("prediction", prediction)
        inputs.check_image("target", target)
        leading = inputs.check_pair(prediction, target)
        self._check_channels(target)
        dtype = inputs.working_type(prediction, target)
        prediction = inputs.to_unit_range(prediction, self.data_range, dtype)
        target = inputs.to_unit_range(target, self.data_range, dtype)
        weight = None if mask is None else inputs.to_weight(mask, leading, target)
        if is_readable(target) and self._looks_for_mistakes and target.numel() > 0:
            self._inspect_first_call(prediction, target, weight)
        if weight is not None:
            prediction, target = inputs.hide_unweighted(prediction, target, weight)
        return prediction, target, weight

    def _inspect_first_call(self, prediction: Tensor, target: Tensor, weight: Tensor | None) -> None:
        """Reading values makes a GPU wait, so it happens once."""
        if weight is not None:
            if not weight.isfinite().all():
                raise ValueError("mask weights must be finite and not negative; got one that is not")
            target = torch.where(weight == 0, 0.5, target)
        self._looks_for_mistakes = False
        for mistake in self._likely_mistakes(prediction, target):
            warnings.warn(f"{type(self).__name__}: {mistake}", stacklevel=6)

    def _zero_if_identical(self, result: Tensor, prediction: Tensor, target: Tensor) -> Tensor:
        """Batches of different sizes round differently, so equal images need not cancel by themselves."""
        if self._is_exact_at_zero:
            return result
        # Through the difference, so that two infinities do not count as equal.
        identical = reuse(torch.abs, prediction.detach() - target.detach()).sum((-3, -2, -1)) == 0
        return result.masked_fill(
            identical.reshape(identical.shape + (1,) * (result.dim() - identical.dim())), 0
        )
