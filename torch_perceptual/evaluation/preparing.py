"""Bring two decoded pictures to the pixels that are compared: the same channels, size and place."""

import logging
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..files.images import Picture, Reading
from ..files.pairs import Pair
from ..losses.aligned import align
from ..ops.alignment import warp
from ..ops.colour import studio_luma
from . import comparability, regions
from .options import Options
from .regions import Corner

log = logging.getLogger(__name__)

Images = dict[Reading, Tensor]


class Prepared(NamedTuple):
    pair: Pair
    predictions: Images
    targets: Images
    mask: Tensor | None
    whole_pixels: int  # of the target, before any crop
    frame: int | None = None
    digests: tuple[str, ...] = ()  # of the files

    @property
    def shape(self) -> torch.Size:
        return _any(self.targets).shape

    @property
    def pixels(self) -> int:
        return self.shape[-2:].numel()


def prepared(
    pair: Pair, y: Picture, x: Picture, mask: Tensor | None, options: Options, frame: int | None = None
) -> Prepared:
    """Raises a `ValueError` that names the cause if the two cannot be compared."""
    if options.to_srgb is None:
        comparability.check_spaces(pair, y, x)
    if y.extra_bands != x.extra_bands:
        log.warning("%s: the bands that it and its target do not both have are left out", pair.prediction)
        y, x = y.without_extra_bands(), x.without_extra_bands()
    if mask is not None and mask.shape[-2:] != _any(x.images).shape[-2:]:
        raise ValueError(
            f"the mask of {pair.prediction} is {_size(mask)}, but its target is {_size(_any(x.images))}"
        )
    item = _of_one_size(Prepared(pair, y.images, x.images, mask, _any(x.images)[0].numel(), frame), options)
    if y.is_deep or x.is_deep or any(r.data_range or r.own_range for r in x.images):
        _check_values(item, checks_scale=options.to_srgb is not False and (y.is_deep or x.is_deep))
    item = _with_same_channels(item)
    (height, width), crop = item.shape[-2:], options.crop
    if min(height, width) <= 2 * crop:
        raise ValueError(
            f"{pair.prediction}: cropping {crop} from each border leaves nothing of {width}×{height}"
        )
    item = _aligned(item, options.max_shift) if options.align else item
    item = _cut(item, (crop, crop), (crop, crop), (height - 2 * crop, width - 2 * crop))
    if item.mask is not None and not item.mask.any():
        raise ValueError(f"{pair.prediction}: its mask leaves no pixel to score")
    return item


def _any(images: Images) -> Tensor:
    return next(iter(images.values()))


def _size(image: Tensor) -> str:
    return f"{image.shape[-1]}×{image.shape[-2]}"


def _of_one_size(item: Prepared, options: Options) -> Prepared:
    pair, y, x = item.pair, _any(item.predictions), _any(item.targets)
    if y.shape[-2:] == x.shape[-2:]:
        return item
    if options.resize:
        return item._replace(predictions={r: _resized(y, x.shape[-2:]) for r, y in item.predictions.items()})
    if not options.crop_to_common:
        raise ValueError(f"{pair.prediction} is {_size(y)}, but its target {pair.target} is {_size(x)}")
    of_y, of_x = regions.best_corners(y, x, item.mask)
    if any(of_y + of_x) and not item.frame:
        top, left = map(max, of_y, of_x)
        log.warning(
            "%s: it fits its target %d rows and %d columns in, and is cropped there",
            pair.prediction,
            top,
            left,
        )
    return _cut(item, of_y, of_x, tuple(map(min, y.shape[-2:], x.shape[-2:])))


def _resized(image: Tensor, size: torch.Size) -> Tensor:
    """Resize as Pillow's bicubic filter does. Overshoot is cut off, as it would be in a file."""
    resized = F.interpolate(image[None], size, mode="bicubic", antialias=True)[0]
    return resized.clamp(min(float(image.min()), 0), max(float(image.max()), 1))


def _cut(item: Prepared, of_y: Corner, of_x: Corner, size: tuple[int, ...]) -> Prepared:
    """Keep the parts of that size which start at the two corners. The mask goes with the target."""
    y, x = ((..., slice(top, top + size[0]), slice(left, left + size[1])) for top, left in (of_y, of_x))
    return item._replace(
        predictions={reading: image[y] for reading, image in item.predictions.items()},
        targets={reading: image[x] for reading, image in item.targets.items()},
        mask=None if item.mask is None else item.mask[x],
    )


def _check_values(item: Prepared, checks_scale: bool) -> None:
    for reading, target in item.targets.items():
        y, x = (
            image if item.mask is None else image.where(item.mask > 0, 0)
            for image in (item.predictions[reading], target)
        )
        comparability.check_values(
            item.pair, (y, x), reading, checks_scale and (len(y) == len(x) or 1 in (len(y), len(x)))
        )


def _with_same_channels(item: Prepared) -> Prepared:
    predictions, targets = {}, {}
    for reading, x in item.targets.items():
        y = item.predictions[reading]
        if len(y) != len(x) and {len(y), len(x)} != {1, 3}:
            raise ValueError(
                f"{item.pair.prediction} has {len(y)} channels, but its target {item.pair.target} has "
                f"{len(x)}"
            )
        if 1 in (len(y), len(x)):
            y, x = (_luma(image) if reading.is_luma else image.expand(3, -1, -1) for image in (y, x))
        predictions[reading], targets[reading] = y, x
    return item._replace(predictions=predictions, targets=targets)


def _luma(image: Tensor) -> Tensor:
    """Beside a grey file, which is luma already, so is grey that was saved as RGB."""
    return image[:1] if bool((image == image[:1]).all()) else studio_luma(image)


def _aligned(item: Prepared, max_shift: float) -> Prepared:
    """The shift is found once, on the reading that has the most channels."""
    reading = max(item.targets, key=lambda each: (not each.is_light, len(item.targets[each])))
    y, x, mask = item.predictions[reading], item.targets[reading], item.mask
    found = align(y, x, mask, max_shift=max_shift)
    is_valid = found.mask.float() if mask is None else found.mask * mask
    if shift := regions.larger_shift(y, x, mask, found.target, is_valid, max_shift):
        raise ValueError(
            f"{item.pair.prediction} lies {shift} pixels off its target, and --align moves by up to "
            f"{max_shift:g}; raise that with --max-shift"
        )
    shown = {r: image if mask is None else image.where(mask > 0, 0) for r, image in item.targets.items()}
    targets = {
        r: found.target if r == reading else warp(image[None], found.shift[None])[0][0]
        for r, image in shown.items()
    }
    return item._replace(targets=targets, mask=is_valid)
