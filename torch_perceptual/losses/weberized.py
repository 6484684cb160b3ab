"""Any loss after Weber's curve, for images in linear light."""

from torch import Tensor

from ..kernels.weberized import operator as kernel
from ..ops import checks
from ..ops.inputs import DataRange
from ..ops.transfer import weber_curve
from .base import Reduction
from .mistakes import Scale
from .wrapper import Loss, Wrapper


class Weberized(Wrapper):
    """Apply Weber's curve to both images and then any loss, for RAW data, HDR images and renders.

    Li, La Torre and Vrscay (2018) measure the distance of `P(y)` from `P(x)`, where the slope of `P` falls
    with the intensity. Here any loss takes the place of that distance. With the defaults,

        P(v) = 0.23 · ln(1 + v / 0.02)

    From 0 to 1 this is close to the sRGB curve, so a loss that was made for sRGB images keeps its constants.
    Values have no upper limit. Below 0 the curve follows its tangent, so a negative prediction is pulled
    back.

    Args:
        loss: One of our metrics, or any function of two batches `(N, C, H, W)`, such as `F.l1_loss`. It gets
            images on about [0, 1], so call an `lpips` module with `normalize=True`.
        middle_grey: The value of a surface of middle grey, which the curve takes to 0.53. By default 0.18.
        exponent: The slope of `P` goes with `(v + middle_grey / 9) ** -exponent`. The default of 1 is Weber's
            law, 0.5 is the square-root law of photon noise, and 0 is linear.
        reduction: `"mean"`, `"sum"` or `"none"`. By default that of the wrapped metric, or `"mean"`.
        data_range: The stored values that mean 0 and 1, such as a sensor's black and white levels. By default
            that of the wrapped metric. `middle_grey` is on the scale that results.

    Examples:
        >>> import torch
        >>> loss, target = Weberized(torch.nn.functional.l1_loss), torch.full((1, 3, 4, 4), 100.0)
        >>> round(float(loss(1.1 * target, target)), 3)
        0.022
    """

    option_names = ("loss", "middle_grey", "exponent")

    def __init__(
        self,
        loss: Loss,
        *,
        middle_grey: float = 0.18,
        exponent: float = 1.0,
        reduction: Reduction | None = None,
        data_range: DataRange = None,
    ) -> None:
        super().__init__(loss, reduction, data_range)
        self.middle_grey = checks.number("middle_grey", middle_grey, above=0)
        self.exponent = checks.number("exponent", exponent, at_least=0)
        if self.exponent > 1:  # the curve would level off, and hide any error in the highlights
            raise ValueError(f"exponent must be from 0 to 1; got {exponent!r}")

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        curve = self.middle_grey, self.exponent
        return self._wrapped_map(weber_curve(prediction, *curve), weber_curve(target, *curve))

    def _parts(self, y: Tensor, x: Tensor, mask: Tensor | None, in_terms: bool) -> dict[str, Tensor]:
        y, x = (kernel.weber_curve(weber_curve, image, self.middle_grey, self.exponent) for image in (y, x))
        return self._wrapped(y, x, mask, in_terms)

    def _scale(self) -> Scale:
        return "light"
