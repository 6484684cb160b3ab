"""The rows of one run: those taken over from an earlier one, the new ones, and their file."""

import dataclasses
import hashlib
import json
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch

from .. import storage
from ..files.outputs import check_output
from ..files.pairs import Pair, Pairing
from ..files.provenance import Provenance, file_digest, seal
from ..files.score_file import Row, ScoreFile, identity
from ..losses.base import Metric
from .choices import Column, is_metric_name
from .options import Options

log = logging.getLogger(__name__)

_EARLIER = "the metrics that keep their meaning from before 0.5"

# It scores a row's pair again, with the meanings of before 0.5 or with today's.
Rescore = Callable[[Row, bool], Row | None]


class ScoreSheet:
    """With a `path`, a live sheet puts each row on disk at once, and any other only at the end.

    An earlier file stays as it is until there is a new row.
    """

    def __init__(
        self, path: Path | None, pairing: Pairing, own_columns: list[str], settings: dict[str, Any]
    ) -> None:
        self.rows: list[Row] = []
        self.seals: list[str] = []
        self.earlier: list[str] = []  # the columns that keep an earlier release's meaning
        self.is_live = self._has_news = False
        self._file = None if path is None else ScoreFile(path)
        self._pairing, self._own_columns, self._settings = pairing, own_columns, settings
        self._extras = [name for name in next(iter(pairing.extras), ()) if name not in own_columns]
        self._cells = defaultdict(list)
        for pair, cells in zip(pairing.pairs, pairing.extras if self._extras else (), strict=False):
            self._cells[identity(*pair)].append({name: cells[name] for name in self._extras})
        self._uses: Counter[tuple[Pair, int | None]] = Counter()

    def check_output(self, inputs: Iterable[Path]) -> None:
        if file := self._file:
            check_output(file.path, "file of scores", lambda _: self._is_ours(file), inputs)

    def _is_ours(self, file: ScoreFile) -> bool:
        header, recorded = file.read()[0], Provenance(file.path).read()[0]
        known = {*self._own_columns, *recorded.get("columns", ())}
        metrics = [
            name for name in header[2:] if name in known or is_metric_name(name) or _key(name) in recorded
        ]
        is_whole = set(header[2:]) <= {*metrics, *self._extras, "frame"}
        return not header or (header[:2] == list(Pair._fields) and bool(metrics) and is_whole)

    def resume(self, masks: Mapping[Pair, str] | None, rescore: Rescore, drops_others: bool) -> None:
        """Take over the rows whose files and settings have not changed."""
        if not self._file or not (rows := self._file.finished_rows(self._own_columns, self._extras)):
            return
        (recorded, vouched), digest = Provenance(self._file.path).read(), cache(file_digest)
        pairs = {identity(*pair): pair for pair in self._pairing.pairs}
        rows = [row | pairs[_pair_of(row)]._asdict() if _pair_of(row) in pairs else row for row in rows]
        others = [row for row in rows if _pair_of(row) not in pairs and Path(row["prediction"]).exists()]
        if others and not drops_others:
            raise self._refusal(f"it holds pairs that this run does not, such as {others[0]['prediction']}")

        def seal_of(row: Row, with_mask: bool = True) -> str:
            pair = Pair(row["prediction"], row["target"])
            return seal(row, map(digest, [*pair, *[masks.get(pair, "")] * with_mask] if masks else pair))

        is_earlier, can_vouch = storage.is_from_before_0_5(recorded), True
        if not recorded:
            log.warning("%s has no record of its sources, so its rows are kept unchecked", self._file.path)
        elif is_earlier:
            recorded, can_vouch = storage.migrate_settings(recorded, map(digest, set((masks or {}).values())))
        self._check_settings(recorded, with_metrics=not is_earlier)
        kept = [
            row
            for row in rows
            if _pair_of(row) in pairs
            and can_vouch
            and (not recorded or seal_of(row, not is_earlier) in vouched)
        ]
        if dropped := len(rows) - len(others) - len(kept):
            log.warning("%d rows of %s are dropped, since their files changed", dropped, self._file.path)
        self.earlier = self._find_earlier(kept, rescore, bool(recorded)) if is_earlier else recorded[_EARLIER]
        self.seals = list(map(seal_of, kept))
        self.rows = list(map(self._with_extras, kept))

    def _check_settings(self, recorded: dict[str, Any], with_metrics: bool) -> None:
        own = {
            name: value
            for name, value in self._settings.items()
            if with_metrics or not name.startswith("the metric ")
        }
        if recorded and (changed := [name for name, value in own.items() if recorded.get(name) != value]):
            raise self._refusal(f"{' and '.join(changed)} changed since then")

    def _find_earlier(self, rows: list[Row], rescore: Rescore, must_match: bool) -> list[str]:
        """Score one row again, to tell which meaning each column has."""
        names = [name for name in self._own_columns[2:] if _key(name) in self._settings]
        row = next((row for row in rows if all(0 < abs(row[name]) < math.inf for name in names)), None)
        if row is None or not (now := rescore(row, False)):
            return []

        def differing(again: Row) -> list[str]:
            return [
                name for name in names if not math.isclose(again[name], row[name], rel_tol=1e-3, abs_tol=1e-6)
            ]

        unexplained = differing(rescore(row, True) or now) if differing(now) else []
        if must_match and (changed := [name for name in differing(now) if name in unexplained]):
            raise self._refusal(f"the metric {changed[0]} changed since then")
        return [name for name in differing(now) if name not in unexplained]

    def _refusal(self, cause: str) -> ValueError:
        path = self._file and self._file.path
        return ValueError(
            f"cannot resume from {path}: {cause}. Restore that, or start again without --resume"
        )

    def remaining(self, sequences: set[Pair]) -> tuple[list[Pair], dict[Pair, set[int]]]:
        """Return the pairs that lack rows, and the frames that are done. A list may repeat a pair."""
        done, frames, pairs = Counter(map(_pair_of, self.rows)), defaultdict(set), []
        for row in self.rows if sequences else ():
            frames[Pair(row["prediction"], row["target"])].add(row["frame"])
        for pair in dict.fromkeys(self._pairing.pairs) if sequences else self._pairing.pairs:
            if pair not in sequences and done and done[identity(*pair)] > 0:
                done[identity(*pair)] -= 1
            else:
                pairs.append(pair)
        return pairs, frames

    def add(self, row: Row, mark: str) -> None:
        self.rows.append(self._with_extras(row))
        self.seals.append(mark)
        if self.is_live and self._file and self._has_news:
            Provenance(self._file.path).append(mark)  # first, so that no row is ever without one
            self._file.append(self.rows[-1])
        elif self.is_live:
            self._write()
        self._has_news = True

    def _with_extras(self, row: Row) -> Row:
        if not self._extras:
            return row
        key, listed = (_pair_of(row), row.get("frame")), self._cells[_pair_of(row)]
        self._uses[key] += 1
        return row | listed[(self._uses[key] - 1) % len(listed)]

    def finish(self, writes: bool) -> None:
        """Put the rows in the order of the pairs."""
        places = defaultdict(list)
        for place, pair in enumerate(self._pairing.pairs):
            places[identity(*pair)].append(place)
        uses: Counter[tuple[Pair, int]] = Counter()

        def place_of(row: Row) -> tuple[int, int]:
            pair, frame = key = _pair_of(row), row.get("frame", 0) if "frame" in self._own_columns else 0
            uses[key] += 1
            return places[pair][(uses[key] - 1) % len(places[pair])], frame

        before, self.rows = self.rows, sorted(self.rows, key=place_of)
        is_on_disk = self.is_live and all(a is b for a, b in zip(before, self.rows, strict=True))
        if writes and self._file and ((self._has_news and not is_on_disk) or not self._file.path.exists()):
            self._write()

    def _write(self) -> None:
        if self._file:
            columns = [*self._own_columns, *self._extras]
            record = {"format": storage.VERSION, "columns": columns, _EARLIER: self.earlier}
            self._file.rewrite(columns, self.rows)
            Provenance(self._file.path).rewrite(record | self._settings, self.seals)


def _pair_of(row: Row) -> Pair:
    return identity(row["prediction"], row["target"])


def _key(name: str) -> str:
    return f"the metric {name} or round_luma"


def settings_of(columns: Mapping[str, Column], options: Options, are_videos: bool) -> dict[str, Any]:
    """Return everything that affects a score, under the names that users know. What is off is `None`."""
    settings: dict[str, Any] = {
        "crop": options.crop,
        "crop_to_common": options.crop_to_common,
        "resize": options.resize or None,
        "align": options.align or None,
        "max_shift": options.max_shift if options.max_shift != Options.max_shift else None,
        "the masks": options.mask is not None or None,
    }
    settings |= dataclasses.asdict(options.hints) if are_videos else {}
    for name, (metric, reading, _) in columns.items():
        settings[_key(name)] = hashlib.sha256(repr(_described(metric)).encode()).hexdigest()
        for option in ("data_range", "own_range", "background", "to_srgb", "nits"):
            settings[f"{option} for {name}"] = getattr(reading, option)
    return json.loads(json.dumps(settings))


def _described(value: Any) -> Any:
    if isinstance(value, Metric):
        parts: Sequence[Any] = [*value._options().items(), *value.children(), *value.state_dict().items()]
        return type(value).__name__, _described(parts)
    if isinstance(value, (list, tuple)):
        return list(map(_described, value))
    if isinstance(value, torch.Tensor):
        return value.tolist()
    if dataclasses.is_dataclass(value):
        return type(value).__name__, _described(list(vars(value).items()))
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else value
