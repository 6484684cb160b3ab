"""Decode pairs in worker threads, a bounded way ahead of whoever uses them."""

import itertools
import logging
import os
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..files import frames, video
from ..files.folders import is_video
from ..files.frames import Frame
from ..files.images import Picture, Reading, pictures_in, read_as
from ..files.pairs import Pair
from ..files.provenance import file_digest
from .options import Options
from .preparing import Prepared, prepared

log = logging.getLogger(__name__)

_PIXELS_AHEAD, _MOST_AHEAD = 2**22, 32
_AS_MASK = Reading(background=(0.0, 0.0, 0.0))  # transparent pixels do not count

Decoding = Future[tuple[Picture, str]]


class Failure(NamedTuple):
    cause: str


@dataclass
class Loader:
    device: torch.device  # where the pairs will be used
    readings: Collection[Reading]
    options: Options = field(default_factory=Options)
    masks: Mapping[Pair, str] | None = None
    sequences: Collection[Pair] = ()  # the pairs of videos, stacks and animations
    curves: Collection[str] = ()  # "pq" and "sdr", as far as a metric takes a video's values for those
    takes_digests: bool = False

    def __post_init__(self) -> None:
        self._said: set[str] = set()
        self._read_mask = lru_cache(maxsize=1)(self._decoded_mask)

    def __call__(
        self, pairs: Iterable[Pair], done: Mapping[Pair, Collection[int]] | None = None
    ) -> Iterator[Prepared | Failure]:
        """Yield the pairs, or their frames that are not `done`, in order."""
        for are_sequences, group in itertools.groupby(pairs, lambda pair: pair in self.sequences):
            if are_sequences:
                for pair in group:
                    yield from self._frames(pair, (done or {}).get(pair, ()))
            else:
                yield from self._stills(group)

    def _stills(self, pairs: Iterable[Pair]) -> Iterator[Prepared | Failure]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        workers = self.options.workers or min(cores, 8)
        pool = ThreadPoolExecutor(workers)
        # Torch's threads wait for each other after every operation, so sharing cores halves their speed.
        takes_turns = self.device.type == "cpu" and torch.get_num_threads() > max(cores - workers, 1)

        def read(path: str) -> Decoding:
            return pool.submit(self._decoded, path)

        read_target = lru_cache(maxsize=2)(read)  # neighbours that share a target decode it once
        ahead: deque[tuple[Pair, Decoding, Decoding]] = deque()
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
                    item = self._collected(*ahead.popleft())
                    pixels = item.pixels if isinstance(item, Prepared) else pixels
                    yield item
            pool.shutdown(wait=takes_turns)
            while ahead:
                yield self._collected(*ahead.popleft())
        finally:
            pool.shutdown(cancel_futures=True)

    def _decoded(self, path: str) -> tuple[Picture, str]:
        return read_as(path, self.readings, self.options.max_pixels), self._digest(path)

    def _digest(self, path: str) -> str:
        return file_digest(path) if self.takes_digests else ""

    def _collected(self, pair: Pair, *decodings: Decoding) -> Prepared | Failure:
        if causes := dict.fromkeys(str(each.exception()) for each in decodings if each.exception()):
            return Failure("; ".join(causes))
        (y, x), digests = zip(*(each.result() for each in decodings), strict=True)
        try:
            _check_lengths(pair, y, x)
            if x.frames > 1:
                raise ValueError(f"{pair.target} has {x.frames} frames, but one image is needed here")
            mask, of_mask = (None, ()) if self.masks is None else self._read_mask(self._mask_path(pair))
            item = prepared(pair, y, x, mask, self.options)
        except ValueError as error:
            return Failure(str(error))
        return item._replace(frame=0 if self.sequences else None, digests=(*digests, *of_mask))

    def _mask_path(self, pair: Pair) -> str:
        if not self.masks or pair not in self.masks:
            raise ValueError(f"{pair.prediction}: no mask has its name or that of its target")
        return self.masks[pair]

    def _decoded_mask(self, path: str) -> tuple[Tensor, tuple[str]]:
        return next(self._masks_in(path)), (self._digest(path),)

    def _masks_in(self, path: str) -> Iterator[Tensor]:
        """Yield a mask for each frame. A single image serves them all."""
        for picture in pictures_in(path, [_AS_MASK], self.options.max_pixels):
            mask = picture.images[_AS_MASK].mean(0, keepdim=True).clamp(min=0)
            if not mask.isfinite().all():
                raise ValueError(f"{path}: it holds NaN or infinite values")
            yield from itertools.repeat(mask) if picture.frames == 1 else [mask]
        raise ValueError(f"the mask {path} has too few frames")

    def _frames(self, pair: Pair, done: Collection[int]) -> Iterator[Prepared | Failure]:
        """A failure ends them."""
        try:
            files = [*pair] if self.masks is None else [*pair, self._mask_path(pair)]
            masks = self._masks_in(files[2]) if files[2:] else itertools.repeat(None)
            digests = tuple(map(self._digest, files))
            pictures = self._of_videos(pair, done) if any(map(is_video, pair)) else self._of_stacks(pair)
            for (index, both), mask in zip(pictures, masks, strict=False):
                if both and index not in done:
                    yield prepared(pair, *both, mask, self.options, index)._replace(digests=digests)
        except ValueError as error:
            yield Failure(str(error))

    def _of_stacks(self, pair: Pair) -> Iterator[tuple[int, tuple[Picture, Picture] | None]]:
        ys, xs = (pictures_in(path, self.readings, self.options.max_pixels) for path in pair)
        for index, (y, x) in enumerate(zip(ys, xs, strict=False)):
            _check_lengths(pair, y, x)
            yield index, (y, x)

    def _of_videos(
        self, pair: Pair, done: Collection[int]
    ) -> Iterator[tuple[int, tuple[Picture, Picture] | None]]:
        for index, y, x in video.paired_frames(pair, self.options.hints, self.options.max_pixels, self._say):
            yield index, None if index in done else self._shown(pair, y, x)

    def _say(self, note: str) -> None:
        """Log a warning once, although every frame may cause it."""
        if note not in self._said:
            self._said.add(note)
            log.warning("%s", note)

    def _shown(self, pair: Pair, y: Frame, x: Frame) -> tuple[Picture, Picture]:
        y, x, assumption = frames.completed(y, x)
        both = f"{pair.prediction} and {pair.target}"
        if (colours := " and in ".join(frames.colour_differences(y, x))) and self.options.to_srgb is None:
            raise ValueError(
                f"{both} differ in {colours}. Convert one, or compare their values with --as-stored"
            )
        if assumption and not all(reading.is_stored_luma for reading in self.readings):
            self._say(assumption)
        for difference in frames.other_differences(y, x):
            self._say(f"{both} differ in {difference}; that is not corrected")
        if y.tags.siting != x.tags.siting and y.planes[-1].shape == x.planes[-1].shape != x.planes[0].shape:
            self._say(f"{both} are tagged with different sitings of chroma")
        return self._picture(pair.prediction, y, x), self._picture(pair.target, x, x)

    def _picture(self, path: str, frame: Frame, target: Frame) -> Picture:
        if frame.alpha is not None:
            self._say(f"{path}: its transparent pixels are laid over the background, by default white")
        if frame.curve in ("pq", "hlg") and "sdr" in self.curves:
            advice = "; display-nlpd:transfer=pq reads it as light" * (frame.curve == "pq")
            self._say(f"{path}: its HDR values ({str(frame.curve).upper()}) are read as SDR{advice}")
        elif frame.curve and frame.curve != "pq" and "pq" in self.curves:
            self._say(f"{path}: it is read with transfer=pq, but tagged with another curve")
        rgb = lru_cache(partial(frames.to_rgb, frame))
        try:
            return Picture(
                {
                    r: frames.to_luma(frame, target, r.background) if r.is_stored_luma else rgb(r.background)
                    for r in self.readings
                }
            )
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def _check_lengths(pair: Pair, y: Picture, x: Picture) -> None:
    if y.frames != x.frames:
        raise ValueError(
            f"{pair.prediction} has {y.frames} frames, but its target {pair.target} has {x.frames}"
        )
