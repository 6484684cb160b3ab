"""Ridge regression of an error on a few directions, in the patch around every pixel at once.

Images are `(*, C, H, W)`. Each entry of the K×K system is an image of one channel, so the only
Python loops are over directions.
"""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .colour import LabJacobian
from .derivatives import Gradients, with_gradients
from .filters import box_sum, weighted_sum
from .modes import needs_gradient, reuse
from .pooling import divide_or_zero, spatial_mean

_FLAT_ENERGY = 1e-6  # keeps the system solvable where a direction vanishes


class PatchFit:
    """The minimum over `c` of `⟨e - Σ c_k a_k, e - Σ c_k a_k⟩ + Σ ridge_k (⟨a_k, a_k⟩ + 1e-6) c_k²`.

    Attributes:
        residual: That minimum at each pixel.
        explained: What each direction takes from `⟨e, e⟩`, after those before it.
    """

    def __init__(
        self, error: Tensor, directions: Sequence[Tensor], ridges: Tensor, size: int, weight: Tensor | None
    ) -> None:
        self.error, self.directions, self.size, self.weight = error, directions, size, weight
        area = box_sum(error.new_ones(1, *error.shape[-2:]) if weight is None else weight, size)
        self.area = area.masked_fill(area == 0, 1)
        self.energies: list[Tensor] = []
        self.explained: list[Tensor] = []
        self.residual = self._patch_mean(error, error)

        # Elimination as in an LDLᵀ factorization; a positive definite system needs no pivoting.
        self.lower: list[list[Tensor]] = []
        self.steps: list[Tensor] = []
        pivots: list[Tensor] = []
        for k, direction in enumerate(directions):
            row: list[Tensor] = []
            for j in range(k):
                row.append(_minus_products(self._patch_mean(direction, directions[j]), row, self.lower[j]))
            self.lower.append([entry / pivot for entry, pivot in zip(row, pivots, strict=True)])
            gram = self._patch_mean(direction, direction)
            self.energies.append(gram + _FLAT_ENERGY)
            ridge = ridges[k] * self.energies[k]
            pivot = _minus_products(reuse(torch.add, gram, ridge), row, self.lower[k])
            # With parallel directions, rounding can take a pivot below the ridge, its true bound.
            pivots.append(torch.maximum(pivot, ridge) if k else pivot)
            projection = _minus_products(self._patch_mean(direction, error), row, self.steps)
            self.steps.append(projection / pivots[k])
            self.explained.append(reuse(torch.mul, projection, self.steps[k]))
            self.residual = reuse(torch.sub, self.residual, self.explained[k])
        # Only rounding goes below 0. A plain clamp would lose the curvature at identical images.
        self.residual = reuse(torch.sub, self.residual, self.residual.detach().clamp(max=0))

    def mean(self) -> Tensor:
        return spatial_mean(self.residual, self.weight)[..., 0]

    def mean_gradients(self, of_ridges: bool) -> tuple[Tensor, Tensor | None]:
        """The gradients of `mean` to the error and the ridges. At a minimum, `c` can be held fixed."""
        coefficients: list[Tensor] = []
        for k in reversed(range(len(self.steps))):
            column = [row[k] for row in self.lower[k + 1 :]]
            coefficients.insert(0, _minus_products(self.steps[k], column, coefficients))
        if self.weight is None:
            share = 2 / self.area.numel() / self.area
        else:
            share = divide_or_zero(2 * self.weight / self.area, self.weight.sum((-2, -1), keepdim=True))
        pulls = [box_sum(c * -share, self.size) for c in coefficients]
        terms = [(box_sum(share, self.size), self.error), *zip(pulls, self.directions, strict=True)]
        gradient = weighted_sum(terms) if self.weight is None else weighted_sum(terms) * self.weight
        if not (of_ridges and coefficients):
            return gradient, None
        costs = [c.square() * energy for c, energy in zip(coefficients, self.energies, strict=True)]
        return gradient, torch.cat([spatial_mean(cost, self.weight) for cost in costs], -1)

    def _patch_mean(self, first: Tensor, second: Tensor) -> Tensor:
        product = weighted_sum(list(zip(first.split(1, -3), second.split(1, -3), strict=True)))
        if self.weight is not None:
            product = reuse(torch.mul, product, self.weight)
        return reuse(torch.div, box_sum(product, self.size), self.area)


def _minus_products(spare: Tensor, first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    for a, b in zip(first, second, strict=True):
        spare = reuse(torch.addcmul, spare, a, b, value=-1)
    return spare


def mean_residual_in_lab(
    fit: Callable[..., PatchFit], prediction: Tensor, target: Tensor, ridges: Tensor, weight: Tensor | None
) -> Tensor:
    """The mean of `fit(jacobian, prediction, target, ridges, weight)`, keeping only its gradient."""
    learns_ridges = needs_gradient(ridges)

    def score(y: Tensor, x: Tensor, r: Tensor, w: Tensor | None) -> Tensor:
        return fit(LabJacobian(x), y, x, r, w).mean()

    def score_and_gradients(y: Tensor, x: Tensor, r: Tensor, w: Tensor | None) -> tuple[Tensor, Gradients]:
        jacobian = LabJacobian(x)
        solved = fit(jacobian, y, x, r, w)
        mean, (of_error, of_ridges) = solved.mean(), solved.mean_gradients(learns_ridges)
        del solved
        return mean, (jacobian.transposed(of_error), None, of_ridges, None)

    if needs_gradient(target, weight):
        return score(prediction, target, ridges, weight)
    return with_gradients(score, score_and_gradients, prediction, target, ridges, weight)
