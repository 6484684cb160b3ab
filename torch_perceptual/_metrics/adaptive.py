"""The adaptive-basis distortion."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .. import _options
from .._ops import learned
from .._ops.colour import LabJacobian, as_rgb
from .._ops.constants import constant
from .._ops.least_squares import PatchFit, mean_residual_in_lab
from .._ops.modes import without_autocast
from .._ops.opponent_blur import opponent_blur
from .._ops.user_function import jacobian_times
from ..invariances import HorizontalShift, Intensity, Invariance
from .base import Metric, Reduction
from .inputs import DataRange

ImageFunction = Callable[[Tensor], Tensor]
Space = Literal["cielab", "srgb", "scielab"] | ImageFunction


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
        invariances: What to forgive. `None` is the paper's `[Intensity(), HorizontalShift()]`.
        patch_size: The odd side of a patch.
        tolerance: `T_0`, the just noticeable differences at which noise becomes intolerable.
        space: `"cielab"`, `"srgb"`, `"scielab"` (at 23 samples a degree), or a differentiable
            function from `(N, 3, H, W)` to `(N, any, H, W)`.
        learnable: Learn all the tolerances.
        reduction: See `Metric`.
        data_range: See `Metric`.

    Examples:
        >>> target = torch.linspace(0.2, 0.8, 3 * 16 * 16).reshape(3, 16, 16)
        >>> strict = AdaptiveDistortion(invariances=[])
        >>> forgiving = AdaptiveDistortion(invariances=[Intensity()])
        >>> round(float(strict(1.1 * target, target) / forgiving(1.1 * target, target)), 2)
        5.0
    """

    _option_names = ("invariances", "patch_size", "tolerance", "space", "learnable")
    _is_exact_at_zero = True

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
        if not isinstance(invariances, (list, tuple)) or not all(
            isinstance(i, Invariance) for i in invariances
        ):
            raise TypeError(
                f"invariances must be a list such as [invariances.Intensity()]; got {invariances!r}"
            )
        self.invariances = tuple(invariances)
        self.patch_size = _options.odd_size("patch_size", patch_size, at_least=1)
        self.tolerance = _options.number("tolerance", tolerance, above=0)
        self.space = (
            space if callable(space) else _options.choice("space", space, ("cielab", "srgb", "scielab"))
        )
        self.learnable = _options.flag("learnable", learnable)
        if learnable:
            self.tolerance_offsets = learned.offsets(1 + len(self.invariances))

    def explain(self, prediction: Tensor, target: Tensor) -> Explanation:
        """Split each pixel's error into what each direction absorbed and what is left.

        Where directions overlap, the earlier one gets the credit.
        """
        prediction, target, _ = self._prepare(prediction, target)
        with without_autocast(target.device):
            parts = self._parts(prediction, target)
        names = tuple(type(i).__name__ for i in self.invariances for _ in range(i._direction_count))
        return Explanation(parts.sum(-3), parts[..., 1:, :, :], parts[..., 0, :, :], names)

    def _map(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self._parts(prediction, target)[..., 0, :, :].contiguous()

    def _parts(self, prediction: Tensor, target: Tensor) -> Tensor:
        """`D`, then what each direction took from it."""
        y, x = as_rgb(prediction), as_rgb(target)
        noise_tolerance, ridges = self._tolerance_terms(x)
        fit = self._fit(self._jacobian(x), y, x, ridges, None)
        return torch.cat([fit.residual, *fit.explained], -3) / noise_tolerance**2

    def _score(self, prediction: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        y, x = as_rgb(prediction), as_rgb(target)
        noise_tolerance, ridges = self._tolerance_terms(x)
        if self.space == "cielab":
            return mean_residual_in_lab(self._fit, y, x, ridges, weight) / noise_tolerance**2
        return self._fit(self._jacobian(x), y, x, ridges, weight).mean() / noise_tolerance**2

    def _fit(
        self, jacobian: ImageFunction, y: Tensor, x: Tensor, ridges: Tensor, weight: Tensor | None
    ) -> PatchFit:
        directions = [jacobian(v) for invariance in self.invariances for v in invariance.directions(x)]
        return PatchFit(jacobian(y - x), directions, ridges, self.patch_size, weight)

    def _jacobian(self, target: Tensor) -> ImageFunction:
        if callable(self.space):
            return partial(jacobian_times, self.space, target)
        if self.space == "srgb":
            return lambda change: change * (100 / math.sqrt(3))
        return LabJacobian(
            target, partial(opponent_blur, samples_per_degree=23) if self.space == "scielab" else None
        )

    def _tolerances(self, like: Tensor) -> Tensor:
        """`T_0`, then that of each invariance."""
        start = (self.tolerance, *(invariance.tolerance for invariance in self.invariances))
        return (
            learned.positive(start, self.tolerance_offsets, like) if self.learnable else constant(start, like)
        )

    def _tolerance_terms(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """`T_0`, and `(T_0 / T_k)²` for each direction."""
        noise, *others = self._tolerances(like).unbind()
        each = [t for t, i in zip(others, self.invariances, strict=True) for _ in range(i._direction_count)]
        return noise, (noise / torch.stack([noise, *each])[1:]).square()

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        noise, *others = self._tolerances(like).tolist()
        invariances: Any = zip(self.invariances, others, strict=True)
        return {
            "tolerance": noise,
            "invariances": [dataclasses.replace(i, tolerance=t) for i, t in invariances],
        }
