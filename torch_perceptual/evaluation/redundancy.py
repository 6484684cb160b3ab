"""The mutual information between neighbours: figure 3 of the NLPD paper."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..limits import MAX_BINS, MAX_NEIGHBORHOOD
from ..ops import checks

_MOST_SAMPLES = 1_000_000


def mutual_information(images: Tensor | Iterable[Tensor], *, size: int = 11, bins: int = 32) -> Tensor:
    """Return the bits that a sample shares with each neighbour, from histograms with equally filled bins.

    Compare pixels, `NLPD(normalize=False).pyramid(image)[0]` and `NLPD().pyramid(image)[0]` to see
    how much redundancy each stage removes. Few samples bias the result upwards, by about
    `0.72 * (bins - 1)² / samples`.

    Args:
        images: One or more tensors `(*, H, W)`. All their planes are pooled, and large sets thinned
            to about a million centres.
        size: The side of the neighbourhood, which must be odd. By default 11.
        bins: The number of bins along each axis of the histograms. By default 32.

    Returns:
        `(size, size)`, with NaN at the centre, so that `.nanmean()` is the paper's summary.

    Examples:
        >>> mutual_information(torch.rand(64, 64), size=3).shape
        torch.Size([3, 3])
    """
    checks.integer("bins", bins, 2, MAX_BINS)
    checks.odd_size("size", size, 3, MAX_NEIGHBORHOOD)
    given = [images] if isinstance(images, Tensor) else images
    arrays = [image.detach().cpu().float().numpy() for image in given if min(image.shape[-2:]) >= size]
    if not arrays or any(array.ndim < 2 or not np.isfinite(array).all() for array in arrays):
        raise ValueError(f"expected finite images (*, H, W), one of them at least {size}×{size}")
    step = max(int((sum(array.size for array in arrays) / _MOST_SAMPLES) ** 0.5), 1)
    step += 1 - step % 2  # odd, to meet both phases of the pyramid's grid
    samples = np.concatenate([array[..., ::step, ::step].ravel() for array in arrays])
    edges = np.quantile(samples, np.arange(1, bins) / bins)

    counts = np.zeros((size, size, bins * bins))
    for array in arrays:
        binned = np.searchsorted(edges, array).astype(np.int32)
        windows = np.lib.stride_tricks.sliding_window_view(binned, (size, size), (-2, -1))[
            ..., ::step, ::step, :, :
        ]
        centres = windows[..., size // 2, size // 2] * bins
        for i, j in np.ndindex(size, size):
            counts[i, j] += np.bincount((centres + windows[..., i, j]).ravel(), minlength=bins * bins)

    joint = torch.from_numpy(counts / counts.sum(-1, keepdims=True)).unflatten(-1, (bins, bins))
    entropies = [torch.special.entr(p).sum(-1) for p in (joint.sum(-1), joint.sum(-2), joint.flatten(-2))]
    bits = (entropies[0] + entropies[1] - entropies[2]) / np.log(2)
    bits[size // 2, size // 2] = torch.nan
    return bits
