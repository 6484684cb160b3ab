"""One picture a pair: the two images, and where each metric finds the error."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor

from ..files import outputs
from ..files.pairs import Pair, fold
from ..files.score_file import Row
from ..kernels.choice import backend
from ..ops.inputs import hide_masked
from .batching import is_out_of_memory, takes_masks
from .choices import Column
from .preparing import Prepared
from .terminal import printable

_LONGEST_SIDE, _KIND = 1024, "heat map"


def picture_paths(
    folder: Path, pairs: Sequence[Pair], masks: Iterable[str], sequences: Collection[Pair]
) -> dict[Pair, Path]:
    """Name each picture after its prediction, with a number where two would get the same name.

    The frames of a video or a stack get a folder of that name.
    """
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
        paths[pair] = folder / (name if pair in sequences else f"{name}.png")
        for path in paths[pair].glob("[0-9]" * 6 + ".png") if pair in sequences else [paths[pair]]:
            if os.path.realpath(path) in inputs:
                raise ValueError(
                    f"a map would overwrite the image {path}; give the maps a folder of their own"
                )
            outputs.check_replaceable(path, _KIND, outputs.is_marked(_KIND))
    folder.mkdir(parents=True, exist_ok=True)
    outputs.check_picture(folder / ".trial.png", _KIND)
    return paths


def try_to_draw(
    item: Prepared, row: Row, columns: Mapping[str, Column], device: torch.device, path: Path
) -> str | None:
    """Return what went wrong, since a picture that fails must not cost the score."""
    try:
        with backend("reference"), torch.no_grad():
            draw(item, row, columns, device, path)
    except (OSError, MemoryError, RuntimeError) as error:
        if not (isinstance(error, OSError) or is_out_of_memory(error)):
            raise
        return f"{path}: {error if isinstance(error, OSError) else f'out of memory on {device}'}"
    return None


def draw(item: Prepared, row: Row, columns: Mapping[str, Column], device: torch.device, path: Path) -> None:
    metrics: dict[str, Any] = {name: column for name, column in columns.items() if takes_masks(column.metric)}
    (height, width), images = item.shape[-2:], [shrunk(image) for image in displayed(item)]
    size = (4.0 * (2 + len(metrics)), 4 * min(max(height / width, 0.3), 1.6) + 1.2)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, 2 + len(metrics))
    for axis, (role, name), image in zip(axes, item.pair._asdict().items(), images, strict=False):
        axis.imshow(image.permute(1, 2, 0).numpy())
        axis.set_title(f"{role}: {printable(Path(name).name)}", parse_math=False, fontsize=10)
    for axis, (name, (metric, reading, _)) in zip(axes[2:], metrics.items(), strict=True):
        y, x = item.predictions[reading], item.targets[reading]
        if item.mask is not None:
            y, x = hide_masked(y, x, item.mask)
        errors = shrunk(metric.distortion_map(y.to(device), x.to(device))[None].cpu())[0]
        # A few extreme pixels would leave the rest black.
        top = float(errors.quantile(0.999)) or float(errors.max()) or 1.0
        axis.imshow(images[1].mean(0).numpy(), cmap="gray", vmin=0, vmax=1)
        heat = axis.imshow(errors.numpy(), cmap="inferno", vmin=0, vmax=top, alpha=0.75)
        axis.set_title(f"{printable(name)} = {row[name]:.4g}", parse_math=False, fontsize=10)
        label = "squared error" if metric.higher_is_better else "local score"
        figure.colorbar(heat, location="bottom", extend="max", label=label)
    for axis in axes:
        axis.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    outputs.save_picture(figure, path, _KIND)


def displayed(item: Prepared) -> list[Tensor]:
    """Return the prediction and the target as RGB on [0, 1]. Other bands are shown by their mean."""
    reading = max(item.targets, key=lambda each: (each.has_white, len(item.targets[each])))
    images = [each[reading].nan_to_num(0, 0, 0) for each in (item.predictions, item.targets)]
    if reading.is_light or images[1].max() > 1.25:
        images = [(image / images[1].max()).clamp(min=0) ** (1 / 2.6) for image in images]
    return [(image if len(image) == 3 else image.mean(0).expand(3, -1, -1)).clamp(0, 1) for image in images]


def shrunk(image: Tensor) -> Tensor:
    return F.avg_pool2d(image, -(-max(image.shape[-2:]) // _LONGEST_SIDE), ceil_mode=True)
