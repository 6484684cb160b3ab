"""The 8-bit formats, by Pillow, and EXIF tags wherever they are."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from .. import colour_spaces
from .stored import Stored, check_size

_FORMATS = ("JPEG", "BMP", "WEBP", "GIF", "PPM")
_ALL = "PNG, JPEG, JPEG 2000, JPEG XL, AVIF, TIFF, BMP, WebP, GIF, PPM, PFM, EXR, Radiance HDR and .npy"


def decode(path: Path, max_pixels: int, formats: tuple[str, ...] = _FORMATS) -> Stored:
    # Pillow's own limit is global, and would overrule a higher one of ours.
    if Image.MAX_IMAGE_PIXELS is not None:
        Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, max_pixels)
    with path.open("rb") as file:
        try:
            image = Image.open(file, formats=formats)
        except (Image.DecompressionBombError, Image.DecompressionBombWarning):
            raise ValueError(
                f"it is far over the limit of {max_pixels:,} pixels; raise it with --max-pixels"
            ) from None
        except Image.UnidentifiedImageError:
            raise ValueError(f"it is damaged, or none of {_ALL}") from None
        check_size(*image.size, max_pixels)
        mode = "RGBA" if image.has_transparency_data else "RGB"
        samples = np.array(image if image.mode == mode else image.convert(mode))
        exif = exif_of({} if image.format == "TIFF" else image.info)  # Pillow turns a TIFF by itself
        return Stored(
            samples,
            orientation=orientation_of(exif),
            colour=image.info.get("icc_profile") or described_by_exif(exif),
            inks=np.array(image) if image.mode == "CMYK" else None,
            has_more_frames=image.format != "MPO" and getattr(image, "is_animated", False),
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
