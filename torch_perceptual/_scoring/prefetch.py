"""Decode pairs in worker threads, a bounded way ahead of whoever uses them."""

import logging
import os
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _options
from .._defaults import MAX_PIXELS
from .._files import video
from .._files.images import Reading, read_as
from .._files.pairs import Pair
from .._files.provenance import file_digest

log = logging.getLogger(__name__)

_PIXELS_AHEAD, _MOST_AHEAD = 2**22, 32

Images = dict[Reading, Tensor]


class Loaded(NamedTuple):
    pair: Pair
    predictions: Images
    targets: Images
    digests: tuple[str, ...]  # of the two files
    frame: int | None = None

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
    raw: video.RawFormat = field(default_factory=video.RawFormat)
    takes_digests: bool = False
    _said: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        _options.integer("crop", self.crop, at_least=0)
        _options.flag("crop_to_common", self.crop_to_common)
        _options.integer("max_pixels", self.max_pixels, at_least=1)
        if self.workers is not None:
            _options.integer("workers", self.workers, at_least=1)

    def __call__(self, pairs: Iterable[Pair]) -> Iterator[Loaded | Failure]:
        """In the order given. Neighbouring pairs that share a target decode it once."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        workers = self.workers or min(cores, 8)
        pool = ThreadPoolExecutor(workers)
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
        """Of two videos. A failure ends them."""
        digests = tuple(map(self._digest, pair))
        try:
            for index, (y, x) in enumerate(video.paired_frames(pair, self.raw, self.max_pixels)):
                if index not in skipped:
                    item = self._cropped(Loaded(pair, *self._converted(pair, y, x), digests, index))
                    yield item
                    if isinstance(item, Failure):
                        return
        except ValueError as error:
            yield Failure(str(error))

    def _digest(self, path: str) -> str:
        return file_digest(path) if self.takes_digests else ""

    def _converted(self, pair: Pair, y: video.Frame, x: video.Frame) -> tuple[Images, Images]:
        matrix, assumption = video.assumed_matrix(y, x)
        needs_rgb = not all(reading.is_stored_luma for reading in self.readings)
        if needs_rgb and assumption and assumption not in self._said:
            self._said.add(assumption)
            log.warning("%s", assumption)

        def images(path: str, frame: video.Frame) -> Images:
            try:
                rgb = video.to_rgb(frame, matrix) if needs_rgb else torch.empty(0)
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
            return {
                reading: video.to_luma(frame, x, matrix) if reading.is_stored_luma else rgb
                for reading in self.readings
            }

        return images(pair.prediction, y), images(pair.target, x)

    def _collect(self, pair: Pair, *futures: Future[tuple[Images, str]]) -> Loaded | Failure:
        if causes := dict.fromkeys(str(future.exception()) for future in futures if future.exception()):
            return Failure("; ".join(causes))
        (predictions, targets), digests = zip(*(future.result() for future in futures), strict=True)
        return self._cropped(Loaded(pair, predictions, targets, digests))

    def _cropped(self, item: Loaded) -> Loaded | Failure:
        pair, sizes = item.pair, (next(iter(item.predictions.values())).shape[-2:], item.size)
        names = [f"{width}×{height}" for height, width in sizes]
        if sizes[0] != sizes[1] and not self.crop_to_common:
            return Failure(f"{pair.prediction} is {names[0]}, but its target {pair.target} is {names[1]}")
        height, width = map(min, *sizes)
        if min(height, width) <= 2 * self.crop:
            return Failure(
                f"{pair.prediction}: cropping {self.crop} from each border leaves nothing of {width}×{height}"
            )
        inside = ..., slice(self.crop, height - self.crop), slice(self.crop, width - self.crop)
        predictions, targets = (
            {r: image[inside] for r, image in each.items()} for each in (item.predictions, item.targets)
        )
        return item._replace(predictions=predictions, targets=targets)
