"""The steps of scoring files: plan, resume, share out the pairs, and keep the rows."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..files import formats, streams
from ..files.folders import is_video
from ..files.pairs import Pair, Pairing
from ..files.provenance import seal
from ..files.score_file import Row, ScoreFile
from ..losses.baselines import PSNR, RMSE, SSIM
from ..ops.checks import PathLike
from .batching import score_in_batches, takes_masks
from .choices import Column, Metrics, files_of, named_metrics, pick_device, readings_of
from .comparability import check_first_targets
from .distributed import place_in_job, team
from .loading import Failure, Loader
from .options import Options
from .preparing import Prepared
from .regions import find_masks
from .rounded_luma import with_rounded_luma
from .score_sheet import ScoreSheet, settings_of
from .terminal import track

log = logging.getLogger(__name__)


class Outputs(NamedTuple):
    scores: Path | None = None
    maps: Path | None = None
    resume: bool = False
    is_for_comparison: bool = False  # then rows count their pixels, and those of other pairs may be dropped

    @classmethod
    def of(cls, scores: PathLike | None, maps: PathLike | None, resume: bool) -> "Outputs":
        if scores is not None:
            ScoreFile(Path(scores))  # checks its name
        elif resume:
            raise ValueError("resume needs the output file of the run to continue")
        return cls(None if scores is None else Path(scores), None if maps is None else Path(maps), resume)


class Scored(NamedTuple):
    rows: list[Row]
    failures: list[str]
    columns: dict[str, Column]


class Plan(NamedTuple):
    """What the first rank finds out for all."""

    sheet: ScoreSheet
    pairing: Pairing
    masks: dict[Pair, str] | None
    sequences: set[Pair]
    pictures: dict[Pair, Path]

    @property
    def are_videos(self) -> bool:
        return _are_videos(self.pairing.pairs)


class Outcome(NamedTuple):
    row: Row | None
    seal: str = ""
    problem: str | None = None  # of the pair, or with a row, of its picture


class ScoringRun:
    def __init__(self, metrics: Metrics, options: Options, outputs: Outputs) -> None:
        self.metrics, self.options, self.outputs = metrics, options, outputs
        self.device = pick_device(options.device)
        self.columns = self._columns(are_videos=False)
        self.masks: dict[Pair, str] | None = None
        if options.nits is not None and not any(reading.is_light for reading in readings_of(self.columns)):
            raise ValueError(
                "nits applies only to display-nlpd:transfer=linear, which is not among the metrics"
            )
        for name, column in self.columns.items():
            if options.mask is not None and not takes_masks(column.metric):
                raise ValueError(
                    f"{name} comes from another package and takes no mask; score it in a run of its own"
                )

    def score(self, find: Callable[[], Pairing], inputs: Sequence[Path] = ()) -> Scored:
        with team(self.options.distributed, self.device) as crew:
            plan = crew.from_first(lambda: self._plan(find(), inputs))
            self.masks = plan.masks
            sheet, leads, failures = plan.sheet, crew.rank == 0, list(plan.pairing.problems)
            self.columns = self._columns(plan.are_videos, sheet.earlier)
            # Ranks that each score alone may share a file, so only the first writes as it goes.
            sheet.is_live = place_in_job()[0] == 0
            for failure in failures if leads else ():
                log.error("%s", failure)
            pairs, done = sheet.remaining(plan.sequences)
            outcomes = crew.shared_map(lambda share: self._work(plan, share, done), _shares(pairs, crew.size))
            total = self._frames_left(pairs, len(sheet.rows)) if plan.sequences else len(pairs)
            for row, mark, problem in track(outcomes, "Scoring", total, self.options.progress and leads):
                if problem and leads:
                    log.error("%s", problem)
                if row:
                    sheet.add(row, mark)
                elif problem:
                    failures.append(problem)
            sheet.finish(writes=leads)
        return Scored(sheet.rows, list(dict.fromkeys(failures)), self.columns)

    def _columns(self, are_videos: bool, earlier: Sequence[str] = ()) -> dict[str, Column]:
        columns = named_metrics(self.metrics, self.device, self.options.reading, earlier)
        columns = with_rounded_luma(columns) if self.options.round_luma else columns
        return _for_video(columns) if are_videos else columns

    def _plan(self, pairing: Pairing, inputs: Sequence[Path]) -> Plan:
        options, outputs, pairs = self.options, self.outputs, pairing.pairs
        are_videos, targets = _are_videos(pairs), dict.fromkeys(pair.target for pair in pairs)
        if not are_videos and (options.matrix or options.video_range or options.frame_offset):
            raise ValueError("the matrix, the range and the frame offset apply only to video")
        stacks = targets if are_videos else set(filter(_has_frames, targets))
        sequences, columns = {pair for pair in pairs if pair.target in stacks}, self._columns(are_videos)
        added = ["frame"] * bool(sequences), ["pixels"] * outputs.is_for_comparison
        if clash := columns.keys() & {"frame", *added[1]}:
            raise ValueError(f"no metric can be named {clash.pop()}")
        names = [*Pair._fields, *added[0], *columns, *added[1]]
        sheet = ScoreSheet(outputs.scores, pairing, names, settings_of(columns, options, are_videos))
        masks = None if options.mask is None else find_masks(Path(options.mask), pairs, options.names)
        mask_files = set((masks or {}).values())
        images = map(Path, itertools.chain(mask_files, *pairs))
        sheet.check_output(itertools.chain(inputs, files_of(self.metrics), images))
        plan = Plan(sheet, pairing, masks, sequences, {})
        if outputs.resume:
            sheet.resume(masks, lambda *given: self._rescored(plan, *given), outputs.is_for_comparison)
        for name in sheet.earlier:
            log.warning("%s keeps the meaning that it had when %s was begun", name, outputs.scores)
        if not sheet.rows and not are_videos:
            check_first_targets(targets, readings_of(columns), options.max_pixels)
        if outputs.maps is None:
            return plan
        from .heat_maps import picture_paths  # plotting is slow to import

        return plan._replace(pictures=picture_paths(outputs.maps, pairs, mask_files, sequences))

    def _loader(self, plan: Plan, columns: dict[str, Column]) -> Loader:
        perceptual = [c.metric for c in columns.values() if not isinstance(c.metric, (PSNR, RMSE, SSIM))]
        curves = {"pq" if getattr(metric, "transfer", None) == "pq" else "sdr" for metric in perceptual}
        return Loader(
            self.device,
            readings_of(columns),
            self.options,
            plan.masks,
            plan.sequences,
            curves,
            self.outputs.scores is not None,
        )

    def _rescored(self, plan: Plan, row: Row, as_before_0_5: bool) -> Row | None:
        columns = self._columns(plan.are_videos, list(self.columns) * as_before_0_5)
        pair = Pair(row["prediction"], row["target"])
        item = next(self._loader(plan, columns)([pair], {pair: range(row.get("frame", 0))}), Failure(""))
        result = next(score_in_batches([item], columns, self.device, 1))[1]
        return None if isinstance(result, Failure) else result

    def _work(self, plan: Plan, share: Sequence[list[Pair]], done: dict[Pair, set[int]]) -> Iterator[Outcome]:
        items = self._loader(plan, self.columns)(itertools.chain.from_iterable(share), done)
        count = math.inf if plan.sequences else len(plan.pairing.pairs)
        for item, result in score_in_batches(
            items, self.columns, self.device, count, self.options.batch_pixels
        ):
            if isinstance(result, Failure):
                yield Outcome(None, problem=result.cause)
            elif isinstance(item, Prepared):
                row = (
                    result | {"pixels": float(item.whole_pixels)}
                    if self.outputs.is_for_comparison
                    else result
                )
                yield Outcome(
                    row, seal(row, item.digests), self._draw(plan, item, row) if plan.pictures else None
                )

    def _draw(self, plan: Plan, item: Prepared, row: Row) -> str | None:
        from .heat_maps import try_to_draw

        path = plan.pictures[item.pair]
        path = path / f"{item.frame:06}.png" if item.pair in plan.sequences else path
        return try_to_draw(item, row, self.columns, self.device, path)

    def _frames_left(self, pairs: list[Pair], done: int) -> int | None:
        if not (self.options.progress and _are_videos(pairs)):
            return None
        hints = self.options.hints
        counts = [streams.frame_count(x, hints) or streams.frame_count(y, hints) or 0 for y, x in pairs]
        return max(sum(counts) - done, 0) if all(counts) else None


def _are_videos(pairs: list[Pair]) -> bool:
    return all(any(map(is_video, pair)) for pair in pairs)


def _has_frames(path: str) -> bool:
    with suppress(Exception):  # reading it will name the cause
        return formats.has_frames(Path(path))
    return False


def _shares(pairs: list[Pair], ranks: int) -> list[list[Pair]]:
    """Neighbours with one target go to one rank, which decodes it once, unless that leaves ranks idle."""
    groups = [list(group) for _, group in itertools.groupby(pairs, lambda pair: pair.target)]
    return groups if len(groups) >= ranks else [[pair] for pair in pairs]


def _for_video(columns: dict[str, Column]) -> dict[str, Column]:
    streams.pyav()
    if any(each.data_range or each.to_srgb or each.is_light for each in readings_of(columns)):
        raise ValueError(
            "data_range, to_srgb and transfer=linear apply only to images; video has its own range"
        )
    return columns | {
        name: column._replace(reading=replace(column.reading, is_stored_luma=True))
        for name, column in columns.items()
        if isinstance(column.metric, PSNR) and column.reading.is_luma
    }
