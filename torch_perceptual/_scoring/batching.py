"""Score loaded pairs in batches, and hand the results back in order."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext

import torch

from .._files.score_file import Row
from .._kernels.choice import backend, requested
from .._metrics.base import Metric
from .._metrics.peers import Peer, TooSmallError
from .choices import Column
from .prefetch import Failure, Loaded

_MOST_PAIRS = 256  # tiny images would otherwise wait long before they reach the disk
_SMALL_JOB = 2**22  # pixels, which the reference scores sooner than a kernel loads
# As the allocators of Linux, macOS, Windows, MPS and the GPU libraries word it.
_NO_MEMORY = re.compile(
    r"allocate memory|out of memory|not enough memory|bad.alloc|ALLOC_FAILED|invalid buffer size", re.I
)


def default_batch_pixels(device: torch.device) -> int:
    return 2**20 if device.type == "cpu" else 2**23


def takes_masks(metric: object) -> bool:
    return isinstance(metric, Metric) and not isinstance(metric, Peer)


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, (MemoryError, torch.OutOfMemoryError)) or bool(_NO_MEMORY.search(str(error)))


def score_in_batches(
    items: Iterable[Loaded | Failure],
    columns: Mapping[str, Column],
    device: torch.device,
    batch_pixels: int,
    count: float = math.inf,
) -> Iterator[tuple[Loaded | Failure, Row | Failure]]:
    """Yield each of about `count` items with its row, or with the reason why it has none."""
    for window in _windows(items, batch_pixels):
        results: dict[int, Row | Failure] = {}
        for batch in _batches([item for item in window if isinstance(item, Loaded)]):
            is_small = requested() == "auto" and count * batch[0].size.numel() <= _SMALL_JOB
            with backend("reference") if is_small else nullcontext():
                results.update(zip(map(id, batch), _score(batch, columns, device), strict=True))
        for item in window:
            yield item, item if isinstance(item, Failure) else results[id(item)]


def _windows(items: Iterable[Loaded | Failure], budget: int) -> Iterator[list[Loaded | Failure]]:
    window: list[Loaded | Failure] = []
    total = 0
    for item in items:
        pixels = item.size.numel() if isinstance(item, Loaded) else 0
        if window and (total + pixels > budget or len(window) == _MOST_PAIRS):
            yield window
            window, total = [], 0
        window.append(item)
        total += pixels
    yield window


def _target_of(item: Loaded) -> tuple[object, int | None]:
    return item.pair if item.has_own_target else item.pair.target, item.frame


def _batches(items: list[Loaded]) -> Iterable[list[Loaded]]:
    """Pairs that share a target make a batch of their own, and the others one for each size."""
    uses = Counter(map(_target_of, items))
    batches = defaultdict(list)
    for item in items:
        batches[_target_of(item) if uses[_target_of(item)] > 1 else None, item.size].append(item)
    return batches.values()


def _score(batch: list[Loaded], columns: Mapping[str, Column], device: torch.device) -> list[Row | Failure]:
    try:
        table = _table(batch, columns, device)
    except TooSmallError as error:
        return [Failure(f"{item.pair.prediction}: {error}") for item in batch]
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        table = None
    if table is None:  # outside the handler, which keeps the failed attempt's tensors alive
        if len(batch) == 1:
            return [Failure(f"{batch[0].pair.prediction}: out of memory on {device}")]
        return [result for item in batch for result in _score([item], columns, device)]
    results: list[Row | Failure] = []
    for item, *values in zip(batch, *table, strict=True):
        scores = dict(zip(columns, values, strict=True))
        is_perfect = {name: v == math.inf and columns[name].higher_is_better for name, v in scores.items()}
        if spoiled := [
            name for name, value in scores.items() if not (math.isfinite(value) or is_perfect[name])
        ]:
            results.append(Failure(f"{item.pair.prediction}: its {spoiled[0]} score is not finite"))
        else:
            results.append(
                {**item.pair._asdict(), **({} if item.frame is None else {"frame": item.frame}), **scores}
            )
    return results


@torch.no_grad()
def _table(batch: list[Loaded], columns: Mapping[str, Column], device: torch.device) -> list[list[float]]:
    with_targets = batch[:1] if len(set(map(_target_of, batch))) == 1 else batch
    stacks = {
        reading: (
            torch.stack([item.predictions[reading] for item in batch]).to(device),
            torch.stack([item.targets[reading] for item in with_targets]).to(device),
        )
        for reading in batch[0].targets
    }
    masks = [item.mask for item in batch if item.mask is not None]
    table, mask = [], [torch.stack(masks).to(device)] if masks else []
    for name, (metric, reading) in columns.items():
        predictions, targets = stacks[reading]
        if takes_masks(metric):
            scores = metric(predictions, targets, *mask)
        else:  # other libraries' metrics do not broadcast either
            scores = metric(predictions, targets.expand_as(predictions))
        if scores.numel() != len(batch):
            raise ValueError(
                f"{name} must give one score for each of {len(batch)} images; got {tuple(scores.shape)}"
            )
        table.append(scores.flatten().tolist())
    return table
