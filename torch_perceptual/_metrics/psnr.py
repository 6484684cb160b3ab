"""The peak signal-to-noise ratio, for tables that must compare with published ones."""

from typing import Literal

from torch import Tensor

from .._ops.colour import STUDIO_LUMA, as_rgb, mix
from .._ops.inputs import DataRange
from .._ops.pooling import spatial_mean
from .._support import checks
from .base import Metric, Reduction


class PSNR(Metric):
    """In dB, over all channels or with `color="y"` on unrounded luma. Identical images give infinity."""

    option_names = ("color",)
    higher_is_better = True
    _command = "psnr"
    _is_exact_at_zero = True

    def __init__(
        self,
        *,
        color: Literal["rgb", "y"] = "rgb",
        reduction: Reduction = "mean",
        data_range: DataRange = None,
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.color = checks.choice("color", color, ("rgb", "y"))

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return -10 * spatial_mean(self.error_map(prediction, target).unsqueeze(-3), mask)[..., 0].log10()

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the squared error, since no map of errors averages to a PSNR."""
        error = prediction - target
        return (mix(STUDIO_LUMA, as_rgb(error)) if self.color == "y" else error).square().mean(-3)
