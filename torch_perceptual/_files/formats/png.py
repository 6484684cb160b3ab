"""PNG, by libpng. It gets only the chunks that hold pixels, so that no metadata can spoil them."""

import logging
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from .. import colour_spaces
from .pillow import described_by_exif, exif_of, orientation_of
from .stored import Stored, check_size

_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT")
_END = b"\0\0\0\0IEND\xaeB`\x82"
_LONGEST_METADATA = 2**24
_TAGGED_TEXTS = (b"XML:com.adobe.xmp", b"Raw profile type exif", b"exif")

# libpng says this of every interlaced file, and then reads it correctly.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace handling" not in record.getMessage())


def decode(path: Path, max_pixels: int) -> Stored:
    with path.open("rb") as file:
        head = file.read(24)
        if head[12:16] != b"IHDR" or len(head) < 24:
            raise ValueError("it is damaged: its PNG header is missing")
        width, height = struct.unpack(">II", head[16:])
        check_size(width, height, max_pixels)
        content = head + file.read()
    pixels: list[Any] = [content[:8]]
    tags: dict[bytes, bytes] = {}
    info: dict[str, Any] = {}
    for kind, chunk in _chunks(content):
        if kind in _PIXEL_CHUNKS:
            pixels.append(chunk)
        elif kind in (b"tEXt", b"zTXt", b"iTXt"):
            with suppress(zlib.error, IndexError):
                info.update(_text(kind, bytes(chunk[8:-4])))
        else:
            tags.setdefault(kind, bytes(chunk[8:-4]))
    samples = np.atleast_3d(imagecodecs.png_decode(b"".join([*pixels, _END])))
    exif = exif_of(info | ({"exif": tags[b"eXIf"]} if b"eXIf" in tags else {}))
    return Stored(
        samples,
        orientation=orientation_of(exif),
        colour=_colour(tags) or described_by_exif(exif),
        has_more_frames=int.from_bytes(tags.get(b"acTL", b"")[:4], "big") > 1,
    )


def _chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    start = 8
    while start + 8 <= len(content):
        size, kind = struct.unpack_from(">I4s", content, start)
        if start + size + 12 > len(content) and kind in _PIXEL_CHUNKS:
            raise ValueError("image file is truncated")
        if kind == b"IEND":
            return
        yield kind, memoryview(content)[start : start + size + 12]
        start += size + 12


def _text(kind: bytes, body: bytes) -> dict[str, Any]:
    """Return the text chunks that can hold an orientation, under Pillow's names."""
    key, _, text = body.partition(b"\0")
    if key not in _TAGGED_TEXTS:
        return {}
    if kind == b"zTXt":
        text = _inflated(text[1:])
    elif kind == b"iTXt":
        is_compressed, text = text[0], text[2:].split(b"\0", 2)[2]
        text = _inflated(text) if is_compressed else text
    return {key.decode(): text if key == b"exif" else text.decode("latin-1")}


def _inflated(compressed: bytes) -> bytes:
    return zlib.decompressobj().decompress(compressed, _LONGEST_METADATA)


def _colour(tags: dict[bytes, bytes]) -> colour_spaces.Description | None:
    """Return the colour space, taking the chunks in the standard's order of precedence."""
    if len(code := tags.get(b"cICP", b"")) == 4:
        return colour_spaces.from_code_points(code[0], code[1], is_narrow=not code[3])
    if b"iCCP" in tags:
        with suppress(zlib.error):
            return _inflated(tags[b"iCCP"].partition(b"\0")[2][1:])
        return b"unreadable"
    if b"sRGB" in tags:
        return colour_spaces.SRGB
    space = colour_spaces.SRGB
    if len(points := tags.get(b"cHRM", b"")) == 32 and any(points):
        white_x, white_y, *primaries = (value / 1e5 for value in struct.unpack(">8I", points))
        space = space._replace(chromaticities=(*primaries, white_x, white_y))
    if len(gamma := tags.get(b"gAMA", b"")) == 4 and any(gamma):
        space = space._replace(curve=1e5 / int.from_bytes(gamma, "big"))
    return None if space == colour_spaces.SRGB else space
