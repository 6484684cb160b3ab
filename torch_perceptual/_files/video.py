"""Video, a frame at a time, by PyAV. Frames pair by their order, not by their times."""

import itertools
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .formats.stored import check_size

# The shares of red and blue in luma, by the matrix's code point in ITU-T H.273.
_MATRICES = {
    1: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    6: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}
_UNTAGGED_MATRICES, _FULL_RANGE = (0, 2, 3), 2
_BT709, _BT601, _MOST_SD_LINES = 1, 6, 576
_PLANAR = re.compile(r"(?:yuvj?a?4\d\dp|gray)(?:(\d+)le)?")


@dataclass(frozen=True)
class RawFormat:
    """What a `.yuv` file does not say about itself."""

    size: str | None = None
    pixel_format: str = "yuv420p"

    def __post_init__(self) -> None:
        if self.size is not None and not re.fullmatch(r"[1-9]\d*x[1-9]\d*", str(self.size)):
            raise ValueError(f"size must be WIDTHxHEIGHT, such as 1920x1080; got {self.size!r}")


class Frame(NamedTuple):
    planes: list[Tensor]  # as stored: Y alone, Y, Cb and Cr, or R, G and B
    bits: int
    is_rgb: bool
    is_full_range: bool
    matrix: int | None

    def coding(self) -> tuple[int, int, int]:
        """The code of black, and the spans of luma and of chroma."""
        step, white = 2 ** (self.bits - 8), 2**self.bits - 1
        return (0, white, white) if self.is_full_range else (16 * step, 219 * step, 224 * step)


def pyav() -> Any:
    try:
        import av
    except ImportError:
        raise ValueError("reading video needs PyAV: pip install av") from None
    return av


def paired_frames(paths: tuple[str, str], raw: RawFormat, max_pixels: int) -> Iterator[tuple[Frame, Frame]]:
    """Raises a `ValueError` where the two part ways, after all the frames before that."""
    with (
        closing(_frames(paths[0], raw, max_pixels)) as first,
        closing(_frames(paths[1], raw, max_pixels)) as second,
    ):
        for done, (y, x) in enumerate(itertools.zip_longest(first, second)):
            if y is None or x is None:
                counts = [
                    done if f is None else done + 1 + sum(1 for _ in rest)
                    for f, rest in ((y, first), (x, second))
                ]
                raise ValueError(
                    f"{paths[0]} has {counts[0]} frames, but its target {paths[1]} has {counts[1]}"
                )
            yield y, x


def frame_count(path: str, raw: RawFormat) -> int | None:
    """As far as it can be told without decoding."""
    try:
        with _opened(path, raw) as container:
            stream = container.streams.video[0]
            seconds = (
                stream.duration * stream.time_base if stream.duration else (container.duration or 0) / 1e6
            )
            return stream.frames or round(seconds * (stream.average_rate or stream.guessed_rate or 0)) or None
    except (ValueError, OSError, IndexError, pyav().FFmpegError):
        return None  # reading it will name the cause


def _opened(path: str, raw: RawFormat) -> Any:
    # Only ever a local file, whatever its name looks like or its content points to.
    name, options = f"file:{path}", {"protocol_whitelist": "file"}
    if Path(path).suffix.lower() != ".yuv":
        return pyav().open(name, options=options, metadata_errors="ignore")
    if raw.size is None:
        raise ValueError("raw video needs --size, such as 1920x1080, and --pixel-format unless it is yuv420p")
    pyav().VideoFormat(raw.pixel_format)  # names an unknown one
    return pyav().open(
        name, format="rawvideo", options=options | {"video_size": raw.size, "pixel_format": raw.pixel_format}
    )


def _frames(path: str, raw: RawFormat, max_pixels: int) -> Any:
    done = 0
    try:
        with _opened(path, raw) as container:
            if not container.streams.video:
                raise ValueError("it holds no video")
            stream = container.streams.video[0]
            check_size(stream.width or 1, stream.height or 1, max_pixels)
            # Without `explode`, a decoder would conceal damage, and the scores would be those of its guess.
            stream.codec_context.options = {
                "err_detect": "explode",
                "max_pixels": str(min(max_pixels + 2**22, 2**31 - 1)),
            }
            packets, end = 0, 0
            for packet in container.demux(stream):
                if packet.is_corrupt:
                    raise ValueError("it is truncated")
                packets, end = packets + bool(packet.size), max(end, (packet.pos or 0) + packet.size)
                for frame in packet.decode():
                    yield _unpacked(frame)
                    done += 1
            is_cut = container.format.name == "yuv4mpegpipe" and end < container.size
            if (
                not done
                or is_cut
                or ("mp4" in container.format.name and packets < stream.frames and end >= container.size)
            ):
                raise ValueError("it is truncated" if done else "it holds no whole frame")
    except (ValueError, OSError, pyav().FFmpegError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"{path}{f', after {done} frames' if done else ''}: {cause}") from None


def _unpacked(frame: Any) -> Frame:
    layout = frame.format
    is_rgb, is_deep = layout.is_rgb or layout.has_palette, max(part.bits for part in layout.components) > 8
    is_full = is_rgb or frame.color_range == _FULL_RANGE or layout.name.startswith("yuvj")
    is_full |= layout.name.startswith("gray") and not frame.color_range
    matrix, turns = (
        None if frame.colorspace in _UNTAGGED_MATRICES else int(frame.colorspace),
        round(frame.rotation / 90),
    )
    if is_rgb:
        bits = layout.components[0].bits if is_deep and layout.is_planar else 16 if is_deep else 8
        name = "rgb24" if not is_deep else f"gbrp{bits}le" if layout.is_planar else "rgb48le"
        planes = list(np.moveaxis(frame.to_ndarray(format=name), -1, 0))
    else:
        if not _PLANAR.fullmatch(layout.name):  # the same samples, in planes of their own
            chroma = {(1, 1): "420", (2, 1): "422"}.get(
                (layout.chroma_height(2), layout.chroma_width(2)), "444"
            )
            frame = frame.reformat(
                format=f"yuv{chroma}p{f'{layout.components[0].bits}le' if is_deep else ''}"
            )
        bits, kind = frame.format.components[0].bits, np.dtype("<u2" if is_deep else "u1")
        planes = [
            np.frombuffer(plane, kind).reshape(plane.height, -1)[:, : plane.width]
            for plane in frame.planes[:3]
        ]
    upright = [torch.from_numpy(np.rot90(plane, turns).astype(np.float32, order="C")) for plane in planes]
    return Frame(upright, bits, is_rgb, is_full, matrix)


def assumed_matrix(*frames: Frame) -> tuple[int, str]:
    """For those of a pair that have no tag, and what to tell the user if any needs it."""
    tagged = [frame.matrix for frame in frames if frame.matrix is not None]
    is_large = frames[-1].planes[0].shape[0] > _MOST_SD_LINES
    matrix, name = (_BT709, "BT.709") if is_large else (_BT601, "BT.601")
    if all(frame.matrix is not None or frame.is_rgb or len(frame.planes) == 1 for frame in frames):
        return matrix, ""
    assumed = "that of the other video" if tagged else f"{name}, as usual for its size"
    return (*tagged, matrix)[
        0
    ], f"an untagged video's matrix is taken to be {assumed}, and its range to be limited unless it says so"


def to_rgb(frame: Frame, assumed: int) -> Tensor:
    """On [0, 1], clipped as a player would."""
    black, luma_span, chroma_span = frame.coding()
    if frame.is_rgb or len(frame.planes) == 1:
        return ((torch.stack(frame.planes) - black) / luma_span).clamp(0, 1).expand(3, -1, -1)
    if (matrix := frame.matrix or assumed) not in _MATRICES:
        raise ValueError(f"its colour matrix, number {matrix} of H.273, is not supported")
    (of_red, of_blue), luma = _MATRICES[matrix], (frame.planes[0] - black) / luma_span
    chroma = (torch.stack(frame.planes[1:]) - 2 ** (frame.bits - 1)) / chroma_span
    factors = [float(-(-full // part)) for full, part in zip(luma.shape, chroma.shape[1:], strict=True)]
    cb, cr = F.interpolate(chroma[None], scale_factor=factors, mode="bilinear")[
        0, :, : len(luma), : luma.shape[1]
    ]
    red, blue = luma + 2 * (1 - of_red) * cr, luma + 2 * (1 - of_blue) * cb
    green = (luma - of_red * red - of_blue * blue) / (1 - of_red - of_blue)
    return torch.stack([red, green, blue]).clamp_(0, 1)


def to_luma(frame: Frame, coded_as: Frame, assumed: int) -> Tensor:
    """The Y plane over its largest code, in the range and depth of `coded_as`."""
    black, span, _ = frame.coding()
    if coded_as.is_rgb:  # it has no Y plane, so the two are treated as images are
        coded_as = coded_as._replace(bits=8, is_full_range=False)
    luma = frame.planes[0]
    if frame.is_rgb:
        of_red, of_blue = _MATRICES.get(coded_as.matrix or assumed, _MATRICES[_BT601])
        luma = of_red * luma + (1 - of_red - of_blue) * frame.planes[1] + of_blue * frame.planes[2]
    new_black, new_span, _ = coded_as.coding()
    return ((luma - black) * (new_span / span) + new_black)[None] / (2**coded_as.bits - 1)
