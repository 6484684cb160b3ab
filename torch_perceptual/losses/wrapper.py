"""What `Weberized` and `Aligned` share: both change the images, and then apply any loss."""

import copy
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..ops import checks, inputs
from ..ops.inputs import DataRange
from ..ops.pooling import divide_or_zero, spatial_mean
from . import mistakes
from .base import Metric, Reduction, reduced

Loss = Metric | Callable[[Tensor, Tensor], Tensor]

_INHERITED = {"reduction": "mean", "data_range": None}  # with their values around a function


class Wrapper(Metric):
    """It follows the wrapped metric's `reduction` and `data_range`, unless it is given its own.

    The wrapped metric's other options can be read and set through the wrapper.
    """

    _has_kernel = _is_exact_at_zero = True  # the wrapped loss sees to both
    _own: dict[str, Any]
    loss: Any

    def __init__(self, loss: Loss, reduction: Reduction | None, data_range: DataRange) -> None:
        super().__init__()
        self.loss, self.reduction, self.data_range = loss, reduction, data_range  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        if name in _INHERITED:
            own = self._own[name]
            return self._of_wrapped(name) if own is None else own
        return getattr(self.loss, name) if self._is_wrapped_option(name) else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "reduction":
            value = checks.choice(name, value, ("mean", "sum", "none", None))
        elif name == "data_range":
            value = inputs.checked_range(value)
        if name in _INHERITED:
            self._own = vars(self).get("_own", {}) | {name: value}
        elif name == "loss":
            self._replace_loss(value)
        elif self._is_wrapped_option(name):
            setattr(self.loss, name, value)
        else:
            super().__setattr__(name, value)
        if name in ("loss", "data_range"):
            self._constants, self._wrapped_range = {}, mistakes.kind_of(self._of_wrapped("data_range"))

    def _replace_loss(self, loss: Any) -> None:
        if not callable(loss) or isinstance(loss, type):
            raise TypeError(
                f"loss must be a metric such as TextureNLPD(), or a function of two tensors; got {loss!r}"
            )
        self._modules = copy.copy(self._modules)  # a shallow copy of the wrapper keeps its own loss
        self._modules.pop("loss", None)
        torch.nn.Module.__setattr__(self, "loss", loss)
        self._lookout = mistakes.Lookout()

    def _wrapped_metric(self) -> Metric | None:
        loss = self._modules.get("loss") if "_modules" in vars(self) else None
        return loss if isinstance(loss, Metric) else None

    def _of_wrapped(self, name: str) -> Any:
        metric = self._wrapped_metric()
        return _INHERITED[name] if metric is None else getattr(metric, name)

    def _is_wrapped_option(self, name: str) -> bool:
        metric = None if name[0] == "_" or name in self.option_names else self._wrapped_metric()
        is_deeper = isinstance(metric, Wrapper) and metric._is_wrapped_option(name)
        return metric is not None and (name in metric.option_names or is_deeper)

    def _options(self) -> dict[str, Any]:
        return super()._options() | self._own

    def _rebuilt(self, **options: Any) -> Metric:
        """Options that the wrapper lacks, such as `learnable`, are those of the wrapped metric."""
        own = self._options()
        if isinstance(self.loss, Metric):
            own["loss"] = self.loss._rebuilt(
                **{name: options.pop(name) for name in options.keys() - own.keys()}
            )
        wrapper = type(self)(**own | options)
        wrapper.purpose = self.purpose
        return wrapper

    def _as_before_0_5(self) -> Metric:
        wrapped: Any = self.loss._as_before_0_5() if isinstance(self.loss, Metric) else self.loss
        return self if wrapped is self.loss else type(self)(**self._options() | {"loss": wrapped})

    def _derive(self) -> None:
        super()._derive()
        self._wrapped_range = mistakes.kind_of(self._of_wrapped("data_range"))

    # A call.

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return self._parts(prediction, target, mask, in_terms=False)["score"]

    def check_channels(self, image: Tensor) -> None:
        if isinstance(self.loss, Metric):
            self.loss.check_channels(image)

    def _prepare(self, *arguments: Any) -> Any:
        if self._own["data_range"] is not None and not torch.compiler.is_compiling():
            wrapped = self._of_wrapped("data_range")
            if mistakes.kind_of(wrapped) != self._wrapped_range:
                raise ValueError(
                    f"the wrapped metric's data_range became {wrapped}, but the wrapper's own, "
                    f"{self.data_range}, overrides it; set data_range on the wrapper"
                )
        return super()._prepare(*arguments)

    def _terms(self, y: Tensor, x: Tensor, mask: Tensor | None, reduction: str) -> dict[str, Tensor]:
        parts = self._parts(*self._hidden(y, x, mask), mask, in_terms=True)
        return {name: reduced(term, reduction) for name, term in parts.items()}

    def _parts(self, y: Tensor, x: Tensor, mask: Tensor | None, in_terms: bool) -> dict[str, Tensor]:
        """Return each image's terms, or else its `"score"`."""
        raise NotImplementedError

    def _wrapped(self, y: Tensor, x: Tensor, mask: Tensor | None, in_terms: bool) -> dict[str, Tensor]:
        if isinstance(self.loss, Metric):
            return (
                self.loss._terms(y, x, mask, "none") if in_terms else {"score": self.loss._scores(y, x, mask)}
            )
        return {"loss" if in_terms else "score": function_scores(self.loss, y, x, mask)}

    def _wrapped_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        if not isinstance(self.loss, Metric):
            name = getattr(self.loss, "__name__", type(self.loss).__name__)
            raise TypeError(f"a map needs one of our metrics as the loss; got {name}")
        return self.loss._exact_at_zero(self.loss.error_map(prediction, target), prediction, target)


def as_batches(*images: Tensor | None) -> tuple[torch.Size, list[Any]]:
    """Return the leading dimensions that the images broadcast to, and the images with those flattened."""
    leading = torch.broadcast_tensors(*[image for image in images if image is not None])[0].shape[:-3]
    return leading, [
        image if image is None else image.expand(leading + image.shape[-3:]).reshape(-1, *image.shape[-3:])
        for image in images
    ]


def function_scores(loss: Loss, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
    """Return scores `(*)` from a function that gives a number, one for each image, or one for each pixel.

    It knows no masks. So the error is faded by the mask, and the score divided by the share that is left.
    That is exact for L1, and with a boolean mask for any mean over pixels.
    """
    leading, (y, x, weights) = as_batches(prediction, target, mask)
    if weights is not None:
        weights = divide_or_zero(weights, weights.amax((-2, -1), keepdim=True))
        y = x.lerp(y, weights)
    with _Widened():
        scores = loss(y, x)
        if not isinstance(scores, Tensor) or (scores.dim() and scores.shape[0] != x.shape[0]):
            given = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise ValueError(
                f"loss must return a scalar tensor, or a row for each of {x.shape[0]} images; got {given}"
            )
        if scores.dim() == 0 and x.shape[0] > 1:  # one number for the batch says nothing of each image
            scores = torch.stack([loss(*pair) for pair in zip(y.split(1), x.split(1), strict=True)])
    scores = scores[..., None].flatten(1).mean(1) if scores.dim() else scores.expand(x.shape[0]).clone()
    if weights is not None:
        scores = divide_or_zero(scores, spatial_mean(weights, None)[:, 0])
    return scores.reshape(leading)


_NEED_ONE_TYPE = (
    F.conv1d,
    F.conv2d,
    F.conv3d,
    F.conv_transpose2d,
    F.linear,
    F.batch_norm,
    F.group_norm,
    F.layer_norm,
)


class _Widened(TorchFunctionMode):
    """Runs a network that was cast to half precision with its model in the precision of the images."""

    def __torch_function__(self, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        if (
            function in _NEED_ONE_TYPE
            and arguments
            and not torch.is_autocast_enabled(arguments[0].device.type)
        ):
            dtype = arguments[0].dtype
            arguments = [each.to(dtype) if isinstance(each, Tensor) else each for each in arguments]
            options = {
                name: each.to(dtype) if isinstance(each, Tensor) else each for name, each in options.items()
            }
        return function(*arguments, **options)
