"""Our metrics as torchmetrics, for validation loops. Needs the `torchmetrics` extra."""

import copy
from typing import Any

import torch
from torch import Tensor

from ._metrics.base import Metric

try:
    import torchmetrics
except ImportError as error:
    raise ImportError("torch_perceptual.torchmetrics needs torchmetrics: pip install torchmetrics") from error

__all__ = ["MeanScore"]


class MeanScore(torchmetrics.Metric):
    """The mean score over all images, however they are split into batches and ranks.

    Args:
        metric: Any of our metrics. Its `reduction` is ignored and left as it is.
        **options: Those of `torchmetrics.Metric`.

    Examples:
        >>> from torch_perceptual import NLPD
        >>> mean = MeanScore(NLPD())
        >>> mean.update(torch.ones(2, 1, 8, 8), torch.ones(2, 1, 8, 8))
        >>> float(mean.compute())
        0.0
    """

    higher_is_better = False
    is_differentiable = False
    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, metric: Metric, **options: Any) -> None:
        super().__init__(**options)
        if not isinstance(metric, Metric):
            raise TypeError(f"metric must be a module such as NLPD(); got {metric!r}")
        # A shallow copy shares the weights, so that validation follows a metric that is being learned.
        self.metric = copy.copy(metric)
        self.metric.reduction = "none"
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")

    @torch.no_grad()
    def update(self, prediction: Tensor, target: Tensor, mask: Tensor | None = None) -> None:
        scores = self.metric(prediction, target, mask)
        self.total += scores.sum()
        self.count += scores.numel()

    def compute(self) -> Tensor:
        return self.total / self.count
