"""Decode pairs in worker threads, a bounded way ahead of whoever uses them."""

import logging
import os
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._files import frames, streams, video
from .._files.frames import Frame
from .._files.images import Reading, read_as
from .._files.pairs import Pair
from .._files.provenance import file_digest
from .._metrics.aligned import align
from .._support import checks
from .._support.defaults import MAX_PIXELS
from .regions import best_corners
from .workers import Workers

log = logging.getLogger(__name__)

_PIXELS_AHEAD, _MOST_AHEAD = 2**22, 32

Images = dict[Reading, Tensor]


class Loaded(NamedTuple):
    pair: Pair
    predictions: Images
    targets: Images
    digests: tuple[str, ...]  # of the two files
    frame: int | None = None
    mask: Tensor | None = None
    has_own_target: bool = False  # it was moved or cut, and differs from that of other pairs

    @property
    def size(self) -> torch.Size:
        return next(iter(self.targets.values())).shape[-2:]


class Failure(NamedTuple):
    cause: str


@dataclass
class Loader:
    device: torch.device  # where the pairs will be used
    readings: Collection[Reading] = (Reading(),)
    crop: int = 0
    crop_to_common: bool = False
    max_pixels: int = MAX_PIXELS
    workers: int | None = None
    hints: streams.Hints = field(default_factory=streams.Hints)
    resize: bool = False
    curves: Collection[str] = ()  # "pq" and "sdr", as far as a metric takes the values for those
    takes_digests: bool = False
    aligns: bool = False
    masks: dict[Pair, str] | None = None
    _said: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        checks.integer("crop", self.crop, at_least=0)
        checks.flag("crop_to_common", self.crop_to_common)
        if checks.flag("resize", self.resize) and self.crop_to_common:
            raise ValueError("resize and crop_to_common both settle different sizes; give one")
        checks.integer("max_pixels", self.max_pixels, at_least=1)
        self._read_mask = lru_cache(maxsize=1)(self._mask_in)
        if self.workers is not None:
            checks.integer("workers", self.workers, at_least=1)

    def __call__(self, pairs: Iterable[Pair]) -> Iterator[Loaded | Failure]:
        """Yield the pairs in the order given. Neighbouring pairs that share a target decode it once."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        workers = self.workers or min(cores, 8)
        pool = Workers(workers)
        # Torch's threads wait for each other after every operation, so sharing cores halves their speed.
        takes_turns = self.device.type == "cpu" and torch.get_num_threads() > max(cores - workers, 1)

        def read(path: str) -> Future[tuple[Images, str]]:
            return pool.submit(lambda: (read_as(path, self.readings, self.max_pixels), self._digest(path)))

        read_target = lru_cache(maxsize=2)(read)
        ahead: deque[tuple[Pair, Future[tuple[Images, str]], Future[tuple[Images, str]]]] = deque()
        pixels = _PIXELS_AHEAD
        try:
            for pair in pairs:
                ahead.append((pair, read(pair.prediction), read_target(pair.target)))
                # Small images need a longer queue, to keep the workers busy during a whole batch.
                most = max(workers, min(_PIXELS_AHEAD // pixels, _MOST_AHEAD))
                if takes_turns and len(ahead) >= most:
                    wait([future for _, *futures in ahead for future in futures])
                    most = 0
                while len(ahead) > most:
                    item = self._collect(*ahead.popleft())
                    pixels = item.size.numel() if isinstance(item, Loaded) else pixels
                    yield item
            pool.shutdown(wait=takes_turns)
            while ahead:
                yield self._collect(*ahead.popleft())
        finally:
            pool.shutdown(cancel_futures=True)

    def frames(self, pair: Pair, skipped: Collection[int] = ()) -> Iterator[Loaded | Failure]:
        """Yield the paired frames of two videos. A failure ends them."""
        digests = tuple(map(self._digest, pair))
        try:
            for index, y, x in video.paired_frames(pair, self.hints, self.max_pixels, self._say):
                if index not in skipped:
                    item = self._cropped(Loaded(pair, *self._converted(pair, y, x), digests, index))
                    yield item
                    if isinstance(item, Failure):
                        return
        except ValueError as error:
            yield Failure(str(error))

    def _digest(self, path: str) -> str:
        return file_digest(path) if self.takes_digests else ""

    def _say(self, note: str) -> None:
        """Log a warning once, although every frame may cause it."""
        if note not in self._said:
            self._said.add(note)
            log.warning("%s", note)

    def _converted(self, pair: Pair, y: Frame, x: Frame) -> tuple[Images, Images]:
        y, x, assumption = frames.completed(y, x)
        if assumption and not all(reading.is_stored_luma for reading in self.readings):
            self._say(assumption)
        for difference in frames.differences(y, x):
            self._say(f"{pair.prediction} and {pair.target} differ in {difference}; that is not corrected")
        if y.tags.siting != x.tags.siting and y.planes[-1].shape == x.planes[-1].shape != x.planes[0].shape:
            self._say(f"{pair.prediction} and {pair.target} are tagged with different sitings of chroma")

        def images(path: str, frame: Frame) -> Images:
            if frame.alpha is not None:
                self._say(f"{path}: its transparent pixels are laid over the background, by default white")
            if frame.curve in ("pq", "hlg") and "sdr" in self.curves:
                advice = "; display-nlpd:transfer=pq reads it as light" * (frame.curve == "pq")
                self._say(f"{path}: its HDR values ({str(frame.curve).upper()}) are read as SDR{advice}")
            elif frame.curve and frame.curve != "pq" and "pq" in self.curves:
                self._say(f"{path}: it is read with transfer=pq, but tagged with another curve")
            rgb = lru_cache(partial(frames.to_rgb, frame))
            try:
                return {
                    r: frames.to_luma(frame, x, r.background) if r.is_stored_luma else rgb(r.background)
                    for r in self.readings
                }
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None

        return images(pair.prediction, y), images(pair.target, x)

    def _collect(self, pair: Pair, *futures: Future[tuple[Images, str]]) -> Loaded | Failure:
        if causes := dict.fromkeys(str(future.exception()) for future in futures if future.exception()):
            return Failure("; ".join(causes))
        (predictions, targets), digests = zip(*(future.result() for future in futures), strict=True)
        return self._cropped(Loaded(pair, predictions, targets, digests))

    def _cropped(self, item: Loaded) -> Loaded | Failure:
        """Bring both images to one size, align them if that is wanted, and remove their borders."""
        if self.resize:
            item = item._replace(predictions={r: _resized(y, item.size) for r, y in item.predictions.items()})
        try:
            item = self._common_part(item if self.masks is None else item._replace(mask=self._mask_of(item)))
        except ValueError as error:
            return Failure(str(error))
        (height, width), name = item.size, item.pair.prediction
        if min(height, width) <= 2 * self.crop:
            return Failure(
                f"{name}: cropping {self.crop} from each border leaves nothing of {width}×{height}"
            )
        corner, inside = (self.crop, self.crop), (height - 2 * self.crop, width - 2 * self.crop)
        item = _cut(_aligned(item) if self.aligns else item, corner, corner, inside)
        if item.mask is not None and not item.mask.any():
            return Failure(f"{name}: its mask leaves no pixel to score")
        return item

    def _common_part(self, item: Loaded) -> Loaded:
        pair, (y, x) = item.pair, (next(iter(each.values())) for each in (item.predictions, item.targets))
        if y.shape[-2:] == x.shape[-2:]:
            return item
        if not self.crop_to_common:
            raise ValueError(f"{pair.prediction} is {_size(y)}, but its target {pair.target} is {_size(x)}")
        of_y, of_x = best_corners(y, x)
        if any(of_y + of_x):
            top, left = map(max, of_y, of_x)
            self._say(
                f"{pair.prediction}: it fits its target {top} rows and {left} columns in, "
                "and is cropped there"
            )
        size = tuple(map(min, y.shape[-2:], x.shape[-2:]))
        return _cut(item, of_y, of_x, size)._replace(has_own_target=any(of_x))

    def _mask_of(self, item: Loaded) -> Tensor:
        if not self.masks or item.pair not in self.masks:
            raise ValueError(f"{item.pair.prediction}: no mask has its name or that of its target")
        mask = self._read_mask(self.masks[item.pair])
        if mask.shape[-2:] != item.size:
            target = next(iter(item.targets.values()))
            raise ValueError(
                f"the mask {self.masks[item.pair]} is {_size(mask)}, but its target is {_size(target)}"
            )
        return mask

    def _mask_in(self, path: str) -> Tensor:
        """White counts in full. Black and transparent pixels do not count."""
        reading = Reading(background=(0.0, 0.0, 0.0))
        return read_as(path, [reading], self.max_pixels)[reading].mean(0, keepdim=True).clamp(min=0)


def _size(image: Tensor) -> str:
    return f"{image.shape[-1]}×{image.shape[-2]}"


def _cut(item: Loaded, of_y: tuple[int, int], of_x: tuple[int, int], size: tuple[int, ...]) -> Loaded:
    """Keep the parts of that size which start at the two corners. The mask goes with the target."""
    y, x = ((..., slice(top, top + size[0]), slice(left, left + size[1])) for top, left in (of_y, of_x))
    return item._replace(
        predictions={reading: image[y] for reading, image in item.predictions.items()},
        targets={reading: image[x] for reading, image in item.targets.items()},
        mask=None if item.mask is None else item.mask[x],
    )


def _aligned(item: Loaded) -> Loaded:
    found = {reading: align(item.predictions[reading], target) for reading, target in item.targets.items()}
    is_valid = next(iter(found.values())).mask.float()
    return item._replace(
        targets={reading: each.target for reading, each in found.items()},
        mask=is_valid if item.mask is None else item.mask * is_valid,
        has_own_target=True,
    )


def _resized(image: Tensor, size: torch.Size) -> Tensor:
    """Resize as Pillow's bicubic filter does. Overshoot is cut off, as it would be in a file."""
    if image.shape[-2:] == size:
        return image
    resized = F.interpolate(image[None], size, mode="bicubic", antialias=True)[0]
    return resized.clamp(min(float(image.min()), 0), max(float(image.max()), 1))
