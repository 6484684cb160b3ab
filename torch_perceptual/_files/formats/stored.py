"""What every reader returns, and what they share."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..colour_spaces import Description


@dataclass
class Stored:
    """Samples `(H, W, C)` as grey or RGB, then perhaps alpha, and what the file says about them."""

    samples: np.ndarray
    white: int | None = None  # of integers that do not fill their type
    orientation: int = 1  # as in EXIF
    colour: Description | None = None
    inks: np.ndarray | None = None  # CMYK, which is what a printer's profile describes
    has_more_frames: bool = False
    has_more_bands: bool = False
    is_premultiplied: bool = False


def check_size(width: int, height: int, max_pixels: int) -> None:
    if width * height > max_pixels:
        raise ValueError(
            f"{width}×{height} is over the limit of {max_pixels:,} pixels; raise it with --max-pixels"
        )
    if width <= 0 or height <= 0:
        raise ValueError(f"it declares a size of {width}×{height}")


def boxes(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Return the types and bodies of ISO boxes, of which AVIF, JPEG 2000 and JPEG XL files are made."""
    start = 0
    while start + 8 <= len(content):
        (size, kind), header = struct.unpack_from(">I4s", content, start), 8
        if size == 1:
            (size,), header = struct.unpack_from(">Q", content, start + 8), 16
        end = start + max(size, header) if size else len(content)
        yield kind, content[start + header : end]
        start = end
