"""What `Weberized` and `Aligned` share: both change the images, and then apply any loss."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._ops.inputs import DataRange
from .._ops.pooling import divide_or_zero, spatial_mean
from .base import Metric, Reduction

Loss = Metric | Callable[[Tensor, Tensor], Tensor]


class Wrapper(Metric):
    """It takes over the wrapped metric's `reduction` and `data_range`, unless it is given its own."""

    _has_kernel = True  # the wrapped metric says if it has none

    def __init__(self, loss: Loss, reduction: Reduction | None, data_range: DataRange) -> None:
        if not callable(loss) or isinstance(loss, type):
            raise TypeError(
                f"loss must be a metric such as TextureNLPD(), or a function of two tensors; got {loss!r}"
            )
        if isinstance(loss, Metric):
            reduction = loss.reduction if reduction is None else reduction
            data_range = loss.data_range if data_range is None else data_range
        super().__init__(reduction="mean" if reduction is None else reduction, data_range=data_range)
        self.loss = loss

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return self._parts(prediction, target, mask, False, self.reduction != "mean")["score"]

    def check_channels(self, image: Tensor) -> None:
        if isinstance(self.loss, Metric):
            self.loss.check_channels(image)

    def _terms(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> dict[str, Tensor]:
        terms = self._parts(prediction, target, mask, True, self.reduction != "mean")
        return {name: self._exact_at_zero(term, prediction, target) for name, term in terms.items()}

    def _parts(
        self, y: Tensor, x: Tensor, mask: Tensor | None, in_terms: bool, each: bool
    ) -> dict[str, Tensor]:
        """Return the terms, or else the `"score"`. Without `each`, only their mean over the images counts."""
        raise NotImplementedError

    def _wrapped(
        self, y: Tensor, x: Tensor, mask: Tensor | None, in_terms: bool, each: bool
    ) -> dict[str, Tensor]:
        if isinstance(self.loss, Wrapper):
            return self.loss._parts(y, x, mask, in_terms, each)
        if isinstance(self.loss, Metric):
            return self.loss._terms(y, x, mask) if in_terms else {"score": self.loss._scores(y, x, mask)}
        return {"loss" if in_terms else "score": function_scores(self.loss, y, x, mask, each)}

    def _wrapped_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        if not isinstance(self.loss, Metric):
            name = getattr(self.loss, "__name__", type(self.loss).__name__)
            raise TypeError(f"a map needs one of our metrics as the loss; got {name}")
        return self.loss.error_map(prediction, target)

    def _likely_mistakes(self, prediction: Tensor, target: Tensor) -> list[str]:
        return self.loss._likely_mistakes(prediction, target) if isinstance(self.loss, Metric) else []

    def _rebuilt(self, **options: Any) -> Metric:
        """Options that the wrapper lacks, such as `learnable`, are those of the wrapped metric."""
        own = self._options()
        if isinstance(self.loss, Metric):
            own["loss"] = self.loss._rebuilt(
                **{name: options.pop(name) for name in options.keys() - own.keys()}
            )
        return type(self)(**own | options)


def as_batches(*images: Tensor | None) -> tuple[torch.Size, list[Any]]:
    """Return the leading dimensions that the images broadcast to, and the images with those flattened."""
    leading = torch.broadcast_tensors(*[image for image in images if image is not None])[0].shape[:-3]
    return leading, [
        image if image is None else image.expand(leading + image.shape[-3:]).reshape(-1, *image.shape[-3:])
        for image in images
    ]


def function_scores(
    loss: Loss, prediction: Tensor, target: Tensor, mask: Tensor | None, each: bool
) -> Tensor:
    """Return scores `(*)` from a function that gives a number, one for each image, or one for each pixel.

    It knows no masks. So the error is faded by the mask, and the score divided by the share that is left.
    That is exact for L1, and with a boolean mask for any mean over pixels.
    """
    leading, (y, x, weights) = as_batches(prediction, target, mask)
    shares = x.new_ones(x.shape[0])
    if weights is not None:
        weights = divide_or_zero(weights, weights.amax((-2, -1), keepdim=True))
        y, shares = x.lerp(y, weights), spatial_mean(weights, None)[:, 0]
    scores = loss(y, x)
    if not isinstance(scores, Tensor) or (scores.dim() and scores.shape[0] != x.shape[0]):
        given = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        raise ValueError(
            f"loss must return a scalar tensor, or a row for each of {x.shape[0]} images; got {given}"
        )
    if scores.dim():
        scores = scores[..., None].flatten(1).mean(1)
    elif each and x.shape[0] > 1:
        scores = torch.stack([loss(*pair) for pair in zip(y.split(1), x.split(1), strict=True)])
    else:
        shares = shares.mean().expand_as(shares)
    return divide_or_zero(scores, shares).reshape(leading)
