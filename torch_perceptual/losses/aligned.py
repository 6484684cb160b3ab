"""Any loss after alignment, for pairs that are a few pixels out of register."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels.aligned.operator import STEPS, warp
from ..limits import MAX_SHIFT
from ..ops import checks, inputs
from ..ops.alignment import anchored, find_shift, resized
from ..ops.inputs import DataRange
from ..ops.modes import is_transformed, may_be_dual, needs_gradient, plain, without_autocast
from ..ops.pooling import divide_or_zero, with_mean, zero_if_identical
from .base import Metric, Reduction
from .mistakes import Scale
from .wrapper import Loss, Wrapper, as_batches

_PRICE = 0.005  # the share by which one more pixel of shift raises the loss


class Alignment(NamedTuple):
    """What `align` found.

    Attributes:
        target: The target, moved onto the prediction, of shape `(*, C, H, W)`.
        mask: Booleans `(*, 1, H, W)`, which are false where the moved target came from beyond its border.
        shift: Pixels across and down, `(*, 2, H, W)`. A pixel shows the target at its own place plus this.
    """

    target: Tensor
    mask: Tensor
    shift: Tensor


def align(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None = None,
    *,
    max_shift: float = 8.0,
    data_range: DataRange = None,
) -> Alignment:
    """Find the smooth shift between two images, and move the target onto the prediction, as `Aligned` does.

    Args:
        prediction: Images `(*, C, H, W)`, with any number of channels.
        target: Images `(*, C, H, W)`. The leading dimensions of the two broadcast.
        mask: Weights that broadcast to `(*, 1, H, W)`. Pixels of weight 0 have no say, and stay hidden when
            they move.
        max_shift: The largest shift along each axis, in pixels. By default 8.
        data_range: The value of white, or `(black, white)`. The moved target keeps this range. By default
            floats are on [0, 1], and integer images become such floats.

    Returns:
        The named tuple `(target, mask, shift)`.

    Examples:
        >>> image = F.avg_pool2d(torch.rand(1, 70, 70, generator=torch.Generator().manual_seed(0)), 5, 1)
        >>> found = align(image[:, :, 2:], image[:, :, :-2])
        >>> [round(float(axis.median())) for axis in found.shift]
        [2, 0]
    """
    metric = Aligned(F.l1_loss, max_shift=max_shift, data_range=data_range)
    metric._looks_for_mistakes = False
    y, x, weights = metric._prepare(prediction, target, mask)
    shown = x if data_range is None else plain(target).to(x.dtype)
    with without_autocast(x.device):
        y, x = metric._hidden(y, x, weights)
        return _alignment(y, x, weights, metric.max_shift, metric._hidden(shown, shown, weights)[0])[0]


def _alignment(
    y: Tensor, x: Tensor, mask: Tensor | None, largest: float, shown: Tensor
) -> tuple[Alignment, Tensor]:
    """Move `shown` by the shift from `x` to `y`. Also return each image's mean shift, with its gradient."""
    leading, (y, x, mask, shown) = as_batches(y, x, mask, shown)
    weights = None if mask is None else divide_or_zero(mask, mask.amax((-2, -1), keepdim=True))
    cells = zero_if_identical(find_shift(y, x, weights, largest, STEPS), y, x)
    shift = resized(cells.detach(), x)
    moved, inside = warp(shown, shift)
    is_valid = inside > 0
    if mask is not None:  # what the mask hides of the target must not move into view
        is_valid = is_valid & (warp((mask == 0).to(x.dtype), shift)[0].abs() < 0.01)
    lengths = ((cells.square().sum(1) + 1).sqrt() - 1).mean((-2, -1))
    found = Alignment(*[each.reshape(leading + each.shape[1:]) for each in (moved, is_valid, shift)])
    return found, lengths.reshape(leading)


class Aligned(Wrapper):
    """Move the target onto the prediction and then apply any loss, for pairs that do not line up.

    Photographed pairs are often a few pixels apart, which blurs whatever is trained on them. The shift is
    found by the least squares of Rajashekar, Wang and Simoncelli (2010), repeated down a pyramid:

        score = loss(prediction, moved target) · (1 + 0.005 · mean(sqrt(|shift|² + 1) - 1))

    The second factor is a small price on what is forgiven. `terms()` returns its part as `"shift"`. Pixels
    whose target lies beyond the border are masked. The gradient holds the shift constant in the loss, and the
    loss constant in the price. It also leaves out what would move the prediction as a whole, so that a
    network does not drift. So it does not pass `gradcheck`.

    Args:
        loss: One of our metrics, or any function of two batches `(N, C, H, W)`, such as `F.l1_loss` or an
            `lpips` module.
        max_shift: The largest shift along each axis, in pixels. By default 8.
        reduction: `"mean"`, `"sum"` or `"none"`. By default that of the wrapped metric, or `"mean"`.
        data_range: The value of white, or `(black, white)`. By default that of the wrapped metric. If it is
            given, a function gets the images on [0, 1]. Otherwise it gets floats as they are.

    Examples:
        >>> image = F.avg_pool2d(torch.rand(1, 70, 70, generator=torch.Generator().manual_seed(0)), 5, 1)
        >>> pair = image[:, :, 2:], image[:, :, :-2]
        >>> bool(Aligned(F.l1_loss)(*pair) < 0.1 * F.l1_loss(*pair))
        True
    """

    option_names = ("loss", "max_shift")

    def __init__(
        self,
        loss: Loss,
        *,
        max_shift: float = 8.0,
        reduction: Reduction | None = None,
        data_range: DataRange = None,
    ) -> None:
        super().__init__(loss, reduction, data_range)
        self.max_shift = checks.number("max_shift", max_shift, above=0, at_most=MAX_SHIFT)

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        moved, is_valid, _ = _alignment(prediction, target, None, self.max_shift, target)[0]
        errors = self._wrapped_map(prediction.where(is_valid, moved), moved) * is_valid[..., 0, :, :]
        return with_mean(errors, self.score_images(prediction, target, None))

    def _parts(self, y: Tensor, x: Tensor, mask: Tensor | None, in_terms: bool) -> dict[str, Tensor]:
        (moved, is_valid, _), lengths = _alignment(y, x, mask, self.max_shift, x)
        mask = is_valid.to(x.dtype) if mask is None else mask * is_valid
        if needs_gradient(y) or is_transformed() or may_be_dual():
            y = anchored(y, mask > 0)
        parts = self._wrapped(y, moved, mask, in_terms)
        price = _PRICE * lengths * torch.stack(list(parts.values())).detach().sum(0).abs()
        name = "shift" if in_terms else "score"
        return parts | {name: parts.get(name, 0) + price}

    def _to_unit_range(self, image: Tensor, data_range: DataRange, dtype: torch.dtype) -> Tensor:
        convert = self.loss._to_unit_range if isinstance(self.loss, Metric) else inputs.to_unit_range
        return convert(image, data_range, dtype)

    def _scale(self) -> Scale:
        return self.loss._scale() if isinstance(self.loss, Metric) else "any"

    def _hidden(self, y: Tensor, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """The search and the interpolation reach across the mask's edge, so all hidden values become 0."""
        return (y, x) if mask is None else (y.where(mask != 0, 0), x.where(mask != 0, 0))
