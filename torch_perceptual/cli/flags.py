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
DataRange = Annotated[
    str | None, Option(metavar="[BLACK,]WHITE", help="Stored values, such as 1023 for 10 bits.")
]
ToSrgb = Annotated[
    bool | None,
    Option("--to-srgb/--as-stored", help="Convert from a file's colour space, or compare stored values."),
]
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


def _file_flags(
    drop_suffix: Annotated[
        list[str] | None, Option(help="An ending of names, such as _x4, to ignore.")
    ] = None,
    drop_prefix: Annotated[
        list[str] | None, Option(help="A beginning of names, such as low, to ignore.")
    ] = None,
    pair_by: Annotated[str | None, Option(metavar="REGEX", help="Pair names by what this matches.")] = None,
    mask: Annotated[Path | None, Option(help="An image or a folder. White pixels count in full.")] = None,
    align: Annotated[bool, Option("--align", help="Move each target onto its prediction.")] = False,
    max_shift: Annotated[float, Option(help="The most pixels by which --align moves.")] = 8,
    crop: Annotated[int, Option(min=0, help="Pixels to remove from each border.")] = 0,
    crop_to_common: Annotated[bool, Option("--crop-to-common", help="Keep the part that both have.")] = False,
    resize: Annotated[bool, Option("--resize", help="Scale a prediction to its target's size.")] = False,
    data_range: DataRange = None,
    background: Annotated[str, Option(help="Behind transparency: a name, #rrggbb, or a grey.")] = "white",
    to_srgb: ToSrgb = None,
    nits: Annotated[float | None, Option(help="The cd/m² of 1, for display-nlpd:transfer=linear.")] = None,
    size: Annotated[str | None, Option(metavar="WxH", help="The frame size of raw .yuv video.")] = None,
    pixel_format: Annotated[str, Option(help="FFmpeg's name for the format of raw video.")] = "yuv420p",
    matrix: Annotated[str | None, Option(help="Of untagged video: bt601, bt709 or bt2020.")] = None,
    video_range: Annotated[str | None, Option("--range", help="Of untagged video: limited or full.")] = None,
    frame_offset: Annotated[int, Option(metavar="N", help="Pair frame k with the target's k + N.")] = 0,
    round_luma: RoundLuma = False,
    max_pixels: MaxPixels = MAX_PIXELS,
    batch_pixels: Annotated[int | None, Option(min=1, help="The most pixels in a batch.")] = None,
    workers: Annotated[int | None, Option(min=1, help="Threads that decode images.")] = None,
    device: Device = None,
) -> None:
    """There is one for each keyword of `Options`."""


def with_file_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags above in place of its `**flags`, since Typer reads them from its signature."""
    *own, _ = inspect.signature(command).parameters.values()
    added = inspect.signature(_file_flags).parameters.values()
    command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in (*own, *added)}
    return command


def as_options(flags: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in flags.items() if value is not None}
    return given | {"data_range": stored_range(flags["data_range"]), "distributed": True, "progress": True}


def stored_range(text: str | None) -> Any:
    if text is None:
        return None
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
