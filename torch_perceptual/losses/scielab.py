"""Spatial CIELAB."""

from torch import Tensor

from ..limits import MAX_SAMPLES_PER_DEGREE
from ..ops import checks
from ..ops.colour import srgb_to_xyz, xyz_to_lab
from ..ops.inputs import DataRange
from ..ops.opponent_blur import gaussian_taps, opponent_blur
from .base import Metric, Reduction
from .delta_e import cie76


class SCIELAB(Metric):
    """S-CIELAB (Zhang and Wandell 1997): the mean ΔE 1976 after blurring both images as the eye does.

    Args:
        samples_per_degree: Pixels in one degree of visual angle: about `distance / (57.3 * pixel_size)`.
            It grows with the viewing distance, and is 23 by default.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.

    Examples:
        >>> import torch
        >>> grey, stripes = torch.full((3, 32, 32), 0.5), 0.1 * (-1) ** torch.arange(32)
        >>> near, far = SCIELAB(samples_per_degree=23), SCIELAB(samples_per_degree=72)
        >>> bool(far(grey + stripes, grey) < near(grey + stripes, grey))
        True
    """

    option_names = ("samples_per_degree",)
    _command = "scielab"

    def __init__(
        self, *, samples_per_degree: float = 23, reduction: Reduction = "mean", data_range: DataRange = None
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.samples_per_degree = checks.number(
            "samples_per_degree", samples_per_degree, at_least=1, at_most=MAX_SAMPLES_PER_DEGREE
        )
        self._derive()

    def _derive(self) -> None:
        super()._derive()
        self._taps = gaussian_taps(self.samples_per_degree)

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        return cie76(self._lab(prediction), self._lab(target))

    def _lab(self, image: Tensor) -> Tensor:
        return xyz_to_lab(opponent_blur(srgb_to_xyz(image), self._constant(self._taps, image)))
