"""PNG. The decoder gets only the chunks that hold pixels, so that no metadata can spoil them."""

import io
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from PIL import PngImagePlugin

from .. import colour_spaces
from . import pillow
from .stored import Stored, check_size

_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"acTL", b"fcTL", b"fdAT")
_TAGS = (b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"eXIf")
_TEXTS_WITH_EXIF = (b"XML:com.adobe.xmp\0", b"Raw profile type exif\0", b"exif\0")


def decode(path: Path, max_pixels: int) -> Iterator[Stored]:
    pixels, info = io.BytesIO(), dict[str, Any]()
    with path.open("rb") as file:
        pixels.write(file.read(8))
        for stream, kind, start, length in _chunks(file):
            body = file.read(length)
            if kind == b"IHDR":
                file.seek(start)
                stream.call(kind, start, length)
                check_size(stream.im_size, max_pixels)
            if kind in _PIXELS:
                _check_whole(stream, kind, body)
                PngImagePlugin.putchunk(pixels, kind, body)
            elif kind == b"cICP" and length == 4:
                info["code points"] = body[0], body[1], not body[3]
            elif kind in _TAGS or body.startswith(_TEXTS_WITH_EXIF):
                file.seek(start)
                with suppress(Exception):  # damaged metadata counts as absent
                    stream.call(kind, start, length)
                info |= stream.im_info
    PngImagePlugin.putchunk(pixels, b"IEND", b"")
    pixels.seek(0)
    image, exif = pillow.opened("PNG", pixels), pillow.exif_of(info)
    if ";16" in str(image.tile[0].args):  # Pillow would cut colours to 8 bits
        import imagecodecs

        if pillow.frame_count(image) > 1:
            raise ValueError("an animated PNG of 16 bits cannot be read; save it as a TIFF stack")
        frames: Any = [Stored.of_colours(imagecodecs.png_decode(pixels.getvalue()))]
    else:
        frames = pillow.frames_of(image, max_pixels)
    colour = _colour(info) or pillow.described_by_exif(exif)
    for frame in frames:
        yield replace(frame, orientation=pillow.orientation_of(exif), colour=colour)


def has_frames(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(8)
        first = next(kind for _, kind, _, _ in _chunks(file) if kind in (b"acTL", b"IDAT"))
    return first == b"acTL"


def _chunks(file: IO[bytes]) -> Iterator[tuple[Any, bytes, int, int]]:
    stream = PngImagePlugin.PngStream(file)
    with suppress(struct.error, SyntaxError):  # the decoder notices if pixels are missing
        while (chunk := stream.read())[0] != b"IEND":
            yield stream, *chunk
            file.seek(chunk[1] + chunk[2] + 4)


def _check_whole(stream: Any, kind: bytes, body: bytes) -> None:
    try:
        stream.crc(kind, body)
    except SyntaxError:
        raise ValueError("image file is truncated or damaged") from None


def _colour(info: dict[str, Any]) -> colour_spaces.Description | None:
    """Return the colour space, taking the chunks in the standard's order of precedence."""
    if "code points" in info:
        return colour_spaces.from_code_points(*info["code points"])
    if info.get("icc_profile") or "srgb" in info:
        return info.get("icc_profile") or colour_spaces.SRGB
    space = colour_spaces.SRGB
    if len(points := info.get("chromaticity", ())) == 8 and any(points):
        space = space._replace(chromaticities=(*points[2:], *points[:2]))
    if info.get("gamma"):
        space = space._replace(curve=1 / info["gamma"])
    return None if space == colour_spaces.SRGB else space
