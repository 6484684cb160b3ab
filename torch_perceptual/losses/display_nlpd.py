"""NLPD on the light that a display emits."""

from typing import Any, Literal

import torch
from torch import Tensor

from ..kernels.display_nlpd import operator as kernel
from ..ops import checks, colour
from ..ops.inputs import DataRange
from ..ops.transfer import gamma_to_light, luminance_to_response, pq_to_light, srgb_to_light
from .base import Metric, Reduction
from .mistakes import Scale
from .nlpd import NLPD

_BAND = [[4, 4, 5, 4, 4], [4, 3, 4, 3, 4], [5, 4, 5, 4, 5], [4, 3, 4, 3, 4], [4, 4, 5, 4, 4]]  # hundredths
_DISTANCE = NLPD(
    color="luma",
    level_exponent=0.6,
    sigmas=[0.17] * 5 + [4.86],
    neighbor_weights=[[[weight / 100 for weight in row] for row in _BAND]] * 5
    + [[[float(i == j == 2) for j in range(5)] for i in range(5)]],
)


def light(image: Tensor, transfer: Any, black: float, peak: float) -> Tensor:
    """Return the light in cd/m². Below 0 the curves are mirrored, so that a prediction is pulled back."""
    if transfer == "linear":
        return image
    if transfer == "pq":
        return black + image.sign() * pq_to_light(image.abs())
    relative = srgb_to_light(image) if transfer == "srgb" else gamma_to_light(image, transfer)
    return black + (peak - black) * relative


def response(image: Tensor, transfer: Any, black: float, peak: float) -> Tensor:
    luminance = light(image, transfer, black, peak)
    if image.shape[-3] == 3:
        luminance = colour.mix((colour.PQ_LUMINANCE if transfer == "pq" else colour.LUMINANCE,), luminance)
    return luminance_to_response(luminance)


class DisplayNLPD(Metric):
    """The NLPD of Laparra, Berardino, Ballé and Simoncelli (2017), for HDR and tone mapping.

    Each image becomes luminance in cd/m², raised to the power 1/2.6. Those are compared by `NLPD` with
    that paper's constants and `level_exponent=0.6`. It does not see colour, so use it to score and not
    to train.

    Args:
        transfer: The curve from values to light, by default a power of 2.2.
            A power or `"srgb"` gives `black + (peak - black) · T(value)`,
            and `"pq"` gives `black + EOTF(value)`. With `"linear"`, images are in cd/m² and have no range.
        black: The display's darkest luminance, in cd/m². By default 5.
        peak: The display's brightest luminance, in cd/m². By default 180.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.

    Examples:
        >>> image = torch.linspace(0, 1, 64).reshape(1, 8, 8)
        >>> light, dimmed = 5 + 175 * image**2.2, 5 + 175 * (image / 2) ** 2.2
        >>> torch.allclose(DisplayNLPD()(image / 2, image), DisplayNLPD(transfer="linear")(dimmed, light))
        True
    """

    option_names = ("transfer", "black", "peak")
    _command = "display-nlpd"
    _has_kernel = True

    def __init__(
        self,
        *,
        transfer: float | Literal["srgb", "pq", "linear"] = 2.2,
        black: float = 5.0,
        peak: float = 180.0,
        reduction: Reduction = "mean",
        data_range: DataRange = None,
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.transfer: Any = (
            checks.choice("transfer", transfer, ("srgb", "pq", "linear"))
            if isinstance(transfer, str)
            else checks.number("transfer", transfer, above=0)
        )
        self.black = checks.number("black", black, at_least=0)
        self.peak = checks.number("peak", peak, above=0 if transfer in ("pq", "linear") else self.black)
        self._check_range(data_range)

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return _DISTANCE.score_images(self._response(prediction), self._response(target), mask)

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        return _DISTANCE.error_map(
            *(response(x, self.transfer, self.black, self.peak) for x in (prediction, target))
        )

    def _response(self, image: Tensor) -> Tensor:
        return kernel.response(response, image, transfer=self.transfer, black=self.black, peak=self.peak)

    def _check_range(self, data_range: DataRange) -> None:
        if self.transfer == "linear" and data_range is not None:
            raise ValueError(
                f'data_range does not apply to transfer="linear", whose images are in cd/m²; got {data_range}'
            )

    def _to_unit_range(self, image: Tensor, data_range: DataRange, dtype: torch.dtype) -> Tensor:
        self._check_range(data_range)
        return (
            image.to(dtype) if self.transfer == "linear" else super()._to_unit_range(image, data_range, dtype)
        )

    def _scale(self) -> Scale:
        return "any" if self.transfer == "linear" else "display"
