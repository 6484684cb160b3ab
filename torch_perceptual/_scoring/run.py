"""Score image and video files."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from .._files import streams
from .._files.folders import is_video
from .._files.images import Background, Range, Reading
from .._files.pairs import Names, Pair, find_pairs
from .._files.provenance import seal
from .._files.score_file import Row, ScoreFile
from .._kernels.choice import backend
from .._metrics.peers import SSIM
from .._metrics.psnr import PSNR
from .._metrics.rmse import RMSE
from .._support import checks
from .._support.atomic import check_writable
from .._support.checks import PathLike
from .._support.defaults import MAX_PIXELS
from .._support.terminal import track
from .batching import default_batch_pixels, is_out_of_memory, score_in_batches, takes_masks
from .choices import Column, Metrics, files_of, named_metrics, pick_device, readings_of
from .distributed import place_in_job, team
from .prefetch import Failure, Loaded, Loader
from .regions import find_masks
from .rounded_luma import with_rounded_luma
from .table import Table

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
    drop_prefix: str | Sequence[str] = (),
    pair_by: str | None = None,
    mask: PathLike | None = None,
    align: bool = False,
    crop: int = 0,
    crop_to_common: bool = False,
    resize: bool = False,
    data_range: Range = None,
    background: Background = "white",
    to_srgb: bool = False,
    nits: float | None = None,
    size: str | None = None,
    pixel_format: str = "yuv420p",
    matrix: str | None = None,
    video_range: str | None = None,
    frame_offset: int = 0,
    round_luma: bool = False,
    max_pixels: int = MAX_PIXELS,
    batch_pixels: int | None = None,
    workers: int | None = None,
    device: str | torch.device | None = None,
    distributed: bool = False,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Score two files, two folders, a folder against one target, or a CSV of pairs: images, or videos.

    A pair that cannot be scored and a file without a partner are logged as errors, on the logger
    `torch_perceptual`, and left out.

    Args:
        prediction: A file or folder. Without `target`, a CSV with the columns `prediction` and `target`.
        target: A file or folder.
        metrics: Names as for `-m`, metric modules, or a dict from column names to either. The dict
            may also hold functions from two batches `(N, 3, H, W)` to `N` scores.
        output: A `.csv` or `.json` file, which gets each row as it is finished.
        maps: A folder for one picture of each pair, with heat maps.
        resume: Keep the rows in `output` and score only the rest, and pairs whose files changed.
        drop_suffix: Endings of file names, such as `"_x4"`, to ignore when pairing.
        drop_prefix: Beginnings of file names, such as `"low"`, to ignore when pairing.
        pair_by: A regular expression. Names are paired by what it matches, or by its groups if it has any.
        mask: An image, or a folder of images that are named as the predictions or the targets. White pixels
            count in full, and black or transparent ones not at all.
        align: Move each target onto its prediction first, as `torch_perceptual.align` does.
        crop: The number of pixels to remove from each border. By default 0.
        crop_to_common: Cut a pair of different sizes to the part that both have. That is at the top left,
            unless the middle or another corner fits far better.
        resize: Scale a prediction to its target's size, with a bicubic filter.
        data_range: The stored value of white, or `(black, white)`. By default that of each file's depth. A
            metric's own `data_range` overrides it.
        background: The colour behind transparent pixels, as for `read_image`. By default white.
        to_srgb: Whether to convert from the colour space that a file describes. By default not.
        nits: The cd/m² of a value of 1, for `DisplayNLPD(transfer="linear")`. By default 1.
        size: The frame size of raw `.yuv` video, such as `"1920x1080"`.
        pixel_format: FFmpeg's name for the format of raw video. By default `"yuv420p"`.
        matrix: The colour matrix of untagged video: `"bt601"`, `"bt709"` or `"bt2020"`.
        video_range: The range of video that names none: `"limited"` or `"full"`.
        frame_offset: Pair the prediction's frame `k` with the target's `k + frame_offset`.
        round_luma: Round luma to 8 bits for NLPD, as the authors' MATLAB program does.
        max_pixels: Images with more pixels are refused. By default 250 million.
        batch_pixels: The most pixels in a batch. By default 1 million on a CPU, else 8 million.
        workers: The number of threads that decode. By default one for each core, up to 8.
        device: The device to compute on. By default the best one present.
        distributed: Share the pairs between the ranks of `torchrun`, all of which must call. The first
            writes, and all get the whole table. Otherwise this process scores alone.
        progress: Show a progress bar on standard error.

    Returns:
        One dict for each pair or frame: the paths `prediction` and `target`, for video the `frame` from 0,
        and then a score for each metric.

    Examples:
        >>> rows = score("denoised", "clean", ["nlpd", "psnr"], output="scores.csv")  # doctest: +SKIP
    """
    chosen = pick_device(device)
    columns = named_metrics(metrics, chosen, Reading.of(data_range, background, to_srgb, nits))
    if round_luma:
        columns = with_rounded_luma(columns)
    if nits is not None and not any(reading.is_light for reading in readings_of(columns)):
        raise ValueError("nits applies only to display-nlpd:transfer=linear, which is not among the metrics")
    hints = streams.Hints(
        size, pixel_format, matrix, video_range, checks.integer("frame_offset", frame_offset) or None
    )
    load = Loader(chosen, (), crop, crop_to_common, max_pixels, workers, hints, resize, _curves(columns))
    load.aligns = checks.flag("align", align)
    prefixes, suffixes = ([each] if isinstance(each, str) else each for each in (drop_prefix, drop_suffix))
    names = Names(prefixes, suffixes, pair_by)
    try:
        re.compile(pair_by or "")
    except re.error as error:
        raise ValueError(f"pair_by must be a regular expression; got {pair_by!r}: {error}") from None
    if mask is not None and (
        others := [name for name, (metric, _) in columns.items() if not takes_masks(metric)]
    ):
        raise ValueError(
            f"{others[0]} comes from another package and takes no mask; score it in a run of its own"
        )
    budget = checks.integer("batch_pixels", batch_pixels or default_batch_pixels(chosen), at_least=1)
    if output is not None:
        ScoreFile(Path(output), ())  # checks its name
    elif resume:
        raise ValueError("resume needs the output file of the run to continue")
    # Ranks that each score alone may have been given the same file. The first alone writes as it goes.
    rank, ranks = place_in_job()

    def find() -> tuple[list[Pair], dict[Pair, Path], dict[Pair, str] | None]:
        pairs = find_pairs(Path(prediction), None if target is None else Path(target), names)
        if not pairs:
            raise ValueError(f"found no pairs of images or videos to score in {prediction}")
        masks = None if mask is None else find_masks(Path(mask), pairs, names)
        mask_files = set((masks or {}).values())
        if output is not None:
            images = map(Path, chain([prediction], mask_files, *pairs))
            check_writable(Path(output), inputs=chain(images, files_of(metrics)))
        return pairs, {} if maps is None else _picture_paths(Path(maps), pairs, mask_files), masks

    def begin() -> tuple[list[Row], list[str]]:
        if resume:
            table.resume()
        if rank == 0:
            table.write()
            table.is_live = True
        return table.rows, table.seals

    def work(share: Sequence[Pair]) -> Iterator[tuple[Row | None, str, str | None]]:
        """Yield each row with its seal, and with what went wrong."""
        videos = (load.frames(pair, table.frames_done(pair)) for pair in share)
        items, count = (chain.from_iterable(videos), math.inf) if are_videos else (load(share), len(pairs))
        for item, result in score_in_batches(items, columns, chosen, budget, count):
            if isinstance(result, Failure):
                yield None, "", result.cause
            elif isinstance(item, Loaded):
                problem = _draw(item, result, columns, chosen, pictures[item.pair]) if pictures else None
                yield result, seal(result, item.digests), problem

    with team(checks.flag("distributed", distributed), chosen) as crew:
        pairs, pictures, load.masks = crew.from_first(find)
        if are_videos := all(any(map(is_video, pair)) for pair in pairs):
            columns = _for_video(columns)
        elif matrix or video_range or frame_offset:
            raise ValueError("the matrix, the range and the frame offset apply only to video")
        load.readings, load.takes_digests = readings_of(columns), output is not None
        table = Table(None if output is None else Path(output), columns, load, are_videos)
        table.rows, table.seals = crew.from_first(begin)
        is_in_order, leads = not table.rows and ranks == 1, crew.rank == 0
        remaining = list(dict.fromkeys(pairs)) if are_videos else table.remaining(pairs)
        total = _frames_left(remaining, load, table) if are_videos else len(remaining)
        results = crew.shared_map(work, remaining)
        for row, mark, problem in track(results, "Scoring", total, progress and leads):
            if problem and leads:
                log.error("%s", problem)
            if row:
                table.add(row, mark)
        if not is_in_order:
            table.sort(pairs)
            if leads:
                table.write()
    return table.rows


def _curves(columns: dict[str, Column]) -> set[str]:
    """Return the transfer curves that the perceptual metrics assume for a video's values."""
    metrics = [metric for metric, _ in columns.values() if not isinstance(metric, (PSNR, RMSE, SSIM))]
    return {"pq" if getattr(metric, "transfer", None) == "pq" else "sdr" for metric in metrics}


def _for_video(columns: dict[str, Column]) -> dict[str, Column]:
    streams.pyav()
    for reading in readings_of(columns):
        if reading.data_range or reading.to_srgb or reading.is_light:
            raise ValueError(
                "data_range, to_srgb and transfer=linear apply only to images; video has its own range"
            )
    if "frame" in columns:
        raise ValueError("with video, no metric can be named frame")
    on_plane = PSNR(reduction="none")
    on_plane._looks_for_mistakes = False
    return columns | {
        name: Column(on_plane, replace(reading, is_stored_luma=True))
        for name, (metric, reading) in columns.items()
        if isinstance(metric, PSNR) and metric.color == "y"
    }


def _frames_left(pairs: list[Pair], load: Loader, table: Table) -> int | None:
    counts = [
        streams.frame_count(pair.target, load.hints) or streams.frame_count(pair.prediction, load.hints)
        for pair in pairs
    ]
    return max(sum(count or 0 for count in counts) - len(table.rows), 0) if all(counts) else None


def _picture_paths(folder: Path, pairs: list[Pair], masks: set[str]) -> dict[Pair, Path]:
    from .heat_maps import picture_paths  # plotting is slow to import

    pictures = picture_paths(folder, pairs, masks)
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "map.png")
    return pictures


def _draw(item: Loaded, row: Row, columns: dict[str, Column], device: torch.device, path: Path) -> str | None:
    """Returns what went wrong, since a picture that fails must not cost the score."""
    from .heat_maps import draw

    try:
        with backend("reference"):
            draw(
                item,
                row,
                columns,
                device,
                path if item.frame is None else path.with_suffix("") / f"{item.frame:06}.png",
            )
    except (OSError, MemoryError, RuntimeError) as error:
        if not (isinstance(error, OSError) or is_out_of_memory(error)):
            raise
        return f"{path}: {error if isinstance(error, OSError) else f'out of memory on {device}'}"
    return None
