"""The pictures of `compare`: curves or differences, and the images on which the methods differ most."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from ..files.outputs import save_picture
from .choices import readings_of
from .heat_maps import displayed, shrunk
from .loading import Failure, Loader
from .methods import Point
from .scoring_run import ScoringRun
from .terminal import printable

_CROP = 64


def plot(report: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(4.2 * len(report["metrics"]), 3.8), layout="constrained")
    for axis, (metric, facts) in zip(
        figure.subplots(1, len(report["metrics"]), squeeze=False)[0], report["metrics"].items(), strict=True
    ):
        label = f"{printable(metric)} ({'higher' if facts['higher_is_better'] else 'lower'} is better)"
        if report["curves"]:
            lines = [
                axis.plot(
                    [point["bpp"] for point in curve], [point["means"][metric] for point in curve], "o-"
                )[0]
                for curve in report["curves"].values()
            ]
            axis.set_xlabel("bits per pixel")
            texts = axis.legend(lines, map(printable, report["curves"])).get_texts()
        else:
            for place, figures in enumerate(report["methods"].values()):
                axis.plot([place] * 2, figures[metric]["difference_interval"] or [np.nan] * 2, color="C0")
                axis.plot(place, figures[metric]["difference"], "o", color="C0")
            axis.axhline(0, color="0.6", linewidth=1)
            axis.set_xticks(
                range(len(report["methods"])), list(map(printable, report["methods"])), rotation=30
            )
            texts, label = axis.get_xticklabels(), f"difference in {label}"
        axis.set_ylabel(label, parse_math=False)
        for text in texts:
            text.set_parse_math(False)
    save_picture(figure, path, "plot")


def sheet(
    report: dict[str, Any],
    points: list[Point],
    scores: list[dict[str, np.ndarray]],
    run: ScoringRun,
    count: int,
    path: Path,
) -> None:
    """Draw two rows for each image: all of it, and the place where the methods differ most, enlarged."""
    metric, settings = next(iter(report["metrics"])), _at_similar_rates(report)
    shown = [
        (p, values[metric])
        for p, values in zip(points, scores, strict=True)
        if p.setting == settings.get(p.method)
    ]
    values = np.nan_to_num([each for _, each in shown], posinf=1e9)
    order = np.argsort(
        -np.ptp(values, axis=0)
        if len(shown) > 1
        else values[0] * (2 * report["metrics"][metric]["higher_is_better"] - 1),
        kind="stable",
    )[:count]
    figure = Figure(figsize=(2.6 * (len(shown) + 1), 5.4 * len(order)), layout="constrained")
    grid = figure.subplots(2 * len(order), len(shown) + 1)
    for whole, enlarged, index in zip(grid[::2], grid[1::2], order, strict=True):
        pairs, options = [point.pairs[index] for point, _ in shown], replace(run.options, align=False)
        loader = Loader(run.device, readings_of(run.columns), options, run.masks, pairs)
        items = [next(loader([pair])) for pair in pairs]
        if failures := [item.cause for item in items if isinstance(item, Failure)]:
            raise ValueError(failures[0])
        both = [displayed(item) for item in items]  # type: ignore[arg-type]
        images = [both[0][1], *(prediction for prediction, _ in both)]
        titles = [
            Path(pairs[0].target).name,
            *(f"{p.method} {p.setting or ''}\n{metric} = {each[index]:.4g}" for p, each in shown),
        ]
        top, left = _where_they_differ(images[1:] if len(shown) > 1 else images)
        for above, below, image, title in zip(whole, enlarged, images, titles, strict=True):
            above.imshow(
                shrunk(image).permute(1, 2, 0).numpy(), extent=(0, image.shape[2], image.shape[1], 0)
            )
            crop = image[:, top : top + _CROP, left : left + _CROP]
            above.add_patch(Rectangle((left, top), crop.shape[2], crop.shape[1], fill=False, color="yellow"))
            above.set_title("\n".join(map(printable, title.split("\n"))), parse_math=False, fontsize=10)
            below.imshow(crop.permute(1, 2, 0).numpy(), interpolation="nearest")
    for axis in grid.flat:
        axis.set_axis_off()
    save_picture(figure, path, "sheet")


def _at_similar_rates(report: dict[str, Any]) -> dict[str, str | None]:
    """Return each codec's setting whose rate is nearest to the middle one of the first."""
    first = next(iter(report["curves"].values()), None)
    rate = first[(len(first) - 1) // 2]["bpp"] if first else 0
    return {
        name: min(curve, key=lambda point: abs(point["bpp"] - rate))["setting"]
        for name, curve in report["curves"].items()
    }


def _where_they_differ(images: list[Tensor]) -> tuple[int, int]:
    height, width = (min(image.shape[axis] for image in images) for axis in (1, 2))
    spread = torch.stack([image[:, :height, :width] for image in images]).var(0).sum(0, keepdim=True)
    means = F.avg_pool2d(spread, (min(_CROP, height), min(_CROP, width)), stride=8)[0]
    row, column = divmod(int(means.argmax()), means.shape[1])
    return 8 * row, 8 * column
