"""Our metrics as torchmetrics, for validation loops. Needs the `torchmetrics` extra."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .losses.base import Metric
from .ops.inputs import DataRange
from .ops.modes import without_autocast

try:
    import torchmetrics
except ImportError as error:
    raise ImportError("torch_perceptual.torchmetrics needs torchmetrics: pip install torchmetrics") from error

__all__ = ["MeanScore"]

_tags = itertools.count()


class MeanScore(torchmetrics.Metric):
    """The mean score over all images, however they are split into batches and ranks.

    As in torchmetrics, calling it returns the batch's own mean, which has a gradient.

    Args:
        metric: Any of our metrics. Its `reduction` is ignored, and later changes to it are followed.
        **options: Those of `torchmetrics.Metric`.

    Examples:
        >>> from torch_perceptual import NLPD
        >>> mean = MeanScore(NLPD())
        >>> mean.update(torch.ones(2, 1, 8, 8), torch.ones(2, 1, 8, 8))
        >>> float(mean.compute())
        0.0
    """

    higher_is_better = False
    is_differentiable = True
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, metric: Metric, **options: Any) -> None:
        super().__init__(**options)
        if not isinstance(metric, Metric):
            raise TypeError(f"metric must be a module such as NLPD(); got {metric!r}")
        self.metric = metric
        self.add_state("total", _widened(torch.tensor(0.0)), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")
        self._tag()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._tag()

    def _tag(self) -> None:
        """A `MetricCollection` merges for good the metrics whose states are equal after one batch."""
        self.add_state("tag", torch.tensor(next(_tags), device=self.count.device), dist_reduce_fx="max")

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Any = "") -> Any:
        """Casting moves the states, but leaves them all their digits."""
        total, whole = self.total, {name: getattr(self, name) for name in ("count", "tag")}
        self.total = self._defaults["total"] = torch.zeros_like(
            total, dtype=torch.float32
        )  # MPS has no float64
        super()._apply(fn, exclude_state)
        device = self.count.device
        self.total = _widened(total, device)
        for name, value in whole.items():
            moved = torch.zeros_like(value, device=device) if value.is_meta else value.to(device)
            setattr(self, name, moved)
            self._defaults[name] = moved.clone() if name == "tag" else 0 * moved
        self._defaults["total"] = torch.zeros_like(self.total)
        return self

    def update(
        self, prediction: Tensor, target: Tensor, mask: Tensor | None = None, *, data_range: DataRange = None
    ) -> None:
        y, x, mask = self.metric._prepare(prediction, target, mask, data_range)
        with without_autocast(x.device):
            scores = self.metric._scores(y, x, mask)
        # Not in place, since states that were reset under inference mode cannot be changed outside it.
        self.total = self.total + _widened(scores).sum().to(self.total)
        self.count = self.count + scores.numel()

    def compute(self) -> Tensor:
        return (self.total / self.count).float()


def _widened(values: Tensor, device: torch.device | None = None) -> Tensor:
    device = device or values.device
    if values.is_meta and device.type != "meta":  # `to_empty` on a model that was built without memory
        values = torch.zeros(values.shape, device="cpu")
    return values.float().to(device) if device.type == "mps" else values.to(device).double()
