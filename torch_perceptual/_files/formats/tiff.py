"""TIFF at every depth, by tifffile."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import ExifTags
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .. import colour_spaces
from . import pillow
from .stored import Stored, check_size

_COLOURS = {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}


def decode(path: Path, max_pixels: int) -> Stored:
    with tifffile.TiffFile(path) as tiff:
        page, has_more_frames = _main_page(tiff)
        check_size(page.imagewidth, page.imagelength, max_pixels)
        check_size(max(page.tilewidth, 1), max(page.tilelength, 1), max(max_pixels, 2**22))
        if _needs_libtiff(page):
            return pillow.decode(path, max_pixels, ("TIFF",))
        kind = PHOTOMETRIC(page.photometric).name
        colours, alpha = _bands(page, kind)
        if any(
            start + size > tiff.filehandle.size
            for start, size in zip(page.dataoffsets, page.databytecounts, strict=False)
        ):
            raise ValueError("the file is truncated")
        samples = page.asarray()
        samples = np.moveaxis(samples, 0, -1) if page.axes == "SYX" else np.atleast_3d(samples)
        white = 2 ** int(np.max(page.bitspersample)) - 1 if samples.dtype.kind in "ub" else None
        stored = Stored(
            samples,
            # tifffile widens packed samples such as 5-6-5 to their type.
            white=white if isinstance(page.bitspersample, int) and page.bitspersample <= 16 else None,
            orientation=pillow.orientation_of({ExifTags.Base.Orientation: page.tags.valueof("Orientation")}),
            colour=page.tags.valueof("InterColorProfile") or _colorimetry(page),
            has_more_frames=has_more_frames,
            has_more_bands=page.samplesperpixel > colours + len(alpha),
            is_premultiplied=EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
        )
        _convert_to_rgb(stored, samples[..., :colours], samples[..., alpha], kind, page)
        return stored


def _main_page(tiff: tifffile.TiffFile) -> tuple[Any, bool]:
    """Return the first page that is no thumbnail or mask, and whether there is another."""
    if not len(tiff.pages):
        raise ValueError("the file is truncated or holds no image")
    full = (page for page in (p.aspage() for p in tiff.pages) if not (page.is_reduced or page.is_mask))
    first = tiff.pages.first
    page: Any = next(full, None)
    if page is None and first.pages:  # the full image hangs under its thumbnail
        page = next((child for child in first.pages if not child.aspage().is_reduced), None)
    return page or first, next(full, None) is not None


def _needs_libtiff(page: Any) -> bool:
    """Rare 8-bit kinds that tifffile leaves undecoded or unconverted."""
    is_raw_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG
    is_foreign = page.compression == COMPRESSION.OJPEG or page.compression not in tifffile.TIFF.DECOMPRESSORS
    is_narrow = np.max(page.bitspersample) <= 8 and page.sampleformat == 1
    return bool(is_narrow and (is_raw_ycbcr or is_foreign or page.photometric == PHOTOMETRIC.CIELAB))


def _bands(page: Any, kind: str) -> tuple[int, list[int]]:
    """Return the number of colour bands, and the place of alpha, if any."""
    count, extras = page.samplesperpixel, page.extrasamples
    colours = _COLOURS.get(kind, 0) if kind != "YCBCR" or page.compression == COMPRESSION.JPEG else 0
    alpha = [count - len(extras) + i for i, extra in enumerate(extras) if extra != EXTRASAMPLE.UNSPECIFIED][
        :1
    ]
    if not extras and count == colours + 1:  # old writers leave alpha unmarked
        alpha = [colours]
    if kind == "MINISBLACK" and count - len(alpha) > 2:  # as array libraries write RGB
        colours = 3 if count - len(alpha) == 3 and alpha in ([], [3]) else 0
    if not 0 < colours <= count <= 8 or page.axes not in ("YX", "YXS", "SYX"):
        raise ValueError(
            f"a TIFF must be grey, RGB, CMYK or have a palette; got {kind} of shape {page.shape}"
        )
    return colours, alpha


def _convert_to_rgb(stored: Stored, colours: np.ndarray, alpha: np.ndarray, kind: str, page: Any) -> None:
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
        colours, alpha = (
            table[colours[..., 0].astype(int)],
            (alpha * (stored.white / white)).astype(table.dtype),
        )
    stored.samples = np.concatenate([colours, alpha], -1) if alpha.size else colours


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
