"""From an image file to its stored samples. Each format has one reader, chosen by the file's first bytes.

A reader checks the declared size against `max_pixels`, and then yields the frames. It imports its library
itself, so that a machine needs only those of the formats that it reads.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from . import arrays, deep_codecs, hdr, pillow, png, tiff
from .stored import Stored

Reader = Callable[[Path, int], Iterator[Stored]]

_READERS: dict[tuple[bytes, ...], Reader] = {
    (b"\x89PNG",): png.decode,
    (b"\xff\xd8\xff",): partial(pillow.decode, "JPEG"),
    (b"BM",): partial(pillow.decode, "BMP"),
    (b"GIF8",): partial(pillow.decode, "GIF"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): tiff.decode,
    (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"): deep_codecs.decode_jpeg_2000,
    (b"\0\0\0\x0cJXL ", b"\xff\x0a"): deep_codecs.decode_jpeg_xl,
    (b"P1", b"P2", b"P3", b"P4", b"P5", b"P6", b"PF", b"Pf"): arrays.decode_netpbm,
    (b"\x93NUMPY",): arrays.decode_numpy,
    (b"v/1\x01",): hdr.decode_exr,
    (b"#?",): hdr.decode_radiance,
}
_ALL = "PNG, JPEG, JPEG 2000, JPEG XL, AVIF, TIFF, BMP, WebP, GIF, PPM, PFM, EXR, Radiance HDR and .npy"


def decode(path: Path, max_pixels: int) -> Iterator[Stored]:
    return _reader(path)(path, max_pixels)


def has_frames(path: Path) -> bool:
    """Return whether it is a stack or an animation, without decoding it."""
    reader = _reader(path)
    if isinstance(reader, partial):
        return pillow.has_frames(reader.args[0], path)
    tests: dict[Reader, Callable[[Path], bool]] = {
        png.decode: png.has_frames,
        tiff.decode: tiff.has_frames,
        deep_codecs.decode_avif: partial(pillow.has_frames, "AVIF"),
    }
    return reader in tests and tests[reader](path)


def _reader(path: Path) -> Reader:
    with path.open("rb") as file:
        head = file.read(352)
    if not head:
        raise ValueError("the file is empty")
    if head[128:132] == b"DICM":
        raise ValueError("it is DICOM, which is not read; save its pixels as .npy or TIFF, as with pydicom")
    if head[344:347] in (b"n+1", b"ni1") or head[4:7] == b"n+2" or path.name.lower().endswith(".nii.gz"):
        raise ValueError("it is NIfTI, which is not read; save its slices as a TIFF stack, as with nibabel")
    if head[4:8] == b"ftyp" and (b"avif" in head[:64] or b"avis" in head[:64]):
        return deep_codecs.decode_avif
    if head[8:12] == b"WEBP":
        return partial(pillow.decode, "WEBP")
    for starts, reader in _READERS.items():
        if head.startswith(starts):
            return reader
    raise ValueError(f"it is damaged, or none of {_ALL}")
