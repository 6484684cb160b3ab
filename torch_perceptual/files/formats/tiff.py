"""TIFF at every depth, and its stacks, by tifffile."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags

from ...limits import MAX_CHANNELS
from .. import colour_spaces
from . import pillow
from .stored import Stored, check_size

_COLOURS = {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}
_PREMULTIPLIED = 1  # a value of the tag ExtraSamples, where 0 is no alpha


def decode(path: Path, max_pixels: int) -> Iterator[Stored]:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        pages = _main_pages(tiff)
        for page in pages:
            check_size((page.imagewidth, page.imagelength), max_pixels)
            check_size((max(page.tilewidth, 1), max(page.tilelength, 1)), max(max_pixels, 2**22))
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
            if max(ends, default=0) > tiff.filehandle.size:
                raise ValueError("the file is truncated")
        if _needs_libtiff(pages[0], tifffile.TIFF.DECOMPRESSORS):
            yield from pillow.decode("TIFF", path, max_pixels)
        elif _has_one_directory_for_all(tiff):
            stack = tifffile.memmap(path, mode="r").reshape(-1, *pages[0].shape)
            yield from (_stored(pages[0], frame.astype(pages[0].dtype), len(stack)) for frame in stack)
        else:
            yield from (_stored(page, None, len(pages)) for page in pages)


def has_frames(path: Path) -> bool:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        return len(_main_pages(tiff)) > 1 or _has_one_directory_for_all(tiff)


def _main_pages(tiff: Any) -> list[Any]:
    """Return the pages that are no thumbnails or masks."""
    if not len(tiff.pages):
        raise ValueError("the file is truncated or holds no image")
    full = [page for page in (p.aspage() for p in tiff.pages) if not (page.is_reduced or page.is_mask)]
    below_thumbnail = (child.aspage() for child in tiff.pages.first.pages or ())
    return full or [page for page in below_thumbnail if not page.is_reduced][:1] or [tiff.pages.first]


def _has_one_directory_for_all(tiff: Any) -> bool:
    """ImageJ saves large stacks so."""
    is_described = len(tiff.pages) == 1 and (tiff.is_imagej or tiff.is_shaped or tiff.is_stk)
    return is_described and tiff.series[0].size > tiff.pages.first.size and not tiff.pages.first.is_reduced


def _name(code: Any) -> str:
    return getattr(code, "name", str(code))


def _needs_libtiff(page: Any, decompressors: Any) -> bool:
    """Rare 8-bit kinds that tifffile leaves undecoded or unconverted."""
    kind, compression = _name(page.photometric), _name(page.compression)
    is_foreign = compression == "OJPEG" or page.compression not in decompressors
    is_narrow = np.max(page.bitspersample) <= 8 and page.sampleformat == 1
    return bool(is_narrow and (is_foreign or kind == "CIELAB" or (kind == "YCBCR" and compression != "JPEG")))


def _stored(page: Any, samples: np.ndarray | None, frames: int) -> Stored:
    kind = _name(page.photometric)
    colours, alpha = _bands(page, kind)
    samples = page.asarray() if samples is None else samples
    samples = np.moveaxis(samples, 0, -1) if page.axes == "SYX" else np.atleast_3d(samples)
    others = [band for band in range(colours, page.samplesperpixel) if band not in alpha]
    # tifffile widens packed samples such as 5-6-5 to their type.
    has_white = (
        samples.dtype.kind in "ub" and isinstance(page.bitspersample, int) and page.bitspersample <= 16
    )
    stored = Stored(
        samples,
        has_alpha=bool(alpha),
        white=2**page.bitspersample - 1 if has_white else None,
        orientation=pillow.orientation_of({ExifTags.Base.Orientation: page.tags.valueof("Orientation")}),
        colour=page.tags.valueof("InterColorProfile") or _colorimetry(page),
        frames=frames,
        extra_bands=len(others),
        is_premultiplied=_PREMULTIPLIED in page.extrasamples,
    )
    _convert_to_rgb(stored, samples[..., :colours], samples[..., others + alpha], kind, page)
    return stored


def _bands(page: Any, kind: str) -> tuple[int, list[int]]:
    """Return the number of colour bands, and the place of alpha, if any."""
    count, extras = page.samplesperpixel, page.extrasamples
    colours = _COLOURS.get(kind, 0) if kind != "YCBCR" or _name(page.compression) == "JPEG" else 0
    alpha = [count - len(extras) + place for place, extra in enumerate(extras) if extra][:1]
    if not extras and count == colours + 1:  # old writers leave alpha unmarked
        alpha = [colours]
    if kind == "MINISBLACK" and alpha in ([], [count - 1]):  # as array libraries write RGB and other bands
        colours = count - len(alpha)
    if not 0 < colours <= count <= MAX_CHANNELS or page.axes not in ("YX", "YXS", "SYX"):
        raise ValueError(
            f"a TIFF must be grey, RGB, CMYK or have a palette; got {kind} of shape {page.shape}"
        )
    return colours, alpha


def _convert_to_rgb(stored: Stored, colours: np.ndarray, others: np.ndarray, kind: str, page: Any) -> None:
    white = stored.white or 1
    if kind in ("MINISWHITE", "SEPARATED") and colours.dtype.kind == "i":
        raise ValueError(f"its samples are {colours.dtype}, which has no white to invert them by")
    if kind == "MINISWHITE":
        colours = ~colours if colours.dtype == bool else white - colours
    elif kind == "SEPARATED":
        stored.inks, left = colours, white - colours.astype(np.float32)
        rgb = left[..., :3] * left[..., 3:] / white
        colours = (rgb.round() if stored.white else rgb).astype(colours.dtype)
    elif kind == "PALETTE":
        table = page.colormap.T
        # Most writers widen 8-bit colours by 256, some by 257, and some not at all.
        is_narrow = not (table % 256).any() or not (table % 257).any()
        table = (table // 256 if is_narrow else table).astype(
            np.uint8 if is_narrow or table.max() < 256 else np.uint16
        )
        stored.white = np.iinfo(table.dtype).max
        colours, others = (
            table[colours[..., 0].astype(int)],
            (others * (stored.white / white)).astype(table.dtype),
        )
    stored.samples = np.concatenate([colours, others], -1) if others.size else colours


def _colorimetry(page: Any) -> colour_spaces.Space | None:
    exif = page.tags.valueof("ExifTag") or {}
    interop = exif.get("InteroperabilityTag")
    index = interop.get("InteroperabilityIndex") if isinstance(interop, dict) else None
    if adobe := pillow.described_by_exif(
        {ExifTags.Base.ColorSpace: exif.get("ColorSpace"), ExifTags.IFD.Interop: index}
    ):
        return adobe
    primaries = page.tags.valueof("PrimaryChromaticities", ())
    white = page.tags.valueof("WhitePoint", (3127, 10000, 3290, 10000))
    fractions = (*primaries, *white)
    if len(fractions) != 16 or not all(fractions[1::2]):
        return None
    return colour_spaces.Space(
        tuple(a / b for a, b in zip(fractions[::2], fractions[1::2], strict=True)), "srgb"
    )
