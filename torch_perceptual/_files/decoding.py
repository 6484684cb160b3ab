"""From an image file to its stored samples. Pillow reads what fits in 8 bits; it would cut the rest."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image, ImageFile

_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "WEBP", "TIFF", "GIF", "PPM")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@dataclass
class Stored:
    """Samples `(H, W, C)` as grey or RGB, then perhaps alpha, and what the file says about them."""

    samples: np.ndarray
    orientation: int = 1
    profile: bytes | None = None
    gamma: float | None = None
    has_more_frames: bool = False
    is_premultiplied: bool = False


def decode(path: Path, max_pixels: int) -> Stored:
    with path.open("rb") as file:
        head = file.read(32)
    if not head:
        raise ValueError("the file is empty")
    if head.startswith(b"\x93NUMPY"):
        return _decode_array(path, max_pixels)
    if head.startswith(_TIFF_SIGNATURES):
        with tifffile.TiffFile(path) as tiff:
            if not len(tiff.pages):
                raise ValueError("the file is truncated or holds no image")
            if np.max(tiff.pages.first.bitspersample) > 8:
                return _decode_deep_tiff(tiff, max_pixels)
    return _decode_with_pillow(path, head, max_pixels)


def _check_size(width: int, height: int, max_pixels: int) -> None:
    if width * height > max_pixels:
        raise ValueError(
            f"{width}×{height} is over the limit of {max_pixels:,} pixels; raise it with --max-pixels"
        )


def _decode_with_pillow(path: Path, head: bytes, max_pixels: int) -> Stored:
    # Pillow's own limit is global, and would overrule a higher one of ours.
    if Image.MAX_IMAGE_PIXELS is not None:
        Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, max_pixels)
    try:
        opened = Image.open(path, formats=_PILLOW_FORMATS)
    except Image.DecompressionBombError:
        raise ValueError(
            f"it is far over the limit of {max_pixels:,} pixels; raise it with --max-pixels"
        ) from None
    except Image.UnidentifiedImageError:
        raise ValueError(f"it is damaged, or none of {', '.join(_PILLOW_FORMATS)} and .npy") from None
    with opened as image:
        _check_size(*image.size, max_pixels)
        if image.format == "PPM" and (image.mode in ("I", "F") or _is_deep_ppm(image)):
            raise ValueError("a PPM of over 8 bits cannot be read whole; convert it to PNG or TIFF")
        read_exif = image.getexif
        if image.format == "PNG" and head[24] == 16:
            samples = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        elif (plain := _decode_plain_png(path, image)) is not None:
            samples, read_exif = plain, Image.Exif  # Pillow would decode it again to look for tags
        else:
            mode = "RGBA" if image.has_transparency_data else "RGB"
            samples = np.array(image if image.mode == mode else image.convert(mode))
        return Stored(
            samples,
            orientation=read_exif().get(ExifTags.Base.Orientation, 1),  # gone if Pillow has applied it
            profile=image.info.get("icc_profile"),
            gamma=None if "srgb" in image.info else image.info.get("gamma"),
            has_more_frames=image.format != "MPO" and getattr(image, "is_animated", False),
        )


def _decode_plain_png(path: Path, image: Image.Image) -> np.ndarray | None:
    """The commonest file, opaque RGB with no orientation, in two thirds of Pillow's time."""
    if image.format != "PNG" or image.mode != "RGB" or image.has_transparency_data:
        return None
    content = path.read_bytes()
    with suppress(RuntimeError):  # Pillow names the cause better
        if not any(tag in content for tag in (b"eXIf", b"exif\0", b"adobe.xmp")):
            return imagecodecs.spng_decode(content)
    return None


def _is_deep_ppm(image: ImageFile.ImageFile) -> bool:
    arguments = image.tile[0][3]
    return isinstance(arguments, tuple) and arguments[-1] > 255


def _decode_deep_tiff(tiff: tifffile.TiffFile, max_pixels: int) -> Stored:
    page = tiff.pages.first
    _check_size(page.imagewidth, page.imagelength, max_pixels)
    kind = tifffile.PHOTOMETRIC(page.photometric).name
    colours = {"MINISBLACK": 1, "MINISWHITE": 1, "RGB": 3}.get(kind)
    if colours is None or page.axes not in ("YX", "YXS", "SYX") or page.samplesperpixel > max(colours + 1, 3):
        raise ValueError(f"a TIFF of over 8 bits must be grey or RGB; got {kind} of shape {page.shape}")
    samples = page.asarray()
    samples = np.moveaxis(samples, 0, -1) if page.axes == "SYX" else np.atleast_3d(samples)
    if samples.dtype.kind == "u" and page.bitspersample < 16:
        samples = samples.astype(np.float32) / (2**page.bitspersample - 1)
    if kind == "MINISWHITE":
        samples[..., 0] = (65535 if samples.dtype.kind == "u" else 1) - samples[..., 0]
    return Stored(
        samples,
        orientation=page.tags.valueof("Orientation", 1),
        profile=page.tags.valueof("InterColorProfile"),
        has_more_frames=len(tiff.pages) > 1,
        is_premultiplied=tifffile.EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
    )


def _decode_array(path: Path, max_pixels: int) -> Stored:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim == 2:
        array = array[..., None]
    elif array.ndim == 3 and array.shape[-1] not in (1, 3, 4):
        array = np.moveaxis(array, 0, -1) if len(array) in (1, 3, 4) else array
    if array.ndim != 3 or array.shape[-1] not in (1, 3, 4) or array.size == 0:
        raise ValueError(f"an array must be H×W, H×W×C or C×H×W with 1, 3 or 4 channels; got {array.shape}")
    _check_size(array.shape[1], array.shape[0], max_pixels)
    return Stored(np.array(array, dtype=array.dtype.newbyteorder("=")))
