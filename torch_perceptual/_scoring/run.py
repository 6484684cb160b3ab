"""Score image files."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from .. import _options
from .._atomic import check_writable
from .._defaults import MAX_PIXELS
from .._files.pairs import Pair, find_pairs
from .._files.score_file import Row, ScoreFile, identity
from .._metrics.base import Metric
from .._options import PathLike
from .._terminal import track
from . import distributed
from .batching import default_batch_pixels, score_in_batches
from .choices import Metrics, Scorer, named_metrics, pick_device
from .prefetch import Failure, Loaded, Loader
from .rounded_luma import with_rounded_luma

log = logging.getLogger(__name__)


def score(
    prediction: PathLike,
    target: PathLike | None = None,
    metrics: Metrics = "nlpd",
    *,
    output: PathLike | None = None,
    maps: PathLike | None = None,
    resume: bool = False,
    drop_suffix: str | Sequence[str] = (),
    crop: int = 0,
    round_luma: bool = False,
    max_pixels: int = MAX_PIXELS,
    batch_pixels: int | None = None,
    workers: int | None = None,
    device: str | torch.device | None = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Score two files, two folders, a folder against one target, or a CSV of pairs.

    A pair that cannot be scored and a file without a partner are logged as errors, on the logger
    `torch_perceptual`, and left out. Under `torchrun`, call this on every rank: they share the
    pairs, the first writes, and all get the whole table.

    Args:
        prediction: A file or folder. Without `target`, a CSV with the columns `prediction` and `target`.
        target: A file or folder.
        metrics: Names as for `-m`, metric modules, or a dict from column names to either. The dict
            may also hold functions from two batches `(N, 3, H, W)` to `N` scores.
        output: A `.csv` or `.json` file, which gets each row as it is finished.
        maps: A folder for one picture a pair.
        resume: Keep the rows in `output` and score only the rest.
        drop_suffix: Endings of file names, such as `"_x4"`, to ignore when pairing.
        crop: Pixels to remove from each border.
        round_luma: Round luma to 8 bits for NLPD, as the authors' MATLAB program does.
        max_pixels: Larger images are refused.
        batch_pixels: The most pixels in a batch. By default 1 million on a CPU, else 8 million.
        workers: Threads that decode. By default one a core, up to 8.
        device: By default the best one present.
        progress: Show a progress bar on standard error.

    Returns:
        One dict a pair: the paths `prediction` and `target`, then a score for each metric.
    """
    chosen = pick_device(device)
    scorers = named_metrics(metrics, chosen)
    if round_luma:
        scorers = with_rounded_luma(scorers)
    load = Loader(chosen, crop, max_pixels, workers)
    budget = _options.integer("batch_pixels", batch_pixels or default_batch_pixels(chosen), at_least=1)
    file = None if output is None else ScoreFile(Path(output), list(scorers))
    if resume and file is None:
        raise ValueError("resume needs the output file of the run to continue")

    def prepare() -> tuple[list[Pair], dict[Pair, Path], list[Row]]:
        suffixes = [drop_suffix] if isinstance(drop_suffix, str) else drop_suffix
        pairs = find_pairs(Path(prediction), None if target is None else Path(target), suffixes)
        if not pairs:
            raise ValueError(f"found no pairs of images to score in {prediction}")
        pictures = {}
        if maps is not None:
            from .heat_maps import picture_paths  # plotting is slow to import

            pictures = picture_paths(Path(maps), pairs)
            Path(maps).mkdir(parents=True, exist_ok=True)
            check_writable(Path(maps, "map.png"))
        earlier = []
        if file is not None:
            check_writable(file.path, inputs=map(Path, [prediction, *scorers]))
            earlier = file.finished_rows() if resume else []
            file.rewrite(earlier)
        return pairs, pictures, earlier

    def work(share: Sequence[Pair]) -> Iterator[tuple[Row | None, str | None]]:
        for item, result in score_in_batches(load(share), scorers, chosen, budget):
            if isinstance(result, Failure):
                yield None, result.cause
            elif pictures and isinstance(item, Loaded):
                yield result, _draw(item, scorers, chosen, pictures[item.pair])
            else:
                yield result, None

    with distributed.joined():
        pairs, pictures, rows = distributed.from_first(prepare)
        is_resumed, remaining = bool(rows), _remaining(pairs, rows)
        is_first = distributed.is_first()
        for row, problem in track(
            distributed.shared_map(work, remaining), "Scoring", len(remaining), progress and is_first
        ):
            if problem and is_first:
                log.error("%s", problem)
            if row:
                rows.append(row)
                if file and is_first:
                    file.append(row)
        if is_resumed:
            order = {identity(*pair): index for index, pair in enumerate(pairs)}
            rows.sort(key=lambda row: order.get(_identity_of(row), -1))
            if file and is_first:
                file.rewrite(rows)
    return rows


def _remaining(pairs: list[Pair], rows: list[Row]) -> list[Pair]:
    """Counted, because a table may list a pair more than once."""
    done, remaining = Counter(map(_identity_of, rows)), []
    for pair in pairs:
        if done and done[identity(*pair)] > 0:
            done[identity(*pair)] -= 1
        else:
            remaining.append(pair)
    return remaining


def _identity_of(row: Row) -> Pair:
    return identity(row["prediction"], row["target"])


def _draw(item: Loaded, scorers: dict[str, Scorer], device: torch.device, path: Path) -> str | None:
    """Returns what went wrong, since a picture that fails must not cost the score."""
    from .heat_maps import draw

    try:
        draw(item, {name: m for name, m in scorers.items() if isinstance(m, Metric)}, device, path)
    except (OSError, MemoryError, torch.OutOfMemoryError) as error:
        return f"{path}: {error}"
    return None
