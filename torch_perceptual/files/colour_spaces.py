"""What files say about their colours, whether that is sRGB, and the way from there to sRGB."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from ..ops import transfer


class Space(NamedTuple):
    chromaticities: tuple[float, ...]  # x and y of red, green, blue and white; none if unknown
    curve: float | str  # a power, or a name
    is_narrow: bool = False  # black is 16 and white 235, of 255


Description = Space | bytes  # the latter is an ICC profile

_D65 = (0.3127, 0.3290)
SRGB = Space((0.64, 0.33, 0.30, 0.60, 0.15, 0.06, *_D65), "srgb")
ADOBE_RGB = Space((0.64, 0.33, 0.21, 0.71, 0.15, 0.06, *_D65), 563 / 256)

# By their code points in ITU-T H.273, where 2 means that nothing is said.
_P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
_PRIMARIES = {
    **dict.fromkeys((1, 2), SRGB.chromaticities),
    4: (0.67, 0.33, 0.21, 0.71, 0.14, 0.08, 0.310, 0.316),
    5: (0.64, 0.33, 0.29, 0.60, 0.15, 0.06, *_D65),
    **dict.fromkeys((6, 7), (0.63, 0.34, 0.31, 0.595, 0.155, 0.07, *_D65)),
    9: (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, *_D65),
    11: (*_P3, 0.314, 0.351),
    12: (*_P3, *_D65),
}
# Video's curves are shown with the power of BT.1886.
_CURVES: dict[int, float | str] = {
    2: "srgb",
    4: 2.2,
    5: 2.8,
    8: 1.0,
    13: "srgb",
    16: "pq",
    17: 2.6,
    18: "hlg",
}
_CURVES |= dict.fromkeys((1, 6, 14, 15), 2.4)
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
_DECODERS = {"srgb": transfer.srgb_to_light, "pq": transfer.pq_to_light, "hlg": transfer.hlg_to_light}
_LEVELS, _TOLERANCE = np.linspace(0.25, 0.9, 4, dtype=np.float32), 0.015
_PROBE = np.stack(np.meshgrid(*[_LEVELS] * 3), -1)[0]
_HDR_WHITE = 203  # cd/m², as in ITU-R BT.2408


def from_code_points(primaries: int, curve: int, is_narrow: bool = False) -> Space:
    return Space(_PRIMARIES.get(primaries, ()), _CURVES.get(curve, "unknown"), is_narrow)


@lru_cache(maxsize=16)
def is_srgb(description: Description) -> bool:
    """Test whether it treats colours as sRGB does, since names are unreliable. A power of 2.2 passes."""
    if isinstance(description, Space):
        has_primaries = len(description.chromaticities) == 8
        has_curve = description.curve == "srgb" or (
            isinstance(description.curve, float) and abs(description.curve - 2.2) < 0.05
        )
        return (
            has_primaries
            and has_curve
            and not description.is_narrow
            and np.allclose(description.chromaticities, SRGB.chromaticities, atol=0.002)
        )
    probe = _LEVELS[None, :, None] if description[16:20] == b"GRAY" else _PROBE
    try:
        return bool(np.abs(to_srgb(probe, description) - probe).max() < _TOLERANCE)
    except ValueError:
        return False


@lru_cache(maxsize=16)
def are_alike(first: Description, second: Description) -> bool:
    """Test whether the same samples mean the same colours in both, however each is described."""
    if first == second or is_srgb(first) or is_srgb(second):
        return first == second or (is_srgb(first) and is_srgb(second))
    try:
        return bool(np.abs(to_srgb(_PROBE, first) - to_srgb(_PROBE, second)).max() < _TOLERANCE)
    except ValueError:
        return False


def to_srgb(samples: np.ndarray, description: Description) -> np.ndarray:
    """Convert samples `(H, W, C)` on [0, 1] to sRGB. White stays white, and other gamuts are clipped."""
    if isinstance(description, bytes):
        return _by_profile(samples, description).clip(0, 1)
    if description.is_narrow:
        samples = (255 * samples - 16) / 219
    light = to_srgb_primaries(_light(samples.clip(min=0), description.curve), description).clip(0, 1)
    return transfer.light_to_srgb(torch.from_numpy(light)).numpy()


def to_srgb_primaries(light: np.ndarray, space: Space) -> np.ndarray:
    if light.shape[-1] == 1:
        return light
    if len(space.chromaticities) != 8:
        raise ValueError("its primaries are not known, so it cannot be converted to sRGB")
    return light @ np.linalg.solve(_to_cones(SRGB), _to_cones(space)).T.astype(np.float32)


def _to_cones(space: Space) -> np.ndarray:
    """Return the matrix from linear RGB to Bradford's cone responses, relative to those of white."""
    x, y = np.reshape(space.chromaticities, (4, 2)).T
    cones = _BRADFORD @ np.stack([x, y, 1 - x - y])
    relative = cones[:, :3] / cones[:, 3:]
    return relative * np.linalg.solve(relative, np.ones(3))


def _light(values: np.ndarray, curve: float | str) -> np.ndarray:
    if isinstance(curve, float):
        return values**curve
    if curve not in _DECODERS:
        raise ValueError("its transfer curve is not known, so it cannot be converted to sRGB")
    return _DECODERS[curve](torch.from_numpy(values)).numpy() / (_HDR_WHITE if curve == "pq" else 1)


def _by_profile(samples: np.ndarray, profile: bytes) -> np.ndarray:
    import imagecodecs

    space = {b"GRAY": "gray", b"RGB ": "rgb", b"CMYK": "cmyk"}.get(profile[16:20])
    if space == "gray":
        samples = samples[..., 0]
    elif space == "rgb":
        samples = np.broadcast_to(samples, (*samples.shape[:2], 3))
    if space is None or (space == "cmyk") != (samples.ndim == 3 and samples.shape[2] == 4):
        raise ValueError("its colour profile cannot be read, or is not for its kind of samples")
    codes = (65535 * samples.clip(0, 1)).round().astype(np.uint16, order="C")
    options = {"colorspace": space, "outcolorspace": "rgb", "outdtype": np.float32, "intent": 1}
    try:
        return imagecodecs.cms_transform(codes, profile, imagecodecs.cms_profile("srgb"), **options)  # type: ignore[arg-type]
    except RuntimeError:
        raise ValueError("its colour profile is damaged, so it cannot be converted to sRGB") from None
