"""What the commands print: tables for people on standard error, data for a pipe on standard output."""

from __future__ import annotations

import heapq
import json
import math
import statistics
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.table import Column, Table

import torch_perceptual as tp

from .._files.score_file import Row, csv_line
from .._support.terminal import console, literal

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
    from .._metrics.psnr import PSNR
    from .._scoring.choices import parse_metric

    # Turned so that higher is worse.
    signs = {name: -1 if parse_metric(name).higher_is_better else 1 for name in metrics}
    higher = [name for name in metrics if signs[name] < 0]
    direction = f"higher is better for {', '.join(higher)}" if higher else "lower is better"
    direction += ", lower for the others" if 0 < len(higher) < len(metrics) else ""
    is_video = bool(rows) and "frame" in rows[0]

    def summarize(title: str, unit: str, rows: list[Row]) -> None:
        summary: list[list[object]] = []
        identical = 0
        for name in metrics:
            values = sorted((row[name] for row in rows), reverse=signs[name] < 0)
            summary.append([name, statistics.fmean(values), statistics.median(values), values[0], values[-1]])
            if name in higher and isinstance(
                parse_metric(name), PSNR
            ):  # as FFmpeg pools it: that of the mean squared error
                identical, mse = (
                    values.count(math.inf),
                    statistics.fmean(10 ** (-value / 10) for value in values),
                )
                summary += [[f"{name}, pooled", -10 * math.log10(mse) if mse else math.inf]] * is_video
        title += f"{len(rows)} {unit}{'s' * (len(rows) > 1)} scored"
        title += f", {identical} identical" * (identical > 0) + f"; {direction}"
        _show(title, ["metric", "mean", "median", "best", "worst"], summary)

    if is_video:
        for (video, _), frames in groupby(rows, lambda row: (row["prediction"], row["target"])):
            summarize(f"{video}: ", "frame", list(frames))
    elif rows:
        summarize("", "pair", rows)
    names = ["prediction", *["frame"] * is_video, *metrics]
    if len(rows) > 1:
        worst = heapq.nlargest(_WORST_SHOWN, rows, key=lambda row: signs[metrics[0]] * row[metrics[0]])
        _show(f"Worst by {metrics[0]}", names, ([row[name] for name in names] for row in worst))
    if to_pipe and not sys.stdout.isatty():
        for cells in ([names[0], "target", *names[1:]], *(row.values() for row in rows)):
            sys.stdout.buffer.write(csv_line(cells).encode("utf-8", "surrogateescape"))
        sys.stdout.flush()


def show_agreement(report: dict[str, dict[str, Any]], to_pipe: bool) -> None:
    def cell(value: float | None, interval: list[float] | None = None) -> str:
        text = "-" if value is None else f"{value:.3f}"
        return text if interval is None else f"{text} ({interval[0]:.2f} to {interval[1]:.2f})"

    first = next(iter(report.values()))
    within = f", averaged within {len(first['by_group'])} groups" if "by_group" in first else ""
    keys = list(first["intervals"])
    rows = [
        [key, *(cell(figures[key], figures["intervals"][key]) for figures in report.values())] for key in keys
    ]
    for name, value in first.get("baselines", {}).items():
        rows.append([f"two_afc of {name.replace('_', ' ')}", *[cell(value)] * len(report)])
    size, main = (
        (f"{first['pairs']} pairs", "spearman")
        if "spearman" in first
        else (f"{first['votes']} votes", "two_afc")
    )
    _show(
        f"{first['ratings']}: {size} of {first['scenes']} scenes{within}, with 95% intervals over scenes",
        ["", *report],
        rows,
    )
    if kinds := first["by_distortion"]:
        rows = [[kind, *(cell(f["by_distortion"][kind][main]) for f in report.values())] for kind in kinds]
        _show(f"{main.replace('spear', 'Spear')} by distortion", ["", *report], rows)
    if to_pipe and not sys.stdout.isatty():
        print(json.dumps(report, indent=1), flush=True)


def show_fit(metric: tp.NLPD, paths: list[Path], max_pixels: int) -> None:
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
            top, left = (max(side - _SAMPLE_SIDE, 0) // 2 for side in image.shape[-2:])
            sample.append(image[:, top : top + _SAMPLE_SIDE, left : left + _SAMPLE_SIDE].clone())
    if any(min(image.shape[-2:]) >= 11 for image in sample):
        bits = [
            float(tp.mutual_information(m.pyramid(x)[0] for x in sample).nanmean()) for m in stages.values()
        ]
        title = f"Redundancy: mutual information with 11×11 neighbours, on {len(sample)} of the images"
        _show(title, ["", "bits"], zip(stages, bits, strict=True))


def show_tuning(tuning: Tuning, votes: dict[str, Any]) -> None:
    rows = []
    for name, before in tuning.before.items():
        interval, baselines = votes.get(name, (None, {}))
        after = f"{tuning.after[name]:.3f}" + (
            f" ({interval[0]:.2f} to {interval[1]:.2f})" if interval else ""
        )
        rows.append([name, f"{before:.3f}", after, *(f"{value:.3f}" for value in baselines.values())])
    header = ["database", "before", "after", *["always a", "always b", "majority"] * bool(votes)]
    _show("Spearman on validation scenes" + ", or two_afc for votes" * bool(votes), header, rows)
    if math.isinf(tuning.strength):
        console.print("No change of the weights did clearly better, so they were saved as they were.")
    else:
        console.print(
            f"Tuning {'helped' if tuning.helped else 'did not help'}, at strength {tuning.strength:g}."
        )
