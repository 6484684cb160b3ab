"""Formats that are a header and an array: PBM, PGM, PPM, PFM and NumPy's."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...limits import MAX_CHANNELS
from .stored import Stored, check_size


def decode_netpbm(path: Path, max_pixels: int) -> Iterator[Stored]:
    from netpbmfile import NetpbmFile

    with NetpbmFile(path) as file:
        check_size((file.width, file.height), max_pixels)
        try:
            frames = file.asarray().reshape(file.frames, file.height, file.width, file.depth)
        except ValueError:
            raise ValueError("the file is truncated or damaged") from None
    if file.frames > 1:
        raise ValueError("it holds several images; split it with pnmsplit")
    samples = frames[0].astype(frames.dtype.newbyteorder("="))
    if samples.dtype.kind == "f":
        yield Stored.of_colours(samples[::-1])  # its rows run from the bottom up
    else:
        yield Stored(
            ~samples if samples.dtype == bool else samples, white=file.maxval
        )  # in a PBM, 1 is black


def decode_numpy(path: Path, max_pixels: int) -> Iterator[Stored]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    planes = array[..., None] if array.ndim == 2 else array
    if planes.ndim == 3 and _has_channels_first(planes.shape):
        planes = np.moveaxis(planes, 0, -1)
    if planes.ndim != 3 or array.size == 0 or not _may_be_channels(*planes.shape[::-1]):
        raise ValueError(
            "an array must be H×W, H×W×C or C×H×W, with 1, 3 or 4 channels, or with at most "
            f"{MAX_CHANNELS:,} and half of H and W; got {array.shape}"
        )
    check_size((planes.shape[1], planes.shape[0]), max_pixels)
    samples = np.array(planes, dtype=planes.dtype.newbyteorder("="))
    # An array does not say what a fourth plane is. Only one that is white throughout is taken for alpha.
    opaque = np.iinfo(samples.dtype).max if samples.dtype.kind in "ui" else 1
    is_rgba = samples.shape[2] == 4 and bool((samples[..., 3] == opaque).all())
    yield Stored(samples, has_alpha=is_rgba)


def _has_channels_first(shape: tuple[int, ...]) -> bool:
    return shape[-1] not in (1, 3, 4) and (shape[0] in (1, 3, 4) or shape[0] < shape[-1])


def _may_be_channels(count: int, *sides: int) -> bool:
    return count in (1, 3, 4) or count <= min(MAX_CHANNELS, min(sides) // 2)
