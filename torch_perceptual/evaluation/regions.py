"""Which pixels of a pair are compared: masks from files, crops of pairs whose sizes differ, and shifts."""

import os
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

from ..files.folders import image_files
from ..files.pairs import Names, Pair, fold

Corner = tuple[int, int]


def find_masks(mask: Path, pairs: Sequence[Pair], names: Names) -> dict[Pair, str]:
    """Return each pair's mask: the one file, or the folder's file that is named as one of the pair."""
    if not mask.is_dir():
        if not mask.exists():
            raise ValueError(f"{mask}: no such file or folder")
        return dict.fromkeys(pairs, str(mask))
    files: dict[str, list[str]] = {}
    for name in image_files(mask):
        files.setdefault(fold(names.key(name)), []).append(str(mask / name))
    masks = {}
    for pair in pairs:
        # A mask in a subfolder goes with the images whose paths end alike. The longest ending wins.
        paths = [Path(os.path.abspath(path)).parts for path in pair]
        endings = [
            "/".join(parts[-count:]) for count in range(max(map(len, paths)), 0, -1) for parts in paths
        ]
        found = next(filter(None, (files.get(fold(names.key(ending))) for ending in endings)), [])
        if len(found) > 1:
            raise ValueError(f"the mask of {pair.prediction} is ambiguous: {' or '.join(found)}")
        if found:
            masks[pair] = found[0]
    return masks


def best_corners(y: Tensor, x: Tensor, mask: Tensor | None) -> tuple[Corner, Corner]:
    """Return where the common part starts in each. That is the top left, unless another fits far better."""
    height, width = map(min, y.shape[-2:], x.shape[-2:])
    choices = []
    for of_y, of_x in zip(y.shape[-2:], x.shape[-2:], strict=True):
        margin = abs(of_y - of_x)
        starts = sorted({0, margin // 2, (margin + 1) // 2, margin})
        choices.append([(start, 0) if of_y > of_x else (0, start) for start in starts])

    def part(image: Tensor, top: int, left: int) -> Tensor:
        return image[:, top : top + height : 3, left : left + width : 3].mean(0)

    def error(corners: tuple[Corner, Corner]) -> float:
        weights = None if mask is None else part(mask, *corners[1])
        return _mean_square(part(y, *corners[0]) - part(x, *corners[1]), weights) * (
            1.5 if any(map(any, corners)) else 1
        )

    return min(
        (((down[0], across[0]), (down[1], across[1])) for down, across in product(*choices)), key=error
    )


def larger_shift(
    y: Tensor, x: Tensor, mask: Tensor | None, moved: Tensor, is_valid: Tensor, largest: float
) -> int:
    """Return the pixels of a shift beyond `largest` that fits far better than the `moved` target, or 0."""
    is_shown = torch.ones_like(x[0]) if mask is None else (mask[0] > 0).float()
    of_y, of_x = (image.mean(0).where(is_shown > 0, 0) for image in (y, x))
    # Phase correlation: with equal weight on all frequencies, a shift is one sharp peak.
    cross = torch.fft.rfft2(of_y) * torch.fft.rfft2(of_x).conj()
    peak = divmod(int(torch.fft.irfft2(cross / (cross.abs() + 1e-9), of_x.shape).argmax()), of_x.shape[1])
    shift = [(place + side // 2) % side - side // 2 for place, side in zip(peak, of_x.shape, strict=True)]
    if max(map(abs, shift)) <= largest:
        return 0
    inside = tuple(slice(step, None) if step >= 0 else slice(step) for step in shift)
    weights = (is_shown * is_shown.roll(shift, (0, 1)))[inside]
    error = _mean_square((of_y - of_x.roll(shift, (0, 1)))[inside], weights)
    return max(map(abs, shift)) if error < _mean_square(of_y - moved.mean(0), is_valid[0]) / 2 else 0


def _mean_square(errors: Tensor, weights: Tensor | None) -> float:
    return float((errors if weights is None else errors[weights > 0]).square().nanmean())
