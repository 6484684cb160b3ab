"""One rule for every image file: upright RGB on [0, 1], over a background, with its samples read as sRGB."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import ImageColor
from torch import Tensor

from ..limits import MAX_PIXELS
from ..losses.mistakes import is_out_of_range
from ..ops import checks
from . import colour_spaces
from .folders import is_video
from .formats import Stored, decode

log = logging.getLogger(__name__)

Range = float | tuple[float, float] | None
Background = str | float | Sequence[float]

_WHITE = {"uint8": 255, "uint16": 65535, "bool": 1, "float16": 1, "float32": 1, "float64": 1}


@dataclass(frozen=True)
class Reading:
    """How stored samples become what one metric expects."""

    data_range: tuple[float, float] | None = None
    own_range: tuple[float, float] | None = None  # the metric's, which may be meant for tensors only
    background: tuple[float, ...] = (1.0, 1.0, 1.0)
    to_srgb: bool = False
    is_light: bool = False  # in cd/m², not on [0, 1]
    nits: float | None = None
    is_stored_luma: bool = False  # of video
    is_luma: bool = False  # the metric compares luma, which a grey file holds already
    has_white: bool = True  # false for the metrics that are made for linear light

    @classmethod
    def of(
        cls, data_range: Range, background: Background, to_srgb: bool, nits: float | None = None
    ) -> "Reading":
        return cls(
            data_range=both_ends(data_range),
            background=_colour(background),
            to_srgb=checks.flag("to_srgb", to_srgb),
            nits=None if nits is None else checks.number("nits", nits, above=0),
        )


class Picture(NamedTuple):
    """One frame as `(C, H, W)` under each reading. Grey has one channel."""

    images: dict[Reading, Tensor]
    space: colour_spaces.Description | None = None  # as the file describes it
    is_float: bool = False
    is_deep: bool = False  # it has over 8 bits, which data often does not fill
    frames: int = 1
    extra_bands: int = 0

    def without_extra_bands(self) -> "Picture":
        images = {reading: image[: len(image) - self.extra_bands] for reading, image in self.images.items()}
        return self._replace(images=images, extra_bands=0)


def both_ends(data_range: Any) -> tuple[float, float] | None:
    if data_range is None:
        return None
    given = checks.one_or_each("data_range", data_range, 2)
    low, high = given if isinstance(given, tuple) else (0.0, given)
    if low >= high:
        raise ValueError(
            f"data_range must be above 0, or (low, high) with low below high; got {data_range!r}"
        )
    return low, high


def _colour(background: Any) -> tuple[float, ...]:
    try:
        if isinstance(background, str):
            try:
                background = [float(part) for part in background.split(",")]
                background = background[0] if len(background) == 1 else background
            except ValueError:
                background = [value / 255 for value in ImageColor.getrgb(background)[:3]]
        values = np.broadcast_to(checks.one_or_each("background", background, 3, at_least=0), 3)
        if values.max() <= 1:
            return tuple(values.tolist())
    except ValueError:
        pass
    raise ValueError(
        f"background must be a name such as black, #rrggbb, or 1 or 3 numbers on [0, 1]; got {background!r}"
    )


def read_image(
    path: str | os.PathLike[str],
    *,
    max_pixels: int = MAX_PIXELS,
    data_range: Range = None,
    background: Background = "white",
    to_srgb: bool = False,
) -> Tensor:
    """Read a file as the commands do: float32 `(3, H, W)`, where black is 0 and white is 1.

    Grey becomes R = G = B, and an array of other bands keeps their number. The file's orientation is applied.
    Nothing is clipped. Transparency, a colour space other than sRGB, values far out of range, and frames or
    bands that are left out are logged as warnings.

    Args:
        path: The file.
        max_pixels: Larger images are refused before they are decoded.
        data_range: The stored value of white, or `(black, white)`. By default that of the file's depth.
        background: What shows through transparent pixels: a name, `"#rrggbb"`, or numbers on [0, 1].
        to_srgb: Convert from the colour space that the file describes.

    Raises:
        ValueError: The file cannot be read, or has over `max_pixels` pixels. It names file and cause.

    Examples:
        >>> image = read_image("photograph.png")  # doctest: +SKIP
    """
    reading = Reading.of(data_range, background, to_srgb)
    picture = read_as(path, [reading], max_pixels)
    image = picture.without_extra_bands().images[reading]
    if picture.is_float and not image.isfinite().all():
        raise ValueError(f"{os.fspath(path)}: it holds NaN or infinite values")
    if (picture.is_float or reading.data_range) and is_out_of_range(image):
        log.warning(
            "%s: its values span %.5g to %.5g, where white is 1; see data_range", path, *image.aminmax()
        )
    if picture.frames > 1:
        log.warning("%s: only the first of its frames is read", path)
    if picture.extra_bands:
        log.warning("%s: its bands beyond colour and alpha are left out", path)
    return image.repeat(3, 1, 1) if len(image) == 1 else image


def read_as(
    path: str | os.PathLike[str], readings: Iterable[Reading], max_pixels: int, is_quiet: bool = False
) -> Picture:
    return next(pictures_in(path, readings, max_pixels, is_quiet))


def pictures_in(
    path: str | os.PathLike[str], readings: Iterable[Reading], max_pixels: int, is_quiet: bool = False
) -> Iterator[Picture]:
    """Decode each frame once, for several metrics."""
    said: set[str] = set()
    try:
        for stored in decode(Path(path), max_pixels):
            notes = ["its other layers are left out"] * stored.has_other_layers
            images = {each: _upright(_planes(stored, each, notes), stored.orientation) for each in readings}
            for note in () if is_quiet else sorted(set(notes) - said):
                log.warning("%s: %s", path, note)
            said.update(notes)
            kind = stored.samples.dtype
            yield Picture(
                images, stored.colour, kind.kind == "f", kind.itemsize > 1, stored.frames, stored.extra_bands
            )
    except Exception as error:  # decoders raise errors of many kinds for damaged files
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        if is_video(os.fspath(path)) and os.path.isfile(path):
            cause = "it is a video, but an image is needed here; score videos in a run of their own"
        raise ValueError(f"{os.fspath(path)}: {cause or type(error).__name__}") from error


def _planes(stored: Stored, reading: Reading, notes: list[str]) -> Tensor:
    white = stored.white or _WHITE.get(stored.samples.dtype.name)
    low, high = _range(stored, reading, white)
    planes = np.moveaxis(stored.samples, -1, 0).astype(np.float32, order="C")
    planes, alpha = (planes[:-1], planes[-1]) if stored.has_alpha else (planes, None)
    if low:
        planes -= low
    planes /= high - low
    planes, extra = np.split(planes, [len(planes) - stored.extra_bands])
    stays_premultiplied = stored.is_premultiplied and (reading.is_light or not reading.to_srgb)
    if alpha is not None:  # it may fill the file's depth, or only the given range
        fills_range = white is None or (white > 1 and alpha.max() <= high) or alpha.max() > 1.25 * white
        alpha /= high if fills_range else white
        if stored.is_premultiplied and not stays_premultiplied:
            planes = np.divide(planes, alpha, out=np.zeros_like(planes), where=alpha > 0)
    planes = _in_srgb(planes, stored, reading, notes)
    if alpha is not None and (alpha != 1).any():
        notes.append("its transparent pixels are laid over the background, by default white")
        is_grey = len(set(reading.background)) == 1
        behind = np.array(reading.background[: 1 if is_grey else 3], np.float32)[:, None, None]
        planes = (planes if stays_premultiplied else planes * alpha) + behind * (1 - alpha)
    planes = np.concatenate([planes, extra]) if stored.extra_bands else planes
    return torch.from_numpy(
        planes * np.float32(reading.nits) if reading.is_light and reading.nits else planes
    )


def _range(stored: Stored, reading: Reading, white: int | None) -> tuple[float, float]:
    has_depth = white is not None and stored.samples.dtype.kind != "f"
    for stated in filter(None, (reading.own_range, reading.data_range)):
        # One such as (-1, 1), or one beyond this file's depth, is about the other file or about tensors.
        if not has_depth or 1 < stated[1] <= (white or 0):
            return stated
    if white is None:
        raise ValueError(
            f"its samples are {stored.samples.dtype.name}, which has no natural range; "
            "give one with --data-range, or use uint8, uint16 or floats on [0, 1]"
        )
    return 0, white


def _in_srgb(planes: np.ndarray, stored: Stored, reading: Reading, notes: list[str]) -> np.ndarray:
    space, convert = stored.colour, colour_spaces.to_srgb
    if not reading.has_white and isinstance(space, colour_spaces.Space) and space.curve == 1:
        # Light is not to be encoded, so only its primaries can be wrong.
        space, convert = space._replace(curve="srgb"), colour_spaces.to_srgb_primaries  # type: ignore[assignment]
    if space is None or colour_spaces.is_srgb(space):
        return planes
    if not reading.to_srgb:
        notes.append(
            "its colour profile or tags describe another space than sRGB, and are not applied; see --to-srgb"
        )
        return planes
    samples = np.moveaxis(planes, 0, -1)
    if stored.inks is not None and space[16:20] == b"CMYK":
        samples = stored.inks / np.float32(stored.white or _WHITE[stored.inks.dtype.name])
    return np.moveaxis(convert(samples, space), -1, 0).astype(np.float32, order="C")


def _upright(image: Tensor, orientation: int) -> Tensor:
    if orientation in (5, 6, 7, 8):
        image = image.transpose(-2, -1)
    flipped = {2: [-1], 3: [-2, -1], 4: [-2], 6: [-1], 7: [-2, -1], 8: [-2]}.get(orientation)
    return (image.flip(flipped) if flipped else image).contiguous()
