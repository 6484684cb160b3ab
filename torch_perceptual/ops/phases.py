"""Statistics that depend on a pixel's position modulo a period. In a photograph, none does."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .pooling import divide_or_zero

PERIODS, CYCLE = (8, 3), 24  # with their divisors, they cover upsampling by 2, 3, 4 and 8; both divide CYCLE
STEP_SIGMA = 0.01


def step_errors(y: Tensor, x: Tensor) -> Tensor:
    """Return how much larger each step to the right is in `y` than in `x`, relative to their mean size."""
    of_y, of_x = ((plane[..., 1:] - plane[..., :-1]).abs() for plane in (y, x))
    return (of_y - of_x) / (STEP_SIGMA + (of_y + of_x) / 2)


def phase_deviations(values: Tensor, mask: Tensor | None) -> Tensor:
    """Return, for each column, the squared distance of its phase's mean from the mean of all columns.

    The squares of all `PERIODS` are added. `values` and `mask` are `(*, H, W)`, and the result `(*, 1, W)`.
    """
    width, weights = values.shape[-1], torch.ones_like(values[..., :1, :]) if mask is None else mask
    sums = values.mean(-2, keepdim=True) if mask is None else (values * mask).sum(-2, keepdim=True)
    sums, weights = (
        F.pad(each, (0, CYCLE - width % CYCLE)) for each in (sums, weights.sum(-2, keepdim=True))
    )
    overall, squares = divide_or_zero(sums.sum(-1, keepdim=True), weights.sum(-1, keepdim=True)), []
    for period in PERIODS:
        means = divide_or_zero(*(each.unflatten(-1, (-1, period)).sum(-2) for each in (sums, weights)))
        squares.append((means - overall).square().tile(sums.shape[-1] // period))
    return torch.stack(squares).sum(0)[..., :width]
