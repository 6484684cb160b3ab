"""Score loaded pairs in batches, and hand the results back in order."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

import torch

from .._files.score_file import Row
from .._metrics.base import Metric
from .choices import Scorer
from .prefetch import Failure, Loaded

_MOST_PAIRS = 256  # tiny images would otherwise wait long before they reach the disk


def default_batch_pixels(device: torch.device) -> int:
    return 2**20 if device.type == "cpu" else 2**23


def score_in_batches(
    items: Iterable[Loaded | Failure], metrics: Mapping[str, Scorer], device: torch.device, batch_pixels: int
) -> Iterator[tuple[Loaded | Failure, Row | Failure]]:
    """Each item with its row, or with the reason why it has none."""
    for window in _windows(items, batch_pixels):
        results: dict[int, Row | Failure] = {}
        for batch in _batches([item for item in window if isinstance(item, Loaded)]):
            results.update(zip(map(id, batch), _score(batch, metrics, device), strict=True))
        for item in window:
            yield item, item if isinstance(item, Failure) else results[id(item)]


def _windows(items: Iterable[Loaded | Failure], budget: int) -> Iterator[list[Loaded | Failure]]:
    window: list[Loaded | Failure] = []
    total = 0
    for item in items:
        pixels = item.target[0].numel() if isinstance(item, Loaded) else 0
        if window and (total + pixels > budget or len(window) == _MOST_PAIRS):
            yield window
            window, total = [], 0
        window.append(item)
        total += pixels
    yield window


def _batches(items: list[Loaded]) -> Iterable[list[Loaded]]:
    """Pairs that share a target make a batch of their own, and the others one for each size."""
    uses = Counter(item.pair.target for item in items)
    batches = defaultdict(list)
    for item in items:
        batches[item.pair.target if uses[item.pair.target] > 1 else None, item.target.shape].append(item)
    return batches.values()


def _score(batch: list[Loaded], metrics: Mapping[str, Scorer], device: torch.device) -> list[Row | Failure]:
    try:
        columns = _columns(batch, metrics, device)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, (MemoryError, torch.OutOfMemoryError)) and "allocate memory" not in str(
            error
        ):
            raise
        columns = None
    if columns is None:  # outside the handler, which keeps the failed attempt's tensors alive
        if len(batch) == 1:
            return [Failure(f"{batch[0].pair.prediction}: out of memory on {device}")]
        return [result for item in batch for result in _score([item], metrics, device)]
    results: list[Row | Failure] = []
    for item, *values in zip(batch, *columns, strict=True):
        scores = dict(zip(metrics, values, strict=True))
        if spoiled := [name for name, value in scores.items() if not math.isfinite(value)]:
            results.append(Failure(f"{item.pair.prediction}: its {spoiled[0]} score is not finite"))
        else:
            results.append({**item.pair._asdict(), **scores})
    return results


@torch.no_grad()
def _columns(batch: list[Loaded], metrics: Mapping[str, Scorer], device: torch.device) -> list[list[float]]:
    is_shared = len({item.pair.target for item in batch}) == 1
    predictions = torch.stack([item.prediction for item in batch]).to(device)
    targets = torch.stack([item.target for item in (batch[:1] if is_shared else batch)]).to(device)
    columns = []
    for name, metric in metrics.items():
        # Other libraries' metrics do not broadcast.
        scores = metric(
            predictions, targets if isinstance(metric, Metric) else targets.expand_as(predictions)
        )
        if scores.numel() != len(batch):
            raise ValueError(
                f"{name} must give one score for each of {len(batch)} images; got {tuple(scores.shape)}"
            )
        columns.append(scores.flatten().tolist())
    return columns
