"""The flags that several commands share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..limits import MAX_PIXELS

_METRIC_HELP = (
    "nlpd, texture-nlpd, adaptive, weber, weber-ratio, delta-e, scielab, display-nlpd, rmse, psnr, ssim, "
    "ms-ssim, lpips, dists, a name with options such as psnr:color=y, or a saved .json. Repeat it for more."
)
Metrics = Annotated[list[str] | None, Option("--metric", "-m", help=_METRIC_HELP)]
Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1, mps, ... By default the best one present.")]
RoundLuma = Annotated[
    bool, Option("--round-luma", help="Round luma to 8 bits for NLPD, as MATLAB scores do.")
]
MaxPixels = Annotated[int, Option(min=1, help="Refuse larger images.")]
Weights = Annotated[Path, Option("--output", "-o", help="The JSON file to save the metric in.")]
Plot = Annotated[Path | None, Option(help="A .png, .svg or .pdf file for a plot.")]
Resume = Annotated[bool, Option("--resume", help="Keep the scores of an earlier run, and do the rest.")]
Seed = Annotated[int, Option(min=0, help="Seed of the draws of scenes.")]
Trial = Annotated[bool, Option(help="Try a loss for training on a tiny denoiser, and step back if it fails.")]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column", metavar="ROLE=NAME", help="A table's own name for a column, such as mos=score. Repeat it."
    ),
]

# One row for each keyword of `Options`: its type, its default and its flag.
_OF_FILES: dict[str, tuple[Any, Any, Any]] = {
    "drop_suffix": (list[str] | None, None, Option(help="An ending of names, such as _x4, to ignore.")),
    "drop_prefix": (list[str] | None, None, Option(help="A beginning of names, such as low, to ignore.")),
    "pair_by": (str | None, None, Option(metavar="REGEX", help="Pair names by the part that this matches.")),
    "mask": (Path | None, None, Option(help="An image or a folder of images. White pixels count in full.")),
    "align": (bool, False, Option("--align", help="Move each target onto its prediction.")),
    "max_shift": (float, 8, Option(help="The most pixels by which --align moves.")),
    "crop": (int, 0, Option(min=0, help="Pixels to remove from each border.")),
    "crop_to_common": (
        bool,
        False,
        Option("--crop-to-common", help="Cut a pair to the part that both have."),
    ),
    "resize": (bool, False, Option("--resize", help="Scale a prediction to its target's size.")),
    "data_range": (str | None, None, Option(metavar="[BLACK,]WHITE", help="Stored values, such as 1023.")),
    "background": (
        str,
        "white",
        Option(help="Behind transparent pixels: a name, #rrggbb, or a grey on [0, 1]."),
    ),
    "to_srgb": (
        bool | None,
        None,
        Option(
            "--to-srgb/--as-stored", help="Convert from a file's colour space, or compare the stored values."
        ),
    ),
    "nits": (float | None, None, Option(help="The cd/m² of a value of 1, for display-nlpd:transfer=linear.")),
    "size": (str | None, None, Option(metavar="WxH", help="The frame size of raw .yuv video.")),
    "pixel_format": (str, "yuv420p", Option(help="FFmpeg's name for the format of raw video.")),
    "matrix": (str | None, None, Option(help="The matrix of untagged video: bt601, bt709 or bt2020.")),
    "video_range": (
        str | None,
        None,
        Option("--range", help="The range of untagged video: limited or full."),
    ),
    "frame_offset": (
        int,
        0,
        Option(metavar="N", help="Pair the prediction's frame k with the target's k + N."),
    ),
    "round_luma": (bool, False, RoundLuma.__metadata__[0]),  # type: ignore[attr-defined]
    "max_pixels": (int, MAX_PIXELS, MaxPixels.__metadata__[0]),  # type: ignore[attr-defined]
    "batch_pixels": (int | None, None, Option(min=1, help="The most pixels in a batch.")),
    "workers": (int | None, None, Option(min=1, help="Threads that decode images.")),
    "device": (str | None, None, Device.__metadata__[0]),  # type: ignore[attr-defined]
}


def with_file_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags above in place of its `**flags`, since Typer reads them from its signature."""
    *own, _ = inspect.signature(command).parameters.values()
    added = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, flag]
        )
        for name, (kind, default, flag) in _OF_FILES.items()
    ]
    command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in (*own, *added)}
    return command


def as_options(flags: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in flags.items() if value is not None}
    if "data_range" in given:
        given["data_range"] = _range(given["data_range"])
    return given | {"distributed": True, "progress": True}


def _range(text: str) -> Any:
    try:
        ends = [float(end) for end in text.strip("[]()").split(",")]
    except ValueError:
        raise ValueError(
            f"--data-range must be WHITE or BLACK,WHITE, such as 1023 or -1,1; got {text!r}"
        ) from None
    return ends[0] if len(ends) == 1 else ends


def roles(columns: list[str] | None) -> dict[str, str]:
    parts = [column.partition("=") for column in columns or ()]
    if not all(all(each) for each in parts) or len({role for role, _, _ in parts}) < len(parts):
        raise ValueError(f"--column must be ROLE=NAME, such as mos=score, with each role once; got {columns}")
    return {role.strip().lower(): name.strip() for role, _, name in parts}
