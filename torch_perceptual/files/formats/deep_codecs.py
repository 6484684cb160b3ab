"""AVIF, JPEG XL and JPEG 2000. imagecodecs gives their exact samples, and another library what those mean."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import colour_spaces
from . import pillow
from .stored import Stored, check_size, opened_by_oiio, pixels_by_oiio


def decode_avif(path: Path, max_pixels: int) -> Iterator[Stored]:
    import imagecodecs

    content = path.read_bytes()
    header = content.partition(b"mdat")[0]
    if b"\0\0\0\x28clap" in header:
        raise ValueError("an AVIF with a clean aperture cannot be read; convert it with avifdec")
    # No binding reports the code points of the colour space, which follow this name.
    codes = header.partition(b"colrnclx")[2][:4]
    tagged = colour_spaces.from_code_points(codes[1], codes[3]) if len(codes) == 4 else None
    for frame in pillow.decode("AVIF", path, max_pixels):
        frame.colour = frame.colour or tagged
        if frame.frames == 1:  # Pillow cuts the samples to 8 bits
            samples = np.atleast_3d(imagecodecs.avif_decode(content))
            white = _white(samples, (10, 12), lambda narrow=frame.samples: narrow / 255)  # type: ignore[misc]
            frame = replace(frame, samples=samples, white=white, has_alpha=samples.shape[2] in (2, 4))
        yield frame


def decode_jpeg_xl(path: Path, max_pixels: int) -> Iterator[Stored]:
    import imagecodecs

    image = _opened(path, max_pixels, "jpegxl")
    header, samples = image.spec(), np.atleast_3d(imagecodecs.jpegxl_decode(path.read_bytes()))  # upright
    if samples.size != header.width * header.height * header.nchannels or header.nchannels > 4:
        raise ValueError(
            "an animated JPEG XL, or one with extra channels, cannot be read; convert it with djxl"
        )
    colour: colour_spaces.Description | None = _profile(header.getattribute("ICCProfile"))
    if codes := header.getattribute("CICP"):
        colour = colour_spaces.from_code_points(codes[0] or 1, codes[1])  # grey has no primaries
    depths = range(1, 8 * samples.itemsize + 1)
    yield Stored.of_colours(
        samples, white=_white(samples, depths, lambda: pixels_by_oiio(image)), colour=colour
    )


def decode_jpeg_2000(path: Path, max_pixels: int) -> Iterator[Stored]:
    import imagecodecs

    with path.open("rb") as file:  # OpenImageIO decodes it all when it opens it
        check_size(pillow.opened("JPEG2000", file).size, max_pixels)
    image = _opened(path, max_pixels, "jpeg2000")
    white = 2 ** image.spec().get_int_attribute("oiio:BitsPerSample") - 1
    if profile := _profile(image.spec().getattribute("ICCProfile")):  # imagecodecs would apply it
        samples = (white * pixels_by_oiio(image)).round().astype(np.min_scalar_type(white))
    else:
        samples = imagecodecs.jpeg2k_decode(path.read_bytes())
    yield Stored.of_colours(samples, white=white if samples.dtype.kind == "u" else None, colour=profile)


def _opened(path: Path, max_pixels: int, reader: str) -> Any:
    import OpenImageIO

    if reader not in OpenImageIO.get_string_attribute("input_format_list").split(","):
        raise ValueError(
            f"this OpenImageIO has no reader for {reader}; install 'OpenImageIO>=3.2', with NumPy 2"
        )
    return opened_by_oiio(path, max_pixels)


def _profile(array: np.ndarray | None) -> bytes | None:
    return None if array is None else array.tobytes()


def _white(
    samples: np.ndarray, depths: range | tuple[int, ...], scaled: Callable[[], np.ndarray]
) -> int | None:
    """No binding reports the depth. It is the one that matches another decoder's values on [0, 1]."""
    if samples.dtype.kind != "u":
        return None
    if samples.itemsize == 1 and 8 not in depths:
        return 255
    largest = int(samples.max())
    whites = [2**depth - 1 for depth in reversed(depths) if 2**depth > largest]
    if len(whites) == 1:
        return whites[0]
    colours = (..., slice(1 if samples.shape[2] < 3 else 3))
    stored, shown = int(samples[colours].max()), float(scaled()[colours].max())
    return min(whites, key=lambda white: abs(stored / white - shown))
