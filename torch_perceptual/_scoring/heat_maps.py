"""One picture a pair: the two images, and where each metric finds the error."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor

from .._files.pairs import Pair, fold
from .._files.score_file import Row
from .._support.atomic import replacing
from .._support.terminal import printable
from .batching import takes_masks
from .choices import Column
from .prefetch import Loaded

_LONGEST_SIDE = 1024


def picture_paths(folder: Path, pairs: Sequence[Pair], masks: Iterable[str] = ()) -> dict[Pair, Path]:
    """Name each picture after its prediction, with a number where two would get the same name."""
    predictions = [os.path.abspath(pair.prediction) for pair in pairs]
    root = os.path.commonpath([os.path.dirname(path) for path in predictions])
    inputs = {os.path.realpath(image) for images in (*pairs, masks) for image in images}
    taken: set[str] = set()
    uses: Counter[str] = Counter()
    paths = {}
    for pair, prediction in zip(pairs, predictions, strict=True):
        name = stem = os.path.splitext(os.path.relpath(prediction, root))[0]
        while fold(name) in taken:
            uses[stem] += 1
            name = f"{stem}-{uses[stem] + 1}"
        taken.add(fold(name))
        paths[pair] = folder / f"{name}.png"
        if os.path.realpath(paths[pair]) in inputs:
            raise ValueError(
                f"a map would overwrite the image {paths[pair]}; give the maps a folder of their own"
            )
    return paths


@torch.no_grad()
def draw(item: Loaded, row: Row, columns: Mapping[str, Column], device: torch.device, path: Path) -> None:
    metrics: dict[str, Any] = {name: (m, reading) for name, (m, reading) in columns.items() if takes_masks(m)}
    (height, width), shown_as = item.size, next(iter(item.targets))
    images = item.predictions[shown_as], item.targets[shown_as]
    if shown_as.is_light:
        images = images[0] / images[1].max(), images[1] / images[1].max()
        images = images[0].clamp(min=0) ** (1 / 2.6), images[1].clamp(min=0) ** (1 / 2.6)
    size = (4.0 * (2 + len(metrics)), 4 * min(max(height / width, 0.3), 1.6) + 1.2)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, 2 + len(metrics))
    for axis, (role, name), image in zip(axes, item.pair._asdict().items(), images, strict=False):
        axis.imshow(_shrunk(image).clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0).numpy())
        axis.set_title(f"{role}: {printable(Path(name).name)}", parse_math=False, fontsize=10)
    for axis, (name, (metric, reading)) in zip(axes[2:], metrics.items(), strict=True):
        errors = metric.distortion_map(item.predictions[reading].to(device), item.targets[reading].to(device))
        shown = _shrunk(errors[None].cpu())[0]
        # A few extreme pixels would leave the rest black.
        top = float(shown.quantile(0.995)) or float(shown.max()) or 1.0
        heat = axis.imshow(shown.numpy(), cmap="inferno", vmin=0, vmax=top)
        axis.set_title(f"{printable(name)} = {row[name]:.4g}", parse_math=False, fontsize=10)
        label = "squared error" if metric.higher_is_better else "local score (its mean is the score)"
        figure.colorbar(heat, location="bottom", extend="max", label=label)
    for axis in axes:
        axis.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110, format="png")


def _shrunk(image: Tensor) -> Tensor:
    factor = -(-max(image.shape[-2:]) // _LONGEST_SIDE)
    return F.avg_pool2d(image, factor, ceil_mode=True)
