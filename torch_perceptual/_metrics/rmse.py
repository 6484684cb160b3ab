"""The baseline that evaluations compare with."""

from torch import Tensor

from .._ops.pooling import root, spatial_mean, with_mean
from .base import Metric


class RMSE(Metric):
    """The root mean square error over all channels, on [0, 1]."""

    _command = "rmse"
    _is_exact_at_zero = True

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return root(spatial_mean((prediction - target).square(), mask).mean(-1))

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        errors = (prediction - target).square().mean(-3)
        return with_mean(errors, root(errors.mean((-2, -1))))
