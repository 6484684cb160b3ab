"""One video, a frame at a time, by PyAV."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..ops import checks
from .formats.stored import check_size
from .frames import MATRIX_NAMES, Frame, Tags, unpacked

Say = Callable[[str], None]

# Decoders that find these go on with a guess, and only log it.
_CONCEALED = re.compile(
    r"CRC mismatch|mismatching checksum|concealing|bytestream end mismatching", re.IGNORECASE
)
_ENDS_EARLY = re.compile(r"ended prematurely|truncating packet", re.IGNORECASE)
_UNAPPLIED = re.compile(
    r"stereo ?3d: (?!2D)|spherical|DOVI configuration|ICC Profile|alpha_mode +: 1", re.IGNORECASE
)
_logging = threading.Lock()


@dataclass(frozen=True)
class Hints:
    """What the user knows of two videos, and they do not say. `None` is the default of all but the format."""

    size: str | None = None
    pixel_format: str = "yuv420p"
    matrix: str | None = None
    video_range: str | None = None
    frame_offset: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None and not re.fullmatch(r"[1-9]\d*x[1-9]\d*", str(self.size)):
            raise ValueError(f"size must be WIDTHxHEIGHT, such as 1920x1080; got {self.size!r}")
        checks.choice("matrix", self.matrix, (None, *MATRIX_NAMES))
        checks.choice("the range", self.video_range, (None, "limited", "full"))


def pyav() -> Any:
    try:
        import av
    except ImportError as error:
        raise ValueError("reading video needs PyAV: pip install av") from error
    return av


def frame_count(path: str, hints: Hints) -> int | None:
    """Return the number of frames, as far as it can be told without decoding."""
    try:
        with _opened(path, hints) as container:
            stream = _chosen_stream(container, lambda _: None)
            seconds = (
                stream.duration * stream.time_base if stream.duration else (container.duration or 0) / 1e6
            )
            return round(seconds * (stream.average_rate or stream.guessed_rate or 0)) or stream.frames or None
    except (ValueError, OSError, pyav().FFmpegError):
        return None  # reading it will name the cause


def _opened(path: str, hints: Hints) -> Any:
    # Only ever a local file, whatever its name looks like or its content points to.
    name, options = f"file:{path}", {"protocol_whitelist": "file"}
    if Path(path).suffix.lower() != ".yuv":
        return pyav().open(name, options=options, metadata_errors="ignore")
    if hints.size is None:
        raise ValueError("raw video needs --size, such as 1920x1080, and --pixel-format unless it is yuv420p")
    pyav().VideoFormat(hints.pixel_format)  # names an unknown one
    options |= {"video_size": hints.size, "pixel_format": hints.pixel_format}
    return pyav().open(name, format="rawvideo", options=options)


def _chosen_stream(container: Any, say: Say) -> Any:
    """Choose as the `ffmpeg` command does: never a cover picture, then the default, then the largest."""
    kinds = pyav().stream.Disposition
    streams = [stream for stream in container.streams.video if not stream.disposition & kinds.attached_pic]
    if not streams:
        raise ValueError("it holds no video")
    stream = max(
        streams,
        key=lambda s: (
            (s.width * s.height if s.codec_context else 0) + 5e6 * bool(s.disposition & kinds.default)
        ),
    )
    if stream.codec_context is None:
        raise ValueError("this build of FFmpeg has no decoder for its video")
    if len(container.streams.video) > 1:
        say(
            f"of its {len(container.streams.video)} video streams, stream {stream.index} "
            f"({stream.name}, {stream.width}×{stream.height}) is scored"
        )
    return stream


@contextmanager
def _listening(level: int) -> Iterator[list[tuple[int, str, str]]]:
    """Capture FFmpeg's log, which is the only place where PyAV reports some problems."""
    log = pyav().logging
    with _logging, log.Capture(local=False) as lines:
        before, skips = log.get_level(), log.get_skip_repeated()
        log.set_level(level)
        log.set_libav_level(level)
        log.set_skip_repeated(False)
        try:
            yield lines
        finally:
            log.set_level(before)
            log.set_libav_level(log.INFO)
            log.set_skip_repeated(skips)


def _tags(container: Any, stream: Any, hints: Hints, say: Say) -> Tags:
    with _listening(pyav().logging.VERBOSE):
        text = re.split(
            r"\n +Stream #0:", container.dumps_format().partition(f" Stream #0:{stream.index}")[2]
        )[0]
    if found := _UNAPPLIED.search(text):
        say(f"what it says about {found[0].partition(':')[0].strip()} is not applied")
    siting = re.search(r"[( ](left|center|topleft|top|bottomleft|bottom)\), \d+x\d+", text)
    crop = re.search(r"Frame cropping: (\d+)/(\d+)/(\d+)/(\d+)", text, re.IGNORECASE)
    has_times = (
        container.format.name != "rawvideo"
        and not container.format.flags & pyav().format.Flags.no_timestamps.value
    )
    if siting and siting[1] == "center" and container.format.name == "yuv4mpegpipe":
        siting = None  # as writers put it when they do not know
    return Tags(
        siting=siting[1] if siting else None,
        crop=tuple(map(int, crop.groups())) if crop else (0, 0, 0, 0),
        rate=float(stream.average_rate or stream.guessed_rate or 0) * has_times,
        aspect=float(stream.sample_aspect_ratio or 1),
        matrix=MATRIX_NAMES.get(hints.matrix or ""),
        video_range=hints.video_range,
    )


def frames_of(path: str, hints: Hints, max_pixels: int, say_of_pair: Say) -> Any:
    def say(note: str) -> None:
        say_of_pair(f"{path}: {note}")

    done, heard = 0, list[tuple[int, str, str]]()
    try:
        with _listening(pyav().logging.WARNING) as heard:  # opening reads ahead, in a short file to its end
            opened = _opened(path, hints)
        with opened as container:
            stream = _chosen_stream(container, say)
            check_size((stream.width or 1, stream.height or 1), max_pixels)
            tags, end = _tags(container, stream, hints, say), 0
            stream.codec_context.options = {
                # Without `explode`, a decoder conceals damage. With it, TIFF's refuses unknown tags.
                "err_detect": "crccheck" if stream.name == "tiff" else "crccheck+explode",
                "max_pixels": str(min(max_pixels + 2**22, 2**31 - 1)),
            }
            for packet in _packets(container, stream, heard):
                if packet.is_corrupt:
                    raise ValueError("it is truncated or damaged")
                end = max(end, (packet.pos or 0) + packet.size)
                for decoded in _decoded(packet):
                    frame = unpacked(decoded, tags)
                    if container.format.name == "rawvideo":
                        _check_depth(frame)
                    yield frame
                    done += 1
            if container.format.name == "yuv4mpegpipe":
                is_cut = end < container.size
            elif container.format.name == "mpegts":
                is_cut = all(container.size % packet_size for packet_size in (188, 192, 204))
            elif "matroska" in container.format.name:
                is_cut = any(_ENDS_EARLY.search(line[2]) for line in heard)
            else:
                is_cut = "mp4" in container.format.name and any(
                    e.pos + e.size > container.size for e in stream.index_entries
                )
            if is_cut or not done:
                raise ValueError("it is truncated" if done else "it holds no whole frame")
    except (ValueError, OSError, pyav().FFmpegError) as error:
        cause = getattr(error, "strerror", None) or error
        if size := re.search(r"Picture size (\d+)x(\d+) is invalid", "".join(line[2] for line in heard)):
            cause = f"it declares a size of {size[1]}×{size[2]}, which is beyond what FFmpeg reads"
        raise ValueError(f"{path}{f', after {done} frames' if done else ''}: {cause}") from None


def _packets(container: Any, stream: Any, heard: list[tuple[int, str, str]]) -> Iterator[Any]:
    """Yield the packets, and add what the demuxer logs on the way to `heard`."""
    packets = container.demux(stream)
    while True:
        with _listening(pyav().logging.WARNING) as lines:
            packet = next(packets, None)
        heard += lines
        if packet is None:
            return
        yield packet


def _decoded(packet: Any) -> Iterator[Any]:
    with _listening(pyav().logging.INFO) as lines:
        frames = packet.decode()
    if found := _CONCEALED.search("".join(line[2] for line in lines)):
        raise ValueError(f"it is damaged ({found[0]})")
    for frame in frames:
        if frame.is_corrupt:
            raise ValueError("it is damaged, and the decoder had to guess")
        yield frame


def _check_depth(frame: Frame) -> None:
    """Raw video says nothing of itself, but samples of the wrong depth show."""
    first, advice = frame.planes[0].numpy().ravel(), "see --pixel-format"
    largest = max(float(plane.max()) for plane in frame.planes) if frame.bits > 8 else 0
    if frame.bits == 8 and len(first) > 64 and first[1::2].max() < 16 <= np.median(first[::2]):
        depth = 10 if first[1::2].max() < 4 else 12
        raise ValueError(
            f"every other byte is small, so it likely has {depth} bits, as in yuv420p{depth}le; {advice}"
        )
    if 8 < frame.bits <= 16 and largest >= 2**frame.bits:
        likely = "12 bits" if largest < 2**12 else "8 bits, as in yuv420p, or 16, or the other byte order"
        raise ValueError(f"its samples exceed {frame.bits} bits, so it likely has {likely}; {advice}")
    if (
        10 < frame.bits <= 16
        and len(frame.planes) == 3
        and not frame.is_rgb
        and 0 < largest < 2 ** (frame.bits - 2)
    ):
        raise ValueError(
            f"its samples reach only {largest:.0f}, so it likely has "
            f"{10 if largest < 2**10 else 12} bits; {advice}"
        )
