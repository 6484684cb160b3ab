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

from ..evaluation.terminal import console, literal
from ..files.outputs import csv_line
from ..files.score_file import Row, csv_row

if TYPE_CHECKING:
    from ..evaluation.fitting import Fitted
    from ..evaluation.options import Options
    from ..evaluation.scoring_run import Scored
    from ..evaluation.trial import Trial
    from ..evaluation.tuning import Details, Tuning
    from ..evaluation.weight_changes import Change

_WORST_SHOWN = 5
_SAMPLE_IMAGES, _SAMPLE_SIDE = 24, 768


def _show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*(Column(literal(name), overflow="fold") for name in header), box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(literal(f"{cell:.4g}" if isinstance(cell, float) else cell) for cell in row))
    console.print(literal(title, "bold"), table, sep="\n")


def _show_meanings(meanings: dict[str, str]) -> None:
    for name, meaning in meanings.items():
        if meaning not in ("", name):
            console.print(literal(f"{name} means {meaning}"), soft_wrap=True)


def show_scores(scored: Scored, to_pipe: bool) -> None:
    from ..losses.baselines import PSNR

    rows, columns, metrics = scored.rows, scored.columns, list(scored.columns)
    signs = {name: -1 if columns[name].higher_is_better else 1 for name in metrics}  # so that higher is worse
    higher = [name for name in metrics if signs[name] < 0]
    direction = f"higher is better for {', '.join(higher)}" if higher else "lower is better"
    direction += ", lower for the others" if 0 < len(higher) < len(metrics) else ""
    is_video = bool(rows) and isinstance(rows[0].get("frame"), int)

    def summarize(title: str, unit: str, rows: list[Row]) -> None:
        summary: list[list[object]] = []
        identical = 0
        for name in metrics:
            values = sorted((row[name] for row in rows), reverse=signs[name] < 0)
            summary.append([name, statistics.fmean(values), statistics.median(values), values[0], values[-1]])
            if isinstance(columns[name].metric, PSNR):  # as FFmpeg pools it: that of the mean squared error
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
    _show_meanings({name: column.meaning for name, column in columns.items()})
    if to_pipe and not sys.stdout.isatty():
        header = csv_line(rows[0] if rows else ["prediction", "target", *metrics])
        sys.stdout.buffer.writelines(
            line.encode("utf-8", "surrogateescape") for line in (header, *map(csv_row, rows))
        )
        sys.stdout.flush()


def show_comparison(report: dict[str, Any], to_pipe: bool) -> None:
    from ..evaluation import comparison_tables

    for grid in comparison_tables.grids(report):
        _show(*grid)
    console.print(literal(comparison_tables.legend(report)))
    if to_pipe and not sys.stdout.isatty():
        print(comparison_tables.as_json(report), end="", flush=True)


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
    _show_meanings({name: figures["metric"] for name, figures in report.items()})
    if to_pipe and not sys.stdout.isatty():
        print(json.dumps(report, indent=1), flush=True)


def _show_changes(changes: list[Change]) -> None:
    _show("Weights", ["", "before", "after"], changes)


def _show_trial(trial: Trial | None) -> None:
    if trial:
        rows = [["its noisy input", trial.noisy], ["the old weights", trial.with_start]]
        rows += [
            ["the new weights" if share == 1 else f"{share:.0%} of the change", psnr]
            for share, psnr in trial.with_shares.items()
        ]
        _show("Trial: a tiny denoiser, trained on your images", ["", "PSNR, dB"], rows)
        console.print(
            "The new weights passed." if trial.share == 1 else f"{trial.share:.0%} of the change is kept."
        )


def show_fit(fitted: Fitted, paths: list[Path], options: Options) -> None:
    _show_changes(fitted.changes)
    if isinstance(fitted.metric, tp.NLPD):
        _show_normalization(fitted.metric, paths, options)
    _show_trial(fitted.trial)


def _show_normalization(metric: tp.NLPD, paths: list[Path], options: Options) -> None:
    levels = enumerate(zip(metric._starts["sigmas"], metric._starts["neighbors"], strict=True), 1)
    rows = [
        [level, sigma, w[1][2], w[3][2], w[2][1], w[2][3], sum(map(sum, w))] for level, (sigma, w) in levels
    ]
    _show("Fitted weights", ["level", "sigma", "above", "below", "left", "right", "all 24"], rows)

    stages: dict[str, Any] = {
        "pixels": tp.NLPD(levels=1, normalize=False),
        "first band": tp.NLPD(levels=2, normalize=False),
        "normalized, published weights": tp.NLPD(levels=2),
        "normalized, fitted weights": tp.NLPD(
            levels=metric.levels, sigmas=metric.sigmas, neighbor_weights=metric.neighbor_weights
        ),
    }
    sample = []
    for path in paths[:: -(-len(paths) // _SAMPLE_IMAGES)]:
        with suppress(ValueError):  # the fit has named it
            image = tp.read_image(path, max_pixels=options.max_pixels, data_range=options.data_range)
            image = image if len(image) == 3 else image.mean(0, keepdim=True)
            top, left = (max(side - _SAMPLE_SIDE, 0) // 2 for side in image.shape[-2:])
            sample.append(image[:, top : top + _SAMPLE_SIDE, left : left + _SAMPLE_SIDE].clone())
    if any(min(image.shape[-2:]) >= 11 for image in sample):
        bits = [
            float(tp.mutual_information(m.pyramid(x)[0] for x in sample).nanmean()) for m in stages.values()
        ]
        title = f"Redundancy: mutual information with 11×11 neighbours, on {len(sample)} of the images"
        _show(title, ["", "bits"], zip(stages, bits, strict=True))


def show_tuning(tuning: Tuning, details: Details) -> None:
    _show_changes(details.changes)
    rows, votes = [], details.votes
    for name, before in tuning.before.items():
        interval, baselines = votes.get(name, (None, {}))
        after = f"{tuning.after[name]:.3f}" + (
            f" ({interval[0]:.2f} to {interval[1]:.2f})" if interval else ""
        )
        rows.append([name, f"{before:.3f}", after, *(f"{value:.3f}" for value in baselines.values())])
    header = ["database", "before", "after", *["always a", "always b", "majority"] * bool(votes)]
    _show("Spearman on validation scenes" + ", or two_afc for votes" * bool(votes), header, rows)
    _show_trial(details.trial)
    if math.isinf(tuning.strength):
        console.print("No change of the weights did clearly better, so they were saved as they were.")
    else:
        console.print(
            f"Tuning {'helped' if tuning.helped else 'did not help'}, at strength {tuning.strength:g}."
        )
    if tuning.metric.purpose == "scoring":
        console.print("These weights are for scoring. To train with the result, pass --purpose training.")
