"""JPEG XL, by libjxl. Its binding returns bare samples, so their meaning is read from the image header."""

import ctypes
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import imagecodecs
import numpy as np

from .. import colour_spaces
from .stored import Stored, boxes, check_size

_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_WHITES = {1: (0.3127, 0.3290), 10: (1 / 3, 1 / 3), 11: (0.314, 0.351)}


class _Bits:
    def __init__(self, content: bytes) -> None:
        self.rest, self.left = int.from_bytes(content, "little"), 8 * len(content)

    def __call__(self, count: int = 1) -> int:
        value, self.rest, self.left = self.rest % 2**count, self.rest >> count, self.left - count
        if self.left < 0:
            raise ValueError("it is damaged: its JPEG XL header is incomplete")
        return value

    def choice(self, *codes: tuple[int, int]) -> int:
        """Two bits choose an offset and a number of further bits."""
        offset, count = codes[self(2)]
        return offset + self(count)

    def enum(self) -> int:
        return self.choice((0, 0), (1, 0), (2, 4), (18, 6))


def decode(path: Path, max_pixels: int) -> Stored:
    stream = content = path.read_bytes()
    if not content.startswith(b"\xff\x0a"):
        stream = b"".join(
            body[4 * (kind == b"jxlp") :] for kind, body in boxes(content) if kind in (b"jxlc", b"jxlp")
        )
    bits = _Bits(stream[2 : 2**14])
    check_size(*_size(bits), max_pixels)
    depth, colour, is_premultiplied = 8, None, False
    if not bits():  # not all defaults
        if bits():
            _skip_extra_fields(bits)
        depth, _ = _depth(bits), bits()
        count = bits.choice((0, 0), (1, 0), (2, 4), (1, 12))
        is_premultiplied = bool(count) and _alpha(bits, count)
        is_lossy, colour = bits(), _colour(bits)
        if is_lossy and isinstance(colour, bytes):
            raise ValueError("a lossy JPEG XL with an ICC profile cannot be read; convert it with djxl")
        colour = _profile(content) or colour if isinstance(colour, bytes) else colour
    samples = np.atleast_3d(imagecodecs.jpegxl_decode(content))  # upright
    return Stored(
        samples,
        white=2**depth - 1 if samples.dtype.kind == "u" else None,
        colour=colour,
        is_premultiplied=is_premultiplied,
    )


def _profile(content: bytes) -> bytes | None:
    """It is entropy-coded, so libjxl itself is asked, where the binding's copy of it can be reached."""
    with suppress(OSError, AttributeError, ImportError):
        library = ctypes.CDLL(import_module("imagecodecs._jpegxl").__file__)
        library.JxlDecoderCreate.restype = ctypes.c_void_p
        decoder, size, event = ctypes.c_void_p(library.JxlDecoderCreate(None)), ctypes.c_size_t(), 0x100
        try:
            library.JxlDecoderSubscribeEvents(decoder, event)
            library.JxlDecoderSetInput(decoder, content, ctypes.c_size_t(len(content)))
            if library.JxlDecoderVersion() >= 9000 and library.JxlDecoderProcessInput(decoder) == event:
                library.JxlDecoderGetICCProfileSize(decoder, 0, ctypes.byref(size))
                profile = ctypes.create_string_buffer(size.value)
                return (
                    None if library.JxlDecoderGetColorAsICCProfile(decoder, 0, profile, size) else profile.raw
                )
        finally:
            library.JxlDecoderDestroy(decoder)
    return None


def _size(bits: _Bits) -> tuple[int, int]:
    is_small = bits()
    height = 8 * (bits(5) + 1) if is_small else bits.choice(*_SIDE)
    if ratio := _RATIOS[bits(3)]:
        return height * ratio[0] // ratio[1], height
    return 8 * (bits(5) + 1) if is_small else bits.choice(*_SIDE), height


def _skip_extra_fields(bits: _Bits) -> None:
    """Orientation, intrinsic size, preview and animation."""
    bits(3)
    if bits():
        _size(bits)
    if bits():
        side = ((16, 0), (32, 0), (1, 5), (33, 9)) if bits() else ((1, 6), (65, 8), (321, 10), (1345, 12))
        bits.choice(*side)
        if not bits(3):
            bits.choice(*side)
    if bits():  # the binding returns the wrong frame, or all of them
        raise ValueError("an animated JPEG XL cannot be read; take out a frame with djxl")


def _depth(bits: _Bits) -> int:
    if not bits():
        return bits.choice((8, 0), (10, 0), (12, 0), (1, 6))
    depth = bits.choice((32, 0), (16, 0), (24, 0), (1, 6))
    bits(4)  # of the exponent
    return depth


def _alpha(bits: _Bits, extra_channels: int) -> bool:
    """Return whether the alpha channel is premultiplied."""
    is_default = bits()
    if extra_channels > 1 or not (is_default or bits.enum() == 0):
        raise ValueError("it has channels other than grey or RGB, and alpha")
    if is_default:
        return False
    _depth(bits)
    bits.choice((0, 0), (3, 0), (4, 0), (1, 3))
    bits(8 * bits.choice((0, 0), (0, 4), (16, 5), (48, 10)))  # its name
    return bool(bits())


def _colour(bits: _Bits) -> colour_spaces.Description | None:
    def point() -> tuple[float, ...]:
        packed = [bits.choice((0, 19), (2**19, 19), (2**20, 20), (2**21, 21)) for _ in "xy"]
        return tuple((-(value + 1) if value % 2 else value) / 2e6 for value in packed)

    if bits():
        return None
    has_profile, is_grey = bits(), bits.enum() == 1
    if has_profile:
        return b"compressed beyond the binding's reach"
    white = _WHITES.get(bits.enum()) or point()
    code = 1 if is_grey else bits.enum()
    primaries = (
        point() + point() + point()
        if code == 2
        else colour_spaces.from_code_points(code, 13).chromaticities[:6]
    )
    curve = 1e7 / bits(24) if bits() else colour_spaces.from_code_points(1, bits.enum()).curve
    return colour_spaces.Space((*primaries, *white), curve)
