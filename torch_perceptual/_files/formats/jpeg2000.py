"""JPEG 2000, by OpenJPEG. Its binding returns bare samples, so their meaning is read from the headers."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np

from .stored import Stored, boxes, check_size

_SRGB_SPACES = (16, 17, 18)  # RGB, grey and YCC


def decode(path: Path, max_pixels: int) -> Stored:
    content = path.read_bytes()
    top = {b"jp2c": content} if content.startswith(b"\xff\x4f") else dict(boxes(content))
    stream, header = top.get(b"jp2c", b""), dict(reversed(list(boxes(top.get(b"jp2h", b"")))))
    if len(stream) < 45:
        raise ValueError("it is damaged: its JPEG 2000 header is incomplete")
    right, bottom, left, upper, count = struct.unpack_from(">4I16xH", stream, 8)
    check_size(right - left, bottom - upper, max_pixels)
    depth = header[b"pclr"][3] if b"pclr" in header else stream[42]
    if count > 4:
        raise ValueError(f"it has {count} components; expected grey or RGB, and perhaps alpha")
    if not stream.rstrip(b"\0").endswith(b"\xff\xd9"):
        raise ValueError("the file is truncated")
    description, profile = header.get(b"colr", b""), None
    if description[:1] in (b"\2", b"\3"):
        # The decoder would apply the profile, unless its method is one that it does not know.
        profile, content = description[3:], content.replace(description, b"\xff" + description[1:], 1)
    elif description and (space := int.from_bytes(description[3:7], "big")) not in _SRGB_SPACES:
        raise ValueError(f"its colour space, number {space} of JPEG 2000, is neither sRGB nor grey")
    samples = np.atleast_3d(imagecodecs.jpeg2k_decode(content))
    roles = [role for _, role, _ in struct.iter_unpack(">3H", header.get(b"cdef", b"")[2:])]
    has_more_bands = samples.shape[2] in (2, 4) and bool(roles) and not {1, 2} & set(roles)
    return Stored(
        samples[..., :-1] if has_more_bands else samples,
        white=2 ** (depth + 1) - 1 if samples.dtype.kind == "u" else None,
        colour=profile,
        has_more_bands=has_more_bands,
        is_premultiplied=2 in roles,
    )
