"""NLPD on luma that was rounded to 8 bits, as in the authors' MATLAB program."""

from torch import Tensor

from ..losses.base import Metric
from ..losses.nlpd import NLPD
from ..ops.colour import luma
from .choices import Column


class _OnRoundedLuma(Metric):
    _has_kernel = _is_exact_at_zero = True

    def __init__(self, metric: NLPD) -> None:
        super().__init__(reduction="none")
        self.metric, self._looks_for_mistakes = metric, False

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return self.metric(_rounded_luma(prediction), _rounded_luma(target), mask)

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self.metric.distortion_map(_rounded_luma(prediction), _rounded_luma(target))


def _rounded_luma(image: Tensor) -> Tensor:
    # In float32, a luma close to a half would round the wrong way.
    levels = luma((255 * image).cpu().double())
    return ((levels + 0.5).floor() / 255).float().to(image.device)


def with_rounded_luma(columns: dict[str, Column]) -> dict[str, Column]:
    on_luma = {
        name: column._replace(metric=_OnRoundedLuma(column.metric))
        for name, column in columns.items()
        if isinstance(column.metric, NLPD) and column.metric.color in ("luma+color", "luma")
    }
    if not on_luma:
        raise ValueError("rounding luma applies only to NLPD on luma, which is not among the metrics")
    return columns | on_luma
