"""Score prepared pairs in batches, and hand the results back in order."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import cache

import torch
from torch import Tensor

from ..files.score_file import Row
from ..kernels.choice import backend, requested
from ..losses.base import Metric
from ..losses.baselines import Peer
from .choices import Column
from .loading import Failure
from .preparing import Prepared

Results = list[Row | Failure]

_MOST_PAIRS = 256  # tiny images would otherwise wait long before they reach the disk
_SMALL_JOB = 2**22  # pixels, which the reference scores sooner than a kernel loads
# As the allocators of Linux, macOS, Windows, MPS and the GPU libraries word it.
_NO_MEMORY = re.compile(
    r"allocate memory|out of memory|not enough memory|bad.alloc|ALLOC_FAILED|invalid buffer size", re.I
)


def takes_masks(metric: object) -> bool:
    return isinstance(metric, Metric) and not isinstance(metric, Peer)


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, (MemoryError, torch.OutOfMemoryError)) or bool(_NO_MEMORY.search(str(error)))


def score_in_batches(
    items: Iterable[Prepared | Failure],
    columns: Mapping[str, Column],
    device: torch.device,
    count: float,
    batch_pixels: int | None = None,
) -> Iterator[tuple[Prepared | Failure, Row | Failure]]:
    """Yield each of about `count` items with its row, or with the reason why it has none."""
    budget = batch_pixels or (2**20 if device.type == "cpu" else 2**23)
    waiting: Iterable[tuple[Prepared | Failure, Row | Failure]] = ()
    for window in _windows(items, budget):
        started = []
        for batch in _batches([item for item in window if isinstance(item, Prepared)], budget):
            is_small = requested() == "auto" and count * batch[0].pixels <= _SMALL_JOB
            with backend("reference") if is_small else nullcontext():
                started.append((batch, _start(batch, columns, device)))
        yield from waiting
        waiting = _in_order(window, started)
        if device.type != "cuda":  # a GPU works on this window while the next is read and copied
            yield from waiting
    yield from waiting


def _in_order(
    window: list[Prepared | Failure], started: list[tuple[list[Prepared], Callable[[], Results]]]
) -> Iterator[tuple[Prepared | Failure, Row | Failure]]:
    results = {
        id(item): each for batch, finish in started for item, each in zip(batch, finish(), strict=True)
    }
    for item in window:
        yield item, item if isinstance(item, Failure) else results[id(item)]


def _windows(items: Iterable[Prepared | Failure], budget: int) -> Iterator[list[Prepared | Failure]]:
    window: list[Prepared | Failure] = []
    total = 0
    for item in items:
        pixels = item.pixels * -(-item.shape[0] // 3) if isinstance(item, Prepared) else 0
        if window and (total + pixels > budget or len(window) == _MOST_PAIRS):
            yield window
            window, total = [], 0
        window.append(item)
        total += pixels
    yield window


def _target_of(item: Prepared) -> Hashable:
    return tuple((image.data_ptr(), image.shape) for image in item.targets.values())


def _batches(items: list[Prepared], budget: int) -> Iterable[list[Prepared]]:
    """Pairs of one shape make a batch. Those that share a target make their own, if it is large enough."""
    uses = Counter(map(_target_of, items))
    batches = defaultdict(list)
    for item in items:
        sharers = uses[_target_of(item)]
        is_shared = sharers > 1 and sharers * item.pixels >= budget // 8
        batches[_target_of(item) if is_shared else tuple(x.shape for x in item.targets.values())].append(item)
    return batches.values()


def _start(
    batch: list[Prepared], columns: Mapping[str, Column], device: torch.device
) -> Callable[[], Results]:
    """Set the device to work, and return the function that waits for the results."""

    def failed(cause: object) -> Callable[[], Results]:
        failures: Results = [Failure(f"{item.pair.prediction}: {cause}") for item in batch]
        return lambda: failures

    try:
        for metric, reading, _ in columns.values():
            if isinstance(metric, Metric):
                metric.check_channels(batch[0].targets[reading])
    except ValueError as error:
        return failed(error)
    try:
        table = _table(batch, columns, device)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        table = None
    if table is None:  # outside the handler, which keeps the failed attempt's tensors alive
        if len(batch) == 1:
            return failed(f"out of memory on {device}")
        singles = [_start([item], columns, device)()[0] for item in batch]
        return lambda: singles
    arrival = torch.cuda.current_stream(device).record_event() if device.type == "cuda" else None

    def finish() -> Results:
        if arrival:
            arrival.synchronize()
        rows = zip(*(scores.tolist() for scores in table), strict=True)
        return [
            _row(item, dict(zip(columns, row, strict=True)), columns)
            for item, row in zip(batch, rows, strict=True)
        ]

    return finish


def _row(item: Prepared, scores: dict[str, float], columns: Mapping[str, Column]) -> Row | Failure:
    for name, value in scores.items():
        if not (math.isfinite(value) or (value == math.inf and columns[name].higher_is_better)):
            return Failure(f"{item.pair.prediction}: its {name} score is not finite")
    return {**item.pair._asdict(), **({} if item.frame is None else {"frame": item.frame}), **scores}


@torch.no_grad()
def _table(batch: list[Prepared], columns: Mapping[str, Column], device: torch.device) -> list[Tensor]:
    """Return each column's scores on the host. Those from a GPU are still on their way."""
    with_targets = batch[:1] if len(set(map(_target_of, batch))) == 1 else batch
    stacks = {
        reading: (
            _stacked([item.predictions[reading] for item in batch], device),
            _stacked([item.targets[reading] for item in with_targets], device),
        )
        for reading in batch[0].targets
    }
    masks = [item.mask for item in batch if item.mask is not None]
    table, mask = [], [_stacked(masks, device)] if masks else []
    for name, (metric, reading, _) in columns.items():
        predictions, targets = stacks[reading]
        if takes_masks(metric):
            scores = metric(predictions, targets, *mask)
        else:  # other libraries' metrics do not broadcast either
            scores = metric(predictions, targets.expand_as(predictions))
        if scores.numel() != len(batch):
            raise ValueError(
                f"{name} must give one score for each of {len(batch)} images; got {tuple(scores.shape)}"
            )
        table.append(scores.flatten().to("cpu", non_blocking=device.type == "cuda"))
    return table


def _stacked(images: list[Tensor], device: torch.device) -> Tensor:
    if device.type != "cuda":
        return torch.stack(images).to(device)
    # From pinned memory and on a stream of its own, the copy runs beside the work on the batch before.
    pinned = torch.empty(len(images), *images[0].shape, dtype=images[0].dtype, device="cpu", pin_memory=True)
    working, copying = torch.cuda.current_stream(device), _stream_for_copies(device)
    with torch.cuda.stream(copying):
        stack = torch.stack(images, out=pinned).to(device, non_blocking=True)
    working.wait_stream(copying)
    stack.record_stream(working)
    return stack


@cache
def _stream_for_copies(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)
