"""The commands: their options, and the functions that they call."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import torch_perceptual as tp

from ..evaluation.terminal import Reporter
from ..limits import MAX_PIXELS
from .flags import (
    Columns,
    DataRange,
    Device,
    MaxPixels,
    Metrics,
    Plot,
    Resume,
    RoundLuma,
    Seed,
    ToSrgb,
    Trial,
    Weights,
    as_options,
    roles,
    stored_range,
    with_file_flags,
)

app = typer.Typer(
    help="""Perceptual image metrics: score files, compare methods, and fine-tune the losses.

\b
Examples:
  torch-perceptual score denoised/ clean/ -o scores.csv
  torch-perceptual compare theirs/ ours/ --target clean/
  torch-perceptual tune ratings.csv -m texture-nlpd -o weights.json
""",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@contextmanager
def _reporting(if_interrupted: str = "interrupted") -> Iterator[None]:
    """Turn whatever goes wrong into a line on standard error and an exit code."""
    log, reporter = logging.getLogger("torch_perceptual"), Reporter()
    log.addHandler(reporter)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")  # we name these files ourselves
            yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        log.error("%s", error)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        log.error(if_interrupted)
        raise typer.Exit(130) from None
    finally:
        log.removeHandler(reporter)
    if reporter.errors:
        raise typer.Exit(1)


@app.command()
@with_file_flags
def score(
    prediction: Annotated[
        Path, Argument(help="An image, a video, a folder, or a CSV with columns prediction and target.")
    ],
    target: Annotated[Path | None, Argument(help="An image, a video or a folder.")] = None,
    metric: Metrics = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .csv or .json file for the scores.")
    ] = None,
    maps: Annotated[
        Path | None, Option(help="A folder for one picture of each pair, with heat maps.")
    ] = None,
    resume: Resume = False,
    **flags: Any,
) -> None:
    """Score predictions against targets. Lower is better, except for psnr, ssim and ms-ssim.

    Without -m, it gives nlpd, texture-nlpd and psnr. Folders are paired by relative path without
    the extension. Without -o, a pipe gets the CSV.

    \b
    Examples:
      torch-perceptual score denoised.png clean.png
      torch-perceptual score out/ clean/ -m nlpd -m adaptive -o scores.csv
      torch-perceptual score upscaled/ clean/ --drop-suffix _x4 --crop 4
      torch-perceptual score coded.mp4 clean.y4m -m nlpd -m psnr:color=y
      torchrun --nproc-per-node 4 -m torch_perceptual score pairs.csv -o scores.csv
    """
    with _reporting("interrupted; add --resume to score the rest" if output else "interrupted"):
        from ..evaluation.distributed import place_in_job
        from ..evaluation.options import Options
        from ..evaluation.scoring import score_in_full
        from ..evaluation.scoring_run import Outputs
        from . import summaries

        options, outputs = Options(**as_options(flags)), Outputs.of(output, maps, resume)
        with redirect_stdout(sys.stderr):  # some decoders print warnings, which must not join the data
            scored = score_in_full(
                prediction, target, list(dict.fromkeys(metric)) if metric else None, options, outputs
            )
        if place_in_job()[0] == 0:
            summaries.show_scores(scored, to_pipe=output is None)


@app.command()
@with_file_flags
def compare(
    methods: Annotated[
        list[Path], Argument(help="A folder of results for each method. The first is the baseline.")
    ],
    target: Annotated[Path, Option(help="The folder of the originals.")],
    metric: Metrics = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .json, .md, .tex or .csv file for the report.")
    ] = None,
    plot: Plot = None,
    worst: Annotated[
        int, Option(min=0, metavar="N", help="Show the N images on which the methods differ most.")
    ] = 0,
    sheet: Annotated[
        Path | None, Option(help="The picture for --worst. By default worst.png, beside the output.")
    ] = None,
    rates: Annotated[
        Path | None, Option(help="A table with the columns method, setting, image, and bpp, bits or bytes.")
    ] = None,
    resume: Resume = False,
    **flags: Any,
) -> None:
    """Compare methods on the same images, with intervals, paired tests and BD-rates.

    A folder with one subfolder for each quality setting is a codec. Without -m, it gives nlpd,
    texture-nlpd and psnr. Without -o, a pipe gets the JSON.

    \b
    Examples:
      torch-perceptual compare theirs/ ours/ --target clean/ -o table.md --worst 4
      torch-perceptual compare jpeg/ webp/ --target clean/ --plot curves.png
    """
    with _reporting("interrupted; add --resume to score the rest" if output else "interrupted"):
        from ..evaluation.distributed import place_in_job
        from . import summaries

        names = list(dict.fromkeys(metric)) if metric else None
        files: dict[str, Any] = {"output": output, "plot": plot, "sheet": sheet, "rates": rates}
        with redirect_stdout(sys.stderr):
            report = tp.compare(
                methods, target, names, worst=worst, resume=resume, **files, **as_options(flags)
            )
        if place_in_job()[0] == 0:
            summaries.show_comparison(report, to_pipe=output is None)


@app.command()
def correlate(
    ratings: Annotated[Path, Argument(help="A TID, KADID-10k, LIVE, PIPAL or BAPPS folder, or a CSV.")],
    metric: Metrics = None,
    output: Annotated[Path | None, Option("--output", "-o", help="A JSON file for the report.")] = None,
    plot: Plot = None,
    column: Columns = None,
    data_range: DataRange = None,
    to_srgb: ToSrgb = None,
    round_luma: RoundLuma = False,
    resamples: Annotated[int, Option(min=0, help="Draws of scenes for the 95% intervals.")] = 1000,
    seed: Seed = 0,
    device: Device = None,
) -> None:
    """Measure how well metrics agree with human ratings.

    A CSV has the columns distorted, reference, and mos (higher is better) or dmos (higher is
    worse), with paths relative to the file. With a column group, ratings compare only within a
    group. Votes between two images have the columns reference, a, b, and share_preferring_b or
    choice. Without -m, it measures nlpd. Without -o, a pipe gets the JSON.

    \b
    Examples:
      torch-perceptual correlate tid2013/ -m nlpd -m rmse --plot scatter.png
      torch-perceptual correlate ratings.csv -m weights.json -o report.json
    """
    with _reporting():
        from . import summaries

        with redirect_stdout(sys.stderr):  # some decoders print warnings, which must not join the data
            report = tp.correlate(
                ratings,
                list(dict.fromkeys(metric or ["nlpd"])),
                output=output,
                plot=plot,
                columns=roles(column),
                data_range=stored_range(data_range),
                to_srgb=to_srgb,
                round_luma=round_luma,
                resamples=resamples,
                seed=seed,
                device=device,
                progress=True,
            )
        summaries.show_agreement(report, to_pipe=output is None)


@app.command()
def fit(
    images: Annotated[Path, Argument(help="A folder of undistorted images.")],
    output: Weights,
    metric: Annotated[str, Option("--metric", "-m", help="nlpd, or texture-nlpd for dark scenes.")] = "nlpd",
    purpose: Annotated[str, Option(help="training, or scoring for exactly the paper's metric.")] = "training",
    levels: Annotated[int, Option(min=1, help="Depth of the pyramid.")] = 6,
    color: Annotated[str | None, Option(help="luma+color, luma, ycbcr or channels.")] = None,
    plot: Plot = None,
    trial: Trial = True,
    data_range: DataRange = None,
    max_pixels: MaxPixels = MAX_PIXELS,
) -> None:
    """Fit a loss's normalization to your own kind of images.

    \b
    Example:
      torch-perceptual fit micrographs/ -o weights.json
    """
    with _reporting():
        from ..evaluation.fitting import fit_in_full, list_images, starting_point
        from ..evaluation.options import Options
        from . import summaries

        paths, start = list_images(images), starting_point(metric, purpose, levels, color)
        options = Options(data_range=stored_range(data_range), max_pixels=max_pixels, progress=True)
        summaries.show_fit(fit_in_full(paths, start, output, plot, trial, options), paths, options)


@app.command()
def tune(
    ratings: Annotated[list[Path], Argument(help="One or more databases, as for correlate.")],
    output: Weights,
    metric: Annotated[
        str,
        Option(
            "--metric", "-m", help="nlpd, texture-nlpd, adaptive or weber, with options, or a saved .json."
        ),
    ] = "nlpd",
    purpose: Annotated[
        str | None,
        Option(help="training, or scoring for a free fit, which is the default for an evaluation preset."),
    ] = None,
    plot: Plot = None,
    trial: Trial = True,
    column: Columns = None,
    data_range: DataRange = None,
    to_srgb: ToSrgb = None,
    strength: Annotated[
        float | None, Option(help="The penalty on changes of the weights. By default it is cross-validated.")
    ] = None,
    folds: Annotated[int, Option(min=2, help="Parts into which the scenes are split.")] = 5,
    seed: Seed = 0,
    device: Device = None,
) -> None:
    """Fine-tune a metric on human ratings and votes, and validate it on other scenes.

    \b
    Example:
      torch-perceptual tune tid2013/ ratings.csv -m texture-nlpd -o weights.json
    """
    with _reporting():
        from ..evaluation.options import Options
        from ..evaluation.tuning import Search, tune_in_full
        from . import summaries

        search = Search(strength, folds, seed, trial)
        options = Options(data_range=stored_range(data_range), to_srgb=to_srgb, device=device, progress=True)
        summaries.show_tuning(
            *tune_in_full(ratings, metric, purpose, search, output, plot, roles(column), options)
        )


@app.command()
def check(
    device: Annotated[str | None, Option(help="The device to check. By default all are.")] = None,
) -> None:
    """Check the kernels on this machine, and time them.

    For each device it prints the backend in use, its agreement with the reference, and its time beside
    the reference and mse_loss. The output is fit to paste into a bug report.
    """
    with _reporting():
        from .checkup import report

        for line in report(device):
            print(line, flush=True)
