"""What the commands print: tables for people on standard error, data for a pipe on standard output."""

from __future__ import annotations

import heapq
import json
import math
import statistics
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.table import Column, Table

import torch_perceptual as tp

from .._files.score_file import Row, csv_line
from .._terminal import console, literal

if TYPE_CHECKING:
    from .._fitting.from_ratings import Tuning

_WORST_SHOWN = 5
_SAMPLE_IMAGES, _SAMPLE_SIDE = 24, 768


def _show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*(Column(literal(name), overflow="fold") for name in header), box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(literal(f"{cell:.4g}" if isinstance(cell, float) else cell) for cell in row))
    console.print(literal(title, "bold"), table, sep="\n")


def show_scores(rows: list[Row], metrics: list[str], to_pipe: bool) -> None:
    if rows:
        measures: dict[str, Any] = {
            "mean": statistics.fmean,
            "median": statistics.median,
            "best": min,
            "worst": max,
        }
        summary = [[name, *(f([row[name] for row in rows]) for f in measures.values())] for name in metrics]
        _show(
            f"{len(rows)} pair{'s' * (len(rows) > 1)} scored; lower is better", ["metric", *measures], summary
        )
    if len(rows) > 1:
        worst = heapq.nlargest(_WORST_SHOWN, rows, key=lambda row: row[metrics[0]])
        columns = ["prediction", *metrics]
        _show(f"Worst by {metrics[0]}", columns, ([row[name] for name in columns] for row in worst))
    if to_pipe and not sys.stdout.isatty():
        for cells in (["prediction", "target", *metrics], *(row.values() for row in rows)):
            sys.stdout.buffer.write(csv_line(cells).encode("utf-8", "surrogateescape"))
        sys.stdout.flush()


def show_agreement(report: dict[str, dict[str, Any]], to_pipe: bool) -> None:
    def cell(value: float | None, interval: list[float] | None = None) -> str:
        text = "-" if value is None else f"{value:.3f}"
        return text if interval is None else f"{text} ({interval[0]:.2f} to {interval[1]:.2f})"

    first = next(iter(report.values()))
    keys = list(first["intervals"])
    rows = [
        [key, *(cell(figures[key], figures["intervals"][key]) for figures in report.values())] for key in keys
    ]
    _show(
        f"{first['pairs']} pairs of {first['scenes']} scenes, with 95% intervals over scenes",
        ["", *report],
        rows,
    )
    if kinds := first["by_distortion"]:
        rows = [
            [kind, *(cell(f["by_distortion"][kind]["spearman"]) for f in report.values())] for kind in kinds
        ]
        _show("Spearman by distortion", ["", *report], rows)
    if to_pipe and not sys.stdout.isatty():
        print(json.dumps(report, indent=1), flush=True)


def show_fit(metric: tp.NLPD, paths: list[Path], max_pixels: int) -> None:
    from torchvision.transforms.v2.functional import center_crop  # slow to import

    levels = enumerate(zip(metric._sigmas, metric._kernels, strict=True), 1)
    rows = [
        [level, sigma, w[1][2], w[3][2], w[2][1], w[2][3], sum(map(sum, w))] for level, (sigma, w) in levels
    ]
    _show("Fitted weights", ["level", "sigma", "above", "below", "left", "right", "all 24"], rows)

    stages: dict[str, Any] = {
        "pixels": tp.NLPD(levels=1, normalize=False),
        "first band": tp.NLPD(levels=2, normalize=False),
        "normalized, published weights": tp.NLPD(levels=2),
        "normalized, fitted weights": metric._rebuilt(color="luma"),
    }
    sample = []
    for path in paths[:: -(-len(paths) // _SAMPLE_IMAGES)]:
        with suppress(ValueError):  # the fit has named it
            image = tp.read_image(path, max_pixels=max_pixels)
            sample.append(center_crop(image, [min(side, _SAMPLE_SIDE) for side in image.shape[-2:]]).clone())
    if any(min(image.shape[-2:]) >= 11 for image in sample):
        bits = [
            float(tp.mutual_information(m.pyramid(x)[0] for x in sample).nanmean()) for m in stages.values()
        ]
        title = f"Redundancy: mutual information with 11×11 neighbours, on {len(sample)} of the images"
        _show(title, ["", "bits"], zip(stages, bits, strict=True))


def show_tuning(tuning: Tuning) -> None:
    rows = [[name, f"{before:.3f}", f"{tuning.after[name]:.3f}"] for name, before in tuning.before.items()]
    _show("Spearman on validation scenes", ["database", "before", "after"], rows)
    if math.isinf(tuning.strength):
        console.print("No change of the weights did clearly better, so they were saved as they were.")
    else:
        console.print(
            f"Tuning {'helped' if tuning.helped else 'did not help'}, at strength {tuning.strength:g}."
        )
