"""Which pixels of a pair are compared: masks from files, and crops of pairs whose sizes differ."""

import hashlib
import os
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

from .._files.folders import image_files
from .._files.pairs import Names, Pair, fold
from .._files.provenance import file_digest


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


def masks_digest(masks: dict[Pair, str]) -> str:
    return hashlib.sha256("".join(sorted(map(file_digest, set(masks.values())))).encode()).hexdigest()


def best_corners(prediction: Tensor, target: Tensor) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return where the common part starts in each. That is the top left, unless another fits far better."""
    size = list(map(min, prediction.shape[-2:], target.shape[-2:]))

    def corners(place: tuple[float, ...]) -> list[tuple[int, int]]:
        return [
            (int(place[0] * (h - size[0])), int(place[1] * (w - size[1])))
            for _, h, w in (prediction.shape, target.shape)
        ]

    def error(place: tuple[float, ...]) -> float:
        y, x = (
            image[:, top : top + size[0] : 3, left : left + size[1] : 3]
            for image, (top, left) in zip((prediction, target), corners(place), strict=True)
        )
        return float(torch.dist(y, x)) * (1.25 if any(place) else 1)

    first, second = corners(min(product((0, 0.5, 1), repeat=2), key=error))
    return first, second
