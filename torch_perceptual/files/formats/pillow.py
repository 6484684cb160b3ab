"""The 8-bit formats, by Pillow, and EXIF tags wherever they are."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image

from .. import colour_spaces
from .stored import Stored, check_size


def decode(kind: str, path: Path, max_pixels: int) -> Iterator[Stored]:
    with path.open("rb") as file:
        yield from frames_of(opened(kind, file), max_pixels)


def has_frames(kind: str, path: Path) -> bool:
    with path.open("rb") as file:
        return kind not in ("JPEG", "BMP") and getattr(opened(kind, file), "is_animated", False)


def opened(kind: str, file: IO[bytes]) -> Any:
    """Open it by the format's own class. `Image.open` would apply the whole process's limit on pixels."""
    Image.init()
    try:
        return Image.OPEN[kind][0](file, "")
    except SyntaxError as error:
        raise ValueError(f"it is damaged ({error})") from None


def frame_count(image: Any) -> int:
    """The further pictures in a camera's JPEG are previews and depth maps."""
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def frames_of(image: Any, max_pixels: int) -> Iterator[Stored]:
    check_size(image.size, max_pixels)
    count = frame_count(image)
    for index in range(count):
        image.seek(index)
        check_size(image.size, max_pixels)
        mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
        samples = np.array(image if image.mode == mode else image.convert(mode))
        exif = exif_of({} if image.format == "TIFF" else image.info)  # Pillow turns a TIFF by itself
        yield Stored.of_colours(
            samples,
            orientation=orientation_of(exif),
            colour=image.info.get("icc_profile") or described_by_exif(exif),
            inks=np.array(image) if image.mode == "CMYK" else None,
            frames=count,
        )


def exif_of(info: dict[Any, Any]) -> dict[int, Any]:
    """Return the tags that matter here, from Pillow's `info`. Damaged ones count as absent."""
    holder, tags = Image.Image(), dict[int, Any]()
    holder.info = info
    with suppress(Exception):  # the parser raises errors of many kinds
        exif = holder.getexif()
        tags[ExifTags.Base.Orientation] = exif.get(ExifTags.Base.Orientation)
        tags[ExifTags.Base.ColorSpace] = exif.get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.ColorSpace)
        tags[ExifTags.IFD.Interop] = exif.get_ifd(ExifTags.IFD.Interop).get(ExifTags.Interop.InteropIndex)
    return tags


def orientation_of(exif: dict[int, Any]) -> int:
    found = exif.get(ExifTags.Base.Orientation)
    return found if isinstance(found, int) else 1


def described_by_exif(exif: dict[int, Any]) -> colour_spaces.Space | None:
    """Cameras mark Adobe RGB in two ways, and embed no profile."""
    is_adobe = exif.get(ExifTags.Base.ColorSpace) == 2 or exif.get(ExifTags.IFD.Interop) == "R03"
    return colour_spaces.ADOBE_RGB if is_adobe else None
