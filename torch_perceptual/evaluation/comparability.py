"""Refuse the pairs whose stored values do not mean the same, since any score of them would be wrong."""

import logging
import math
from collections.abc import Collection, Iterable
from contextlib import suppress

import torch
from torch import Tensor

from ..files import colour_spaces
from ..files.images import Picture, Reading, read_as
from ..files.pairs import Pair
from ..losses import mistakes

log = logging.getLogger(__name__)

_LINEAR = colour_spaces.SRGB._replace(curve=1.0)
_FIRST_TARGETS, _LEAST_SHARE, _DIMMEST_SCENE = 8, 1 / 16, 5  # the last in cd/m²


def check_first_targets(targets: Iterable[str], readings: Collection[Reading], max_pixels: int) -> None:
    """A deep file does not say how much of its range is in use. If the first stay near black, ask."""
    brightest = {reading: 0.0 for reading in readings if not (reading.is_light and reading.nits)}
    for _, path in zip(range(_FIRST_TARGETS), targets, strict=False):
        if not brightest:
            return
        with suppress(ValueError):  # scoring will name it
            picture = read_as(path, list(brightest), max_pixels, is_quiet=True)
            for reading, image in picture.images.items():
                brightest[reading] = max(brightest[reading], mistakes.extremes(image)[1])
                if reading.is_light:
                    is_plausible = brightest[reading] >= _DIMMEST_SCENE
                else:
                    is_plausible = (
                        brightest[reading] >= _LEAST_SHARE
                        or not picture.is_deep
                        or _is_stated(reading, picture)
                    )
                if is_plausible:
                    del brightest[reading]
    for reading, value in brightest.items():
        if value and reading.is_light:
            raise ValueError(
                f"the first targets reach only {value:.3g}, read as cd/m². Give the cd/m² of a value of 1 "
                "with --nits"
            )
        if value:
            raise ValueError(
                f"the first targets reach only {value:.3g} of their files' range, so white is likely "
                "elsewhere. Give the stored value of white with --data-range, such as 4095 for 12 bits. If "
                "they are just dark, give 65535 for 16 bits, or 1 for floats"
            )


def _is_stated(reading: Reading, picture: Picture) -> bool:
    """A range that ends at 1 or below says nothing about integers."""
    return any(each and (picture.is_float or each[1] > 1) for each in (reading.data_range, reading.own_range))


def check_spaces(pair: Pair, y: Picture, x: Picture) -> None:
    """Floats without a tag may be sRGB or linear light."""
    ys, xs = (
        [each.space] if each.space else [colour_spaces.SRGB, *[_LINEAR] * each.is_float] for each in (y, x)
    )
    if not any(colour_spaces.are_alike(first, second) for first in ys for second in xs):
        raise ValueError(
            f"{pair.prediction} and its target {pair.target} describe different colour spaces. Convert both "
            "with --to-srgb, or compare their values with --as-stored"
        )


def check_values(pair: Pair, images: tuple[Tensor, Tensor], reading: Reading, checks_scale: bool) -> None:
    """The images are 0 where they are masked."""
    extremes = [[float(end) for end in image.aminmax()] for image in images]
    for path, (low, high) in zip(pair, extremes, strict=True):
        if not math.isfinite(low + high):
            raise ValueError(f"{path}: it holds NaN or infinite values; --mask can hide them")
    if reading.is_light:
        return
    if checks_scale and (mismatch := _scale_mismatch(*images)):
        raise ValueError(
            f"{pair.prediction} and its target {pair.target} are on different scales: {mismatch}. Give the "
            "range of the floats or the deeper file with --data-range, or compare them as they are with "
            "--as-stored"
        )
    is_stated = reading.data_range or reading.own_range
    for path, image, (low, high) in zip(pair, images, extremes, strict=True):
        holds_codes = not reading.has_white and not is_stated and mistakes.holds_codes(image)
        if holds_codes or mistakes.is_out_of_range(image, reading.has_white):
            found = f"{path}: its values span {low:.5g} to {high:.5g}, where 0 is black and 1 is white"
            if not is_stated:
                raise ValueError(
                    f"{found}. Give the range with --data-range, such as 255 or -1,1, or 1 if that is meant. "
                    "For linear light, use -m weber or -m display-nlpd:transfer=linear"
                )
            log.warning("%s; see --data-range", found)


def _scale_mismatch(y: Tensor, x: Tensor) -> str:
    """Describe how one image is the other on the scale of another depth, or on [-1, 1]."""
    y, x = (mistakes.sampled(image).flatten().double() for image in torch.broadcast_tensors(y, x))
    of_y, of_x = y - y.mean(), x - x.mean()
    if len(x) < 16 or not float(of_y @ of_x) > 0.9 * float(of_y.norm() * of_x.norm()):
        return ""
    if (mistakes.follows(y, 2 * x - 1, x) and y.min() < -0.1) or (
        mistakes.follows(x, 2 * y - 1, y) and x.min() < -0.1
    ):
        return "one seems to be on [0, 1] and the other on [-1, 1]"
    ratio = float(y.mean() / x.mean())
    bits = math.log2(ratio) if 0 < ratio < math.inf else 0
    is_other_depth = abs(bits) > 1 and abs(bits - 2 * round(bits / 2)) < 0.04
    return f"the prediction is {ratio:.3g} times the target" if is_other_depth else ""
