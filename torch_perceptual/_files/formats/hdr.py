"""Files of linear light: OpenEXR, and Radiance's RGBE."""

import math
import re
from pathlib import Path

import imagecodecs
import numpy as np

from ..colour_spaces import SRGB, Space
from .stored import Stored, check_size

_RESOLUTION = re.compile(rb"\n\n([-+][XY]) (\d+) ([-+][XY]) (\d+)\n")
_ORIENTATIONS = {
    b"-Y+X": 1,
    b"-Y-X": 2,
    b"+Y-X": 3,
    b"+Y+X": 4,
    b"+X-Y": 5,
    b"-X-Y": 6,
    b"-X+Y": 7,
    b"+X+Y": 8,
}


def decode_exr(path: Path, max_pixels: int) -> Stored:
    try:
        import OpenEXR
    except ImportError:
        raise ValueError("reading EXR needs OpenEXR: pip install OpenEXR") from None
    parts = OpenEXR.File(str(path), header_only=True).parts
    for part in parts:
        for window in ("dataWindow", "displayWindow"):
            low, high = part.header[window]
            width, height = (int(b) - int(a) + 1 for a, b in zip(low, high, strict=True))
            check_size(width, height, max_pixels)
    if parts and parts[0].header.get("type") in (OpenEXR.deepscanline, OpenEXR.deeptile):
        raise ValueError("it is a deep EXR, with many samples a pixel; flatten it first")
    file = OpenEXR.File(str(path), separate_channels=True)
    if not file.parts or len(file.parts) < len(parts):  # the library leaves out a part that it cannot read
        raise ValueError("it is damaged or truncated")
    header, channels = file.header(), file.channels()
    names = _picture_channels(list(channels))
    samples = np.stack([channels[name].pixels for name in names], -1)
    return Stored(
        _displayed(samples, header["dataWindow"], header["displayWindow"]),
        colour=Space(tuple(header.get("chromaticities", SRGB.chromaticities)), 1.0),
        has_more_frames=len(file.parts) > 1,
        has_more_bands=len(channels) > len(names),
        is_premultiplied=True,
    )


def _picture_channels(names: list[str]) -> list[str]:
    """Return the channels without a layer, or else Blender's combined pass or the only layer of colours."""
    layers = {name[:-1] for name in names if name == name.rpartition(".")[0] + "." + name[-1]} | {""}
    found = [layer for layer in sorted(layers) if {layer + c for c in "RGB"} <= set(names)]
    if "Y" in names and "RY" not in names and "" not in found:
        return [name for name in "YA" if name in names]
    chosen = [layer for layer in found if not layer or layer.endswith("Combined.")][:1] or found
    if len(chosen) != 1:
        raise ValueError(
            "an EXR must have the channels R, G and B, as they are or in one layer, or Y alone; "
            f"got {', '.join(names)}"
        )
    return [chosen[0] + c for c in "RGBA" if chosen[0] + c in names]


def _displayed(samples: np.ndarray, stored: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """A file may store less or more than the picture. Windows are two corners, each as x and y."""
    (before, after), window = (np.subtract(stored, shown)[:, ::-1] * [[1], [-1]]).tolist(), np.array(shown)
    result = np.zeros((*(window[1] - window[0] + 1)[::-1], samples.shape[2]), samples.dtype)
    inside = tuple(
        slice(max(-b, 0), max(size + min(a, 0), 0))
        for b, a, size in zip(before, after, samples.shape, strict=False)
    )
    (top, left), part = np.maximum(before, 0), samples[inside]
    result[top : top + part.shape[0], left : left + part.shape[1]] = part
    return result


def decode_radiance(path: Path, max_pixels: int) -> Stored:
    with path.open("rb") as file:
        head = file.read(2**16)
        found = _RESOLUTION.search(head)
        if not found or found[1] + found[3] not in _ORIENTATIONS:
            raise ValueError("it is damaged: its Radiance header is incomplete")
        check_size(int(found[4]), int(found[2]), max_pixels)
        header, content = head[: found.start()].decode("latin-1"), head[found.end() :] + file.read()
    if "rle_xyze" in header:
        raise ValueError("it holds XYZ; expected RGB")

    def settings(name: str) -> list[np.ndarray]:
        return [np.array(text.split(), float) for text in re.findall(f"^{name}=(.*)", header, re.MULTILINE)]

    plain = b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y %s +X %s\n" % (found[2], found[4])
    applied = math.prod(settings("EXPOSURE") + settings("COLORCORR"))  # since the light was measured
    primaries = [SRGB.chromaticities, *settings("PRIMARIES")][-1]
    return Stored(
        (imagecodecs.rgbe_decode(plain + content) / applied).astype(np.float32),
        orientation=_ORIENTATIONS[found[1] + found[3]],
        colour=Space(tuple(primaries), 1.0),
    )
