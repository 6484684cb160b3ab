"""The adaptive-basis distortion."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..invariances import HorizontalShift, Intensity, Invariance
from ..kernels.adaptive import operator as kernel
from ..kernels.offsets import operator as learned
from ..limits import MAX_DIRECTIONS, MAX_PATCH_SIZE
from ..ops import checks
from ..ops.colour import LabJacobian, as_rgb
from ..ops.constants import constant
from ..ops.filters import box_sum
from ..ops.inputs import DataRange
from ..ops.learned import REACH, guarded
from ..ops.modes import without_autocast
from ..ops.opponent_blur import gaussian_taps, opponent_blur
from ..ops.pooling import spatial_mean
from ..ops.settings import FLAT_ENERGY
from ..ops.user_function import jacobian_times
from .base import Metric, Reduction

ImageFunction = Callable[[Tensor], Tensor]
Space = Literal["cielab", "srgb", "scielab"] | ImageFunction

_SCIELAB_TAPS = gaussian_taps(23)


def jacobian(space: Space, target: Tensor) -> ImageFunction:
    """Return `J`, which takes a small change of the target into the colour space."""
    if callable(space):
        return partial(jacobian_times, space, target)
    if space == "srgb":
        return lambda change: change * (100 / math.sqrt(3))
    blur = partial(opponent_blur, taps=constant(_SCIELAB_TAPS, target)) if space == "scielab" else None
    return LabJacobian(target, blur)


def patch_residuals(
    y: Tensor,
    x: Tensor,
    mask: Tensor | None,
    ridges: Tensor,
    invariances: tuple[Invariance, ...],
    size: int,
    space: Space,
) -> list[Tensor]:
    """`⟨e, e⟩ - bᵀ (G + Λ)⁻¹ b` around each pixel, then what each direction took from `⟨e, e⟩`.

    Eliminating the directions from the symmetric matrix `[[G + Λ, b], [bᵀ, ⟨e, e⟩]]` leaves that in its
    corner. Each entry is an image `(*, 1, H, W)`, so all patches are solved at once.
    """
    to_space = jacobian(space, x)
    vectors = [to_space(v) for invariance in invariances for v in invariance.directions(x)]
    vectors.append(to_space(y - x))
    area = box_sum(x.new_ones(1, *x.shape[-2:]) if mask is None else mask, size)
    area = area.masked_fill(area == 0, 1)

    def patch_mean(first: Tensor, second: Tensor) -> Tensor:
        product = (first * second).sum(-3, keepdim=True)
        return box_sum(product if mask is None else mask * product, size).contiguous() / area

    matrix = [[patch_mean(u, v) for v in vectors[: row + 1]] for row, u in enumerate(vectors)]
    lambdas = [ridge * (matrix[k][k] + FLAT_ENERGY) for k, ridge in enumerate(ridges.unbind())]
    absorbed = []
    for k, least in enumerate(lambdas):
        # With parallel directions, rounding can take a pivot below Λ, its true bound.
        pivot = least + _not_negative(matrix[k][k])
        for row in range(k + 1, len(matrix)):
            factor = matrix[row][k] / pivot
            for column in range(k + 1, row + 1):
                taken = factor * matrix[column][k]
                matrix[row][column] = matrix[row][column] - taken
        absorbed.append(taken)
    return [_not_negative(matrix[-1][-1]), *absorbed]


def _not_negative(values: Tensor) -> Tensor:
    """Only rounding goes below 0. A plain clamp would lose the curvature at identical images."""
    return values - values.detach().clamp(max=0)


def distortion(
    y: Tensor, x: Tensor, mask: Tensor | None, ridges: Tensor, *, tolerance: float, form: Any
) -> Tensor:
    """Return the mean of `D` over each image. This is what the kernels compute too."""
    return spatial_mean(patch_residuals(y, x, mask, ridges, *form)[0], mask)[..., 0] / tolerance**2


class Explanation(NamedTuple):
    """Maps in squared JIDs, with `total = absorbed.sum(-3) + structural`.

    Attributes:
        total: `(*, H, W)`, the distortion if nothing were forgiven.
        absorbed: `(*, K, H, W)`, what each direction forgives beyond those before it. Never negative.
        structural: `(*, H, W)`, what is left. This is `distortion_map`.
        names: The invariance that each of the K directions belongs to.
    """

    total: Tensor
    absorbed: Tensor
    structural: Tensor
    names: tuple[str, ...]


class AdaptiveDistortion(Metric):
    """The adaptive-basis distortion of Rajashekar, Wang and Simoncelli (2010), in squared JIDs.

    With `J` the Jacobian of the colour space at the target `x`, the error is `e = J (y - x)` and
    each invariance gives a direction `a_k = J v_k`. In the patch around every pixel, with
    `G_kl = ⟨a_k, a_l⟩`, `b_k = ⟨a_k, e⟩` and `Λ = diag((T_0 / T_k)² (G_kk + 1e-6))`:

        D = (⟨e, e⟩ - bᵀ (G + Λ)⁻¹ b) / T_0²

    The score is the mean of `D`. It is quadratic in the prediction, and not symmetric.

    Args:
        invariances: The changes to forgive. By default the paper's `[Intensity(), HorizontalShift()]`.
        patch_size: The side of a patch in pixels, which must be odd. By default 11.
        tolerance: `T_0`, the just noticeable differences at which noise becomes intolerable. By
            default 12.
        space: The colour space: `"cielab"` (the default), `"srgb"`, `"scielab"` (at 23 samples per degree),
            or a differentiable function from `(N, 3, H, W)` to `(N, any, H, W)`.
        learnable: Whether to learn all the tolerances. By default they are fixed.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.

    Examples:
        >>> target = torch.linspace(0.2, 0.8, 3 * 16 * 16).reshape(3, 16, 16)
        >>> strict = AdaptiveDistortion(invariances=[])
        >>> forgiving = AdaptiveDistortion(invariances=[Intensity()])
        >>> round(float(strict(1.1 * target, target) / forgiving(1.1 * target, target)), 2)
        5.0
    """

    option_names = ("invariances", "patch_size", "tolerance", "space", "learnable")
    _command = "adaptive"
    _has_kernel = _is_exact_at_zero = True

    def __init__(
        self,
        *,
        invariances: Sequence[Invariance] | None = None,
        patch_size: int = 11,
        tolerance: float = 12.0,
        space: Space = "cielab",
        learnable: bool = False,
        reduction: Reduction = "mean",
        data_range: DataRange = None,
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        if invariances is None:
            invariances = (Intensity(), HorizontalShift())
        if not checks.is_list(invariances) or not all(isinstance(i, Invariance) for i in invariances):
            raise TypeError(
                f"invariances must be a list such as [invariances.Intensity()]; got {invariances!r}"
            )
        self.invariances = tuple(invariances)
        directions = sum(each._direction_count for each in invariances)
        checks.integer("the number of directions in invariances", directions, at_most=MAX_DIRECTIONS)
        self.patch_size = checks.odd_size("patch_size", patch_size, 1, MAX_PATCH_SIZE)
        self.tolerance = checks.number("tolerance", tolerance, above=0)
        self.space = (
            space if callable(space) else checks.choice("space", space, ("cielab", "srgb", "scielab"))
        )
        self.learnable = checks.flag("learnable", learnable)
        if learnable:
            self.tolerance_offsets = learned.offsets(1 + len(self.invariances))

    def explain(self, prediction: Tensor, target: Tensor) -> Explanation:
        """Split each pixel's error into what each direction absorbed and what is left.

        Where directions overlap, the earlier one gets the credit.

        Args:
            prediction: Images of shape `(*, C, H, W)`.
            target: Images of shape `(*, C, H, W)`. The leading dimensions of the two broadcast.
        """
        prediction, target, _ = self._prepare(prediction, target)
        with without_autocast(target.device):
            parts = self._parts(prediction, target)
        names = tuple(type(i).__name__ for i in self.invariances for _ in range(i._direction_count))
        return Explanation(parts.sum(-3), parts[..., 1:, :, :], parts[..., 0, :, :], names)

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self._parts(prediction, target)[..., 0, :, :].contiguous()

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        noise_tolerance, ridges = self._tolerance_terms(target)
        inputs = as_rgb(prediction), as_rgb(target), mask, ridges
        scores = kernel.distortion(distortion, inputs, self.tolerance, self._form())
        return scores * (self.tolerance / noise_tolerance) ** 2 if self.learnable else scores

    def _parts(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the map `D`, and then the map of the error that each direction absorbed."""
        noise_tolerance, ridges = self._tolerance_terms(target)
        parts = patch_residuals(as_rgb(prediction), as_rgb(target), None, ridges, *self._form())
        return torch.cat(parts, -3) / noise_tolerance**2

    def _form(self) -> tuple[tuple[Invariance, ...], int, Space]:
        return self.invariances, self.patch_size, self.space

    def _tolerances(self, like: Tensor) -> Tensor:
        """Return the tolerance `T_0`, and then the tolerance of each invariance."""
        start = self._constant((self.tolerance, *(each.tolerance for each in self.invariances)), like)
        if not self.learnable:
            return start
        # The score goes with the inverse square of a tolerance, so it may move only half as far.
        offsets = self.tolerance_offsets
        return learned.positive(
            start, guarded(offsets, -math.inf, REACH / 2) if self._guards_offsets else offsets
        )

    def _tolerance_terms(self, like: Tensor) -> tuple[Any, Tensor]:
        """Return `T_0`, and `(T_0 / T_k)²` for each direction."""
        if not self.learnable:
            ridges: tuple[float, ...] = ()
            for invariance in self.invariances:
                ridges += ((self.tolerance / invariance.tolerance) ** 2,) * invariance._direction_count
            return self.tolerance, self._constant(ridges, like)
        owners = [k for k, i in enumerate(self.invariances, 1) for _ in range(i._direction_count)]
        each = self._tolerances(like).unbind()
        return each[0], (each[0] / torch.stack([each[k] for k in (0, *owners)])[1:]).square()

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        noise, *others = self._tolerances(like).tolist()
        invariances: Any = zip(self.invariances, others, strict=True)
        return {
            "tolerance": noise,
            "invariances": [dataclasses.replace(i, tolerance=t) for i, t in invariances],
        }
