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

from .._support.defaults import MAX_PIXELS
from .._support.terminal import Reporter

app = typer.Typer(
    help="""Perceptual image metrics: score files, compare metrics with people, and fit their weights.

\b
Examples:
  torch-perceptual score denoised/ clean/ -o scores.csv
  torch-perceptual correlate tid2013/ -m nlpd -m rmse
""",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_METRIC_HELP = (
    "nlpd (the default), texture-nlpd, adaptive, weber, weber-ratio, delta-e, scielab, display-nlpd, "
    "rmse, psnr, ssim, ms-ssim, lpips, a name with options such as texture-nlpd:preset=score_v1 or "
    "psnr:color=y, or a saved .json. Repeat it for more."
)
Metrics = Annotated[list[str] | None, Option("--metric", "-m", help=_METRIC_HELP)]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1, mps, ... By default the best one present.")]
RoundLuma = Annotated[
    bool, Option("--round-luma", help="Round luma to 8 bits for NLPD, as MATLAB scores do.")
]
MaxPixels = Annotated[int, Option(min=1, help="Refuse larger images.")]
Weights = Annotated[Path, Option("--output", "-o", help="The JSON file to save the metric in.")]
Seed = Annotated[int, Option(min=0, help="Seed of the draws of scenes.")]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column", metavar="ROLE=NAME", help="A table's own name for a column, such as mos=score. Repeat it."
    ),
]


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


def _range(text: str) -> Any:
    try:
        ends = [float(end) for end in text.strip("[]()").split(",")]
    except ValueError:
        raise ValueError(
            f"--data-range must be WHITE or BLACK,WHITE, such as 1023 or -1,1; got {text!r}"
        ) from None
    return ends[0] if len(ends) == 1 else ends


def _roles(columns: list[str] | None) -> dict[str, str]:
    parts = [column.partition("=") for column in columns or ()]
    if not all(all(each) for each in parts) or len({role for role, _, _ in parts}) < len(parts):
        raise ValueError(f"--column must be ROLE=NAME, such as mos=score, with each role once; got {columns}")
    return {role.strip().lower(): name.strip() for role, _, name in parts}


@app.command()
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
    resume: Annotated[
        bool, Option("--resume", help="Keep the rows in the output and score the rest.")
    ] = False,
    drop_suffix: Annotated[
        list[str] | None, Option(help="An ending of names, such as _x4, to ignore.")
    ] = None,
    drop_prefix: Annotated[
        list[str] | None, Option(help="A beginning of names, such as low, to ignore.")
    ] = None,
    pair_by: Annotated[
        str | None, Option(metavar="REGEX", help="Pair names by the part that this matches.")
    ] = None,
    mask: Annotated[
        Path | None, Option(help="An image or a folder of images. Only white pixels count in full.")
    ] = None,
    align: Annotated[
        bool, Option("--align", help="Move each target onto its prediction, by up to 8 pixels.")
    ] = False,
    crop: Annotated[int, Option(min=0, help="Pixels to remove from each border.")] = 0,
    crop_to_common: Annotated[
        bool,
        Option("--crop-to-common", help="Cut a pair of different sizes to the part that both have."),
    ] = False,
    resize: Annotated[bool, Option("--resize", help="Scale a prediction to its target's size.")] = False,
    data_range: Annotated[
        str | None,
        Option(metavar="[BLACK,]WHITE", help="Stored values, such as 1023 for 10 bits in a 16-bit file."),
    ] = None,
    background: Annotated[
        str, Option(help="Behind transparent pixels: a name, #rrggbb, or a grey on [0, 1].")
    ] = "white",
    to_srgb: Annotated[
        bool, Option("--to-srgb", help="Convert from the colour space that a file describes.")
    ] = False,
    nits: Annotated[
        float | None,
        Option(help="The cd/m² of a value of 1, for display-nlpd:transfer=linear. By default 1."),
    ] = None,
    size: Annotated[str | None, Option(metavar="WxH", help="The frame size of raw .yuv video.")] = None,
    pixel_format: Annotated[str, Option(help="FFmpeg's name for the format of raw video.")] = "yuv420p",
    matrix: Annotated[
        str | None, Option(help="The matrix of untagged video: bt601, bt709 or bt2020.")
    ] = None,
    video_range: Annotated[
        str | None, Option("--range", help="The range of untagged video: limited or full.")
    ] = None,
    frame_offset: Annotated[
        int, Option(metavar="N", help="Pair the prediction's frame k with the target's k + N.")
    ] = 0,
    round_luma: RoundLuma = False,
    max_pixels: MaxPixels = MAX_PIXELS,
    batch_pixels: Annotated[int | None, Option(min=1, help="The most pixels in a batch.")] = None,
    workers: Annotated[int | None, Option(min=1, help="Threads that decode images.")] = None,
    device: Device = None,
) -> None:
    """Score predictions against targets. Lower is better, except for psnr, ssim and ms-ssim.

    Folders are paired by relative path without the extension. Without -o, a pipe gets the CSV.

    \b
    Examples:
      torch-perceptual score denoised.png clean.png
      torch-perceptual score out/ clean/ -m nlpd -m adaptive -o scores.csv
      torch-perceptual score upscaled/ clean/ --drop-suffix _x4 --crop 4
      torch-perceptual score coded.mp4 clean.y4m -m nlpd -m psnr:color=y
      torchrun --nproc-per-node 4 -m torch_perceptual score pairs.csv -o scores.csv
    """
    with _reporting("interrupted; add --resume to score the rest" if output else "interrupted"):
        from .._scoring.distributed import place_in_job
        from . import summaries

        names = list(dict.fromkeys(metric or ["nlpd"]))
        with redirect_stdout(sys.stderr):  # some decoders print warnings, which must not join the data
            rows = tp.score(
                prediction,
                target,
                names,
                output=output,
                maps=maps,
                resume=resume,
                drop_suffix=drop_suffix or (),
                drop_prefix=drop_prefix or (),
                pair_by=pair_by,
                mask=mask,
                align=align,
                crop=crop,
                crop_to_common=crop_to_common,
                data_range=None if data_range is None else _range(data_range),
                background=background,
                to_srgb=to_srgb,
                nits=nits,
                size=size,
                pixel_format=pixel_format,
                matrix=matrix,
                video_range=video_range,
                frame_offset=frame_offset,
                resize=resize,
                distributed=True,
                round_luma=round_luma,
                max_pixels=max_pixels,
                batch_pixels=batch_pixels,
                workers=workers,
                device=device,
                progress=True,
            )
        if place_in_job()[0] == 0:
            summaries.show_scores(rows, names, to_pipe=output is None)


@app.command()
def correlate(
    ratings: Annotated[Path, Argument(help="A TID, KADID-10k, LIVE, PIPAL or BAPPS folder, or a CSV.")],
    metric: Metrics = None,
    output: Annotated[Path | None, Option("--output", "-o", help="A JSON file for the report.")] = None,
    plot: Annotated[Path | None, Option(help="A .png, .svg or .pdf file for a scatter plot.")] = None,
    column: Columns = None,
    round_luma: RoundLuma = False,
    resamples: Annotated[int, Option(min=0, help="Draws of scenes for the 95% intervals.")] = 1000,
    seed: Seed = 0,
    device: Device = None,
) -> None:
    """Measure how well metrics agree with human ratings.

    A CSV has the columns distorted, reference, and mos (higher is better) or dmos (higher is
    worse), with paths relative to the file. With a column group, ratings compare only within a
    group. Votes between two images have the columns reference, a, b and share_preferring_b.
    Without -o, a pipe gets the JSON.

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
                columns=_roles(column),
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
    levels: Annotated[int, Option(min=1, help="Depth of the pyramid.")] = 6,
    color: Annotated[str | None, Option(help="luma, ycbcr or channels.")] = None,
    max_pixels: MaxPixels = MAX_PIXELS,
) -> None:
    """Fit NLPD's normalization to your own kind of images.

    \b
    Example:
      torch-perceptual fit micrographs/ -o weights.json
    """
    with _reporting():
        from .._fitting.from_images import list_images
        from . import summaries

        paths = list_images(images)
        options: dict[str, Any] = {"levels": levels, "color": color, "max_pixels": max_pixels}
        summaries.show_fit(tp.fit(paths, output=output, progress=True, **options), paths, max_pixels)


@app.command()
def tune(
    ratings: Annotated[list[Path], Argument(help="One or more databases, as for correlate.")],
    output: Weights,
    metric: Annotated[
        str, Option("--metric", "-m", help="nlpd, texture-nlpd, adaptive or weber, as for score.")
    ] = "nlpd",
    column: Columns = None,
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
      torch-perceptual tune tid2013/ ratings.csv -m nlpd:color=ycbcr -o weights.json
    """
    with _reporting():
        from .._fitting.from_ratings import tune_in_full
        from . import summaries

        summaries.show_tuning(
            *tune_in_full(ratings, metric, output, strength, folds, seed, device, True, _roles(column))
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
