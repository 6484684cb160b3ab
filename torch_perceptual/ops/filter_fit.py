"""Find the few linear filters of the targets that best explain the errors, each pair in its own amounts."""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

_ROWS_AT_ONCE, _ROUNDS = 64, 30
_RIDGE = 1e-7  # of the mean energy; neighbouring pixels are nearly equal


def fit_filters(pairs: Iterable[tuple[Tensor, Tensor]], count: int, size: int) -> Tensor:
    """Minimize `Σ_n |y_n - x_n - Σ_k amount_nk W_k φ(x_n)|²` by alternating least squares.

    `φ` is a pixel's neighbourhood in all three channels, then a 1. Returns `W`, `(count, 3, 3 size² + 1)`.
    """
    grams, crosses = map(torch.stack, zip(*(_moments(y, x, size) for y, x in pairs), strict=True))
    if not (grams.isfinite().all() and crosses.isfinite().all()):
        raise ValueError("the images hold NaN or infinite values")
    features = grams.shape[-1]
    grams = grams + _RIDGE * grams.mean(0).diagonal().mean() * torch.eye(features).to(grams)

    # Start from the principal components of each pair's own best filter, measured by their effect.
    whitening = torch.linalg.cholesky(grams.mean(0))
    effects = torch.linalg.solve(grams, crosses.mT).mT @ whitening
    _, strengths, components = torch.linalg.svd(effects.flatten(1), full_matrices=False)
    if (found := int((strengths > max(1e-5 * float(strengths[0]), 1e-9)).sum())) < count:
        raise ValueError(f"the pairs differ in {found} independent ways, so {count} cannot be learned")
    filters = components[:count].view(count, 3, features) @ whitening.inverse()

    for _ in range(_ROUNDS):
        overlaps = torch.einsum("kcf,nfg,lcg->nkl", filters, grams, filters)
        amounts = torch.linalg.solve(overlaps, torch.einsum("kcf,ncf->nk", filters, crosses)[..., None])[
            ..., 0
        ]
        system = torch.einsum("nk,nl,nfg->kflg", amounts, amounts, grams).reshape(count * features, -1)
        sides = torch.einsum("nk,ncf->kfc", amounts, crosses).reshape(-1, 3)
        filters = torch.linalg.solve(system, sides).reshape(count, features, 3).mT
        filters = filters / filters.norm(dim=(1, 2), keepdim=True)
    return filters


def _moments(prediction: Tensor, target: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the means of `φ φᵀ` and `(y - x) φᵀ`, away from the border, over one pair `(3, H, W)`."""
    margin, (height, width) = size // 2, target.shape[-2:]
    errors = (prediction - target)[:, margin : height - margin, margin : width - margin]
    products = []
    for top in range(0, errors.shape[1], _ROWS_AT_ONCE):
        around = F.pad(
            F.unfold(target[:, top : top + _ROWS_AT_ONCE + size - 1], size), (0, 0, 0, 1), value=1.0
        )
        products.append(torch.cat([around, errors[:, top : top + _ROWS_AT_ONCE].flatten(1)]) @ around.T)
    means = torch.stack(products).sum(0) / errors[0].numel()
    return means[:-3], means[-3:]
