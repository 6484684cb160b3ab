"""Enlarged crops, of photographs that may be shown."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from skimage import data
from torch import Tensor

_SIDE, _SHOWN = 192, 64


def photographs() -> list[Tensor]:
    """Return crops of scikit-image's photographs, which no benchmark trains on."""
    places = [
        (data.chelsea(), 100, 180),
        (data.astronaut(), 300, 80),
        (data.stereo_motorcycle()[0], 200, 280),
    ]
    return [
        torch.tensor(a[top : top + _SIDE, left : left + _SIDE]).permute(2, 0, 1) / 255
        for a, top, left in places
    ]


def side_by_side(columns: dict[str, list[Tensor]], path: Path) -> None:
    """Draw the middle of each image, with one column for each loss."""
    side, count = columns["original"][0].shape[-1], len(columns["original"])
    middle = slice((side - _SHOWN) // 2, (side + _SHOWN) // 2)
    figure = Figure(figsize=(2.6 * len(columns), 2.6 * count + 0.3), layout="constrained")
    for axes, (name, images) in zip(figure.subplots(count, len(columns)).T, columns.items(), strict=True):
        axes[0].set_title(name, fontsize=11)
        for axis, image in zip(axes, images, strict=True):
            axis.imshow(image[:, middle, middle].clamp(0, 1).permute(1, 2, 0).cpu(), interpolation="nearest")
            axis.set_axis_off()
    figure.savefig(path, dpi=100)
