"""Files of linear light, by OpenImageIO: OpenEXR, and Radiance's RGBE."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..colour_spaces import SRGB, Space
from .stored import Stored, check_size, opened_by_oiio, pixels_by_oiio


def decode_exr(path: Path, max_pixels: int) -> Iterator[Stored]:
    image = opened_by_oiio(path, max_pixels)
    header = image.spec()
    if header.deep:
        raise ValueError("it is a deep EXR, with many samples a pixel; flatten it first")
    channels = list(header.channelnames)
    names = _picture_channels(channels)
    yield Stored.of_colours(
        pixels_by_oiio(image)[..., [channels.index(name) for name in names]],
        colour=Space(tuple(header.getattribute("chromaticities") or SRGB.chromaticities), 1.0),
        has_other_layers=len(channels) > len(names) or image.nsubimages > 1,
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


def decode_radiance(path: Path, max_pixels: int) -> Iterator[Stored]:
    with path.open("rb") as file:  # the header is lines of text, of which the library keeps only some
        lines, _, rest = file.read(2**16).decode("latin-1").partition("\n\n")
    size = re.match(r"[-+]Y (\d+) [-+]X (\d+)", rest)
    if "rle_xyze" in lines or not size:
        raise ValueError("it is damaged, or a Radiance file that holds XYZ or is stored by columns")
    check_size((int(size[2]), int(size[1])), max_pixels)

    def settings(name: str) -> list[np.ndarray]:
        return [np.array(text.split(), float) for text in re.findall(f"^{name}=(.*)", lines, re.MULTILINE)]

    image = opened_by_oiio(path, max_pixels)
    applied = math.prod(settings("EXPOSURE") + settings("COLORCORR"))  # since the light was measured
    yield Stored(
        (pixels_by_oiio(image) / applied).astype(np.float32),
        orientation=image.orientation,
        colour=Space(tuple([SRGB.chromaticities, *settings("PRIMARIES")][-1]), 1.0),
    )
