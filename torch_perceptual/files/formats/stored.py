"""What every reader yields, and what they share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..colour_spaces import Description


@dataclass
class Stored:
    """The samples `(H, W, C)` of one frame, and what the file says about them.

    The channels are grey, RGB or bands of any number; then any `extra_bands`; then perhaps alpha.
    """

    samples: np.ndarray
    has_alpha: bool = False
    white: int | None = None  # of integers that do not fill their type
    orientation: int = 1  # as in EXIF
    colour: Description | None = None
    inks: np.ndarray | None = None  # CMYK, which is what a printer's profile describes
    frames: int = 1  # in the whole file
    extra_bands: int = 0
    has_other_layers: bool = False
    is_premultiplied: bool = False

    @classmethod
    def of_colours(cls, samples: np.ndarray, **facts: Any) -> "Stored":
        """For the formats in which a second or fourth channel is always alpha."""
        samples = np.atleast_3d(samples)
        return cls(samples, has_alpha=samples.shape[2] in (2, 4), **facts)


def check_size(size: tuple[int, int], max_pixels: int) -> None:
    width, height = size
    if width * height > max_pixels:
        raise ValueError(
            f"{width}×{height} is over the limit of {max_pixels:,} pixels; raise it with --max-pixels"
        )
    if width <= 0 or height <= 0:
        raise ValueError(f"it declares a size of {width}×{height}")


def opened_by_oiio(path: Path, max_pixels: int) -> Any:
    """Return OpenImageIO's buffer, which reads the pixels when they are first asked for."""
    import OpenImageIO

    settings = OpenImageIO.ImageSpec()
    settings["oiio:UnassociatedAlpha"] = 1
    if str(path).encode(errors="ignore").decode() != str(path):
        raise ValueError("files of its format can be read only under a name in UTF-8")
    image = OpenImageIO.ImageBuf(str(path), 0, 0, settings)
    header = image.spec()
    if image.has_error:
        raise ValueError(f"it is damaged, or of a kind that is not read ({image.geterror().strip()})")
    check_size((header.width, header.height), max_pixels)
    check_size((header.full_width, header.full_height), max_pixels)
    return image


def pixels_by_oiio(image: Any) -> np.ndarray:
    """Return floats of the whole picture, of which a file may store less or more."""
    if not image.read(force=True):
        raise ValueError(f"it is damaged or truncated ({image.geterror().strip()})")
    return image.get_pixels("float", image.roi_full)
