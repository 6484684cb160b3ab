"""The baseline that evaluations compare with."""

from torch import Tensor

from .._ops.pooling import mean_square, root, with_mean
from .base import Metric


class RMSE(Metric):
    """The root mean square error over all channels, on [0, 1]."""

    _is_exact_at_zero = True

    def _score(self, prediction: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        return root(mean_square(prediction - target, weight).mean(-1))

    def _map(self, prediction: Tensor, target: Tensor) -> Tensor:
        errors = (prediction - target).square().mean(-3)
        return with_mean(errors, root(errors.mean((-2, -1))))
