"""From an image file to its stored samples. Each format has one reader, chosen by the file's first bytes."""

from pathlib import Path

from . import arrays, avif, hdr, jpeg2000, jpeg_xl, pillow, png, tiff
from .stored import Stored

_READERS = {
    (b"\x89PNG",): png.decode,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): tiff.decode,
    (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"): jpeg2000.decode,
    (b"\0\0\0\x0cJXL ", b"\xff\x0a"): jpeg_xl.decode,
    (b"P2", b"P3", b"P5", b"P6", b"PF", b"Pf"): arrays.decode_netpbm,
    (b"\x93NUMPY",): arrays.decode_numpy,
    (b"v/1\x01",): hdr.decode_exr,
    (b"#?",): hdr.decode_radiance,
}


def decode(path: Path, max_pixels: int) -> Stored:
    """Every reader checks the declared size against `max_pixels` before it decodes."""
    with path.open("rb") as file:
        head = file.read(64)
    if not head:
        raise ValueError("the file is empty")
    if head[4:8] == b"ftyp" and (b"avif" in head or b"avis" in head):
        return avif.decode(path, max_pixels)
    reader = next((read for starts, read in _READERS.items() if head.startswith(starts)), pillow.decode)
    return reader(path, max_pixels)
