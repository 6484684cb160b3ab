"""Decode pairs in worker threads, a bounded way ahead of whoever uses them."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _options
from .._defaults import MAX_PIXELS
from .._files.images import read_image
from .._files.pairs import Pair

_PIXELS_AHEAD, _MOST_AHEAD = 2**22, 32


class Loaded(NamedTuple):
    pair: Pair
    prediction: Tensor
    target: Tensor


class Failure(NamedTuple):
    cause: str


@dataclass
class Loader:
    device: torch.device  # where the pairs will be used
    crop: int = 0
    max_pixels: int = MAX_PIXELS
    workers: int | None = None

    def __post_init__(self) -> None:
        _options.integer("crop", self.crop, at_least=0)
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

        def read(path: str) -> Future[Tensor]:
            return pool.submit(read_image, path, max_pixels=self.max_pixels)

        read_target = lru_cache(maxsize=2)(read)
        ahead: deque[tuple[Pair, Future[Tensor], Future[Tensor]]] = deque()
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
                    pixels = item.target[0].numel() if isinstance(item, Loaded) else pixels
                    yield item
            pool.shutdown(wait=takes_turns)
            while ahead:
                yield self._collect(*ahead.popleft())
        finally:
            pool.shutdown(cancel_futures=True)

    def _collect(self, pair: Pair, *futures: Future[Tensor]) -> Loaded | Failure:
        if causes := dict.fromkeys(str(future.exception()) for future in futures if future.exception()):
            return Failure("; ".join(causes))
        prediction, target = (future.result() for future in futures)
        sizes = [f"{image.shape[-1]}×{image.shape[-2]}" for image in (prediction, target)]
        if prediction.shape != target.shape:
            return Failure(f"{pair.prediction} is {sizes[0]}, but its target {pair.target} is {sizes[1]}")
        if min(target.shape[-2:]) <= 2 * self.crop:
            return Failure(
                f"{pair.prediction}: cropping {self.crop} from each border leaves nothing of {sizes[0]}"
            )
        inside = slice(self.crop, -self.crop or None)
        return Loaded(pair, prediction[:, inside, inside], target[:, inside, inside])
