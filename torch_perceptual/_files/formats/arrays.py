"""Formats that are a header and an array: PGM, PPM, PFM and NumPy's."""

import re
from pathlib import Path

import numpy as np

from .stored import Stored, check_size

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_NETPBM = re.compile(rb"P(.)" + (_GAP + rb"([^\s#]+)") * 3 + rb"\s")


def decode_netpbm(path: Path, max_pixels: int) -> Stored:
    with path.open("rb") as file:
        header = _NETPBM.match(file.read(2**16))
        if not header:
            raise ValueError("it is damaged: its PPM header is incomplete")
        kind, width, height, scale = header[1], int(header[2]), int(header[3]), float(header[4])
        check_size(width, height, max_pixels)
        is_float, shape = kind in b"Ff", (height, width, 3 if kind in b"36F" else 1)
        if not (is_float or 0 < scale < 2**16):
            raise ValueError(f"it is damaged: its largest value is given as {scale:g}")
        dtype = np.dtype(("<f4" if scale < 0 else ">f4") if is_float else "u1" if scale < 256 else ">u2")
        file.seek(header.end())
        count = width * height * shape[2]
        if kind in b"23":
            samples = np.array(re.sub(rb"#.*", b"", file.read()).split()[:count]).astype(dtype)
        else:
            samples = np.fromfile(file, dtype, count)
        rest = file.read(2)
    if len(samples) < count:
        raise ValueError("the file is truncated")
    samples = samples.reshape(shape).astype(dtype.newbyteorder("="))
    if is_float:
        return Stored(samples[::-1])  # its rows run from the bottom up
    return Stored(samples, white=int(scale), has_more_frames=rest == b"P" + kind)


def decode_numpy(path: Path, max_pixels: int) -> Stored:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim == 2:
        array = array[..., None]
    elif array.ndim == 3 and array.shape[-1] not in (1, 3, 4):
        array = np.moveaxis(array, 0, -1) if len(array) in (1, 3, 4) else array
    if array.ndim != 3 or array.shape[-1] not in (1, 3, 4) or array.size == 0:
        raise ValueError(f"an array must be H×W, H×W×C or C×H×W with 1, 3 or 4 channels; got {array.shape}")
    check_size(array.shape[1], array.shape[0], max_pixels)
    return Stored(np.array(array, dtype=array.dtype.newbyteorder("=")))
