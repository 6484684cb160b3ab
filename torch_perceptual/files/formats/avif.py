"""AVIF, by libavif. Its binding returns bare samples, so their meaning is read from the file's boxes."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np

from .. import colour_spaces
from .stored import Stored, boxes, check_size


def decode(path: Path, max_pixels: int) -> Stored:
    content = path.read_bytes()
    top = dict(boxes(content))
    try:
        own, everyones = _properties(dict(boxes(top[b"meta"][4:])))
        configuration = next(
            body for kind, body in own + everyones if kind == b"av1C"
        )  # a grid's is its tiles'
    except (KeyError, IndexError, StopIteration, struct.error):
        raise ValueError("it is damaged: its AVIF header is incomplete") from None
    for kind, body in everyones:
        if kind == b"ispe":
            width, height = struct.unpack_from(">II", body, 4)
            check_size(width, height, max_pixels)
    bits = 8 if not configuration[2] & 0x40 else 12 if configuration[2] & 0x20 else 10
    if b"moov" in top:
        # The binding crashes when asked for one frame, so the file is made a still of its primary image.
        content = content.replace(top[b"ftyp"], top[b"ftyp"].replace(b"avis", b"avif"), 1)
        content = content.replace(b"moov" + top[b"moov"], b"free" + top[b"moov"], 1)
    samples = np.atleast_3d(imagecodecs.avif_decode(content))
    stored = Stored(samples, white=2**bits - 1, has_more_frames=b"moov" in top)
    for kind, body in own:  # in the order in which they apply
        if kind == b"clap":
            stored.samples = _aperture(stored.samples, *struct.unpack(">IIIIiIiI", body))
        elif kind == b"irot":
            stored.samples = np.rot90(stored.samples, body[0] & 3)
        elif kind == b"imir":
            stored.samples = np.flip(stored.samples, body[0] & 1)
        elif kind == b"colr" and body[:4] != b"nclx":
            stored.colour = body[4:]
        elif kind == b"colr":
            stored.colour = stored.colour or colour_spaces.from_code_points(
                *struct.unpack_from(">HH", body, 4)
            )
    return stored


def _properties(meta: dict[bytes, bytes]) -> tuple[list[tuple[bytes, bytes]], list[tuple[bytes, bytes]]]:
    """Return the properties of the primary image, and those of all items."""
    primary, holder = int.from_bytes(meta[b"pitm"][4:], "big"), dict(boxes(meta[b"iprp"]))
    listed, links = list(boxes(holder[b"ipco"])), holder[b"ipma"]
    item_size, link_size, at = 4 if links[0] else 2, 1 + links[3] % 2, 8
    while True:
        item, count, at = (
            int.from_bytes(links[at : at + item_size], "big"),
            links[at + item_size],
            at + item_size + 1,
        )
        if item == primary:
            places = (links[at + n * link_size : at + (n + 1) * link_size] for n in range(count))
            numbers = [int.from_bytes(place, "big") % 2 ** (8 * link_size - 1) for place in places]
            return [listed[number - 1] for number in numbers if number], listed
        at += count * link_size


def _aperture(samples: np.ndarray, *fractions: int) -> np.ndarray:
    """Return the size, and the offset of the centre."""
    width, height, across, down = (a / b for a, b in zip(fractions[::2], fractions[1::2], strict=True))
    top, left = round(down + (samples.shape[0] - height) / 2), round(across + (samples.shape[1] - width) / 2)
    return samples[max(top, 0) : top + round(height), max(left, 0) : left + round(width)]
