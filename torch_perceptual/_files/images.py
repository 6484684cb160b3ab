"""One rule for every image file: upright RGB on [0, 1], over white, with its samples read as sRGB."""

import io
import logging
import os
from pathlib import Path

import numpy as np
import torch
from PIL import ImageCms
from torch import Tensor

from .._defaults import MAX_PIXELS
from .decoding import Stored, decode

log = logging.getLogger(__name__)

_WHITE = {"uint8": 255, "uint16": 65535, "bool": 1, "float16": 1, "float32": 1, "float64": 1}


def read_image(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> Tensor:
    """Read a file as the commands do: float32 `(3, H, W)`, where black is 0 and white is 1.

    Grey becomes R = G = B, and an EXIF orientation is applied. Transparent pixels are laid over
    white and colour profiles are not applied; either is logged as a warning.

    Raises:
        ValueError: The file cannot be read, or has over `max_pixels` pixels. It names file and cause.
    """
    try:
        stored = decode(Path(path), max_pixels)
        image = _upright(_to_rgb(stored, path), stored.orientation)
    except Exception as error:  # decoders raise errors of many kinds for damaged files
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        raise ValueError(f"{os.fspath(path)}: {cause or type(error).__name__}") from error
    if _has_other_colour_space(stored):
        log.warning("%s: its colour profile is not applied; the stored values are read as sRGB", path)
    if stored.has_more_frames:
        log.warning("%s: only the first of its frames is read", path)
    return image


def _to_rgb(stored: Stored, path: object) -> Tensor:
    kind = stored.samples.dtype.name
    if kind not in _WHITE:
        raise ValueError(
            f"its samples are {kind}, which has no natural range; use uint8, uint16 or floats on [0, 1]"
        )
    planes = np.moveaxis(stored.samples, -1, 0).astype(np.float32, order="C")
    planes /= _WHITE[kind]
    if stored.samples.dtype.kind == "f":
        if not np.isfinite(planes).all():
            raise ValueError("it holds NaN or infinite values")
        if planes.min() < -0.25 or planes.max() > 1.25:
            log.warning(
                "%s: its values span %.3g to %.3g, but floats are read on [0, 1]",
                path,
                planes.min(),
                planes.max(),
            )
    if len(planes) in (2, 4):
        planes, alpha = planes[:-1], planes[-1]
        if (alpha != 1).any():
            log.warning("%s: its transparent pixels are laid over white", path)
            planes = (planes if stored.is_premultiplied else planes * alpha) + (1 - alpha)
    return torch.from_numpy(planes).expand(3, -1, -1)


def _upright(image: Tensor, orientation: int) -> Tensor:
    if orientation in (5, 6, 7, 8):
        image = image.transpose(-2, -1)
    flipped = {2: [-1], 3: [-2, -1], 4: [-2], 6: [-1], 7: [-2, -1], 8: [-2]}.get(orientation)
    return (image.flip(flipped) if flipped else image).contiguous()


def _has_other_colour_space(stored: Stored) -> bool:
    if not stored.profile:
        return stored.gamma is not None and abs(stored.gamma - 1 / 2.2) > 0.01
    try:
        name = ImageCms.getProfileDescription(io.BytesIO(stored.profile)).lower()
    except ImageCms.PyCMSError:
        return True
    return "srgb" not in name or "linear" in name
