"""The rows of one run: those taken over from an earlier one, the new ones, and their file."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._compat import fingerprinted_options
from .._files.pairs import Pair
from .._files.provenance import Provenance
from .._files.score_file import Row, ScoreFile, identity
from .._metrics.base import Metric
from .choices import Column
from .prefetch import Loader
from .regions import masks_digest


class Table:
    """With a `path`, a live table puts each row on disk at once, and any other only at the end."""

    def __init__(
        self, path: Path | None, columns: Mapping[str, Column], load: Loader, is_video: bool
    ) -> None:
        self.rows: list[Row] = []
        self.seals: list[str] = []
        self.is_live = False
        self.file = None if path is None else ScoreFile(path, list(columns), is_video)
        self.provenance = None if path is None else Provenance(path, _settings(columns, load, is_video))

    def resume(self) -> None:
        if self.file and self.provenance:
            self.rows, self.seals = self.provenance.still_true(self.file.finished_rows())

    def remaining(self, pairs: Sequence[Pair]) -> list[Pair]:
        """Return the pairs that have no row yet. They are counted, because a list may repeat a pair."""
        done, remaining = Counter(map(_identity_of, self.rows)), []
        for pair in pairs:
            if done and done[identity(*pair)] > 0:
                done[identity(*pair)] -= 1
            else:
                remaining.append(pair)
        return remaining

    def frames_done(self, pair: Pair) -> set[int]:
        return {row["frame"] for row in self.rows if _identity_of(row) == identity(*pair)}

    def add(self, row: Row, seal: str) -> None:
        self.rows.append(row)
        self.seals.append(seal)
        if self.is_live and self.file and self.provenance:
            self.provenance.append(seal)  # first, so that no row is ever without one
            self.file.append(row)

    def sort(self, pairs: Sequence[Pair]) -> None:
        order = {identity(*pair): index for index, pair in enumerate(pairs)}
        self.rows.sort(key=lambda row: (order.get(_identity_of(row), -1), row.get("frame", 0)))

    def write(self) -> None:
        if self.file and self.provenance:
            self.file.rewrite(self.rows)
            self.provenance.rewrite(self.seals)


def _identity_of(row: Row) -> Pair:
    return identity(row["prediction"], row["target"])


def _settings(columns: Mapping[str, Column], load: Loader, is_video: bool) -> dict[str, Any]:
    """Return everything that affects a score, under the names that users know."""
    settings: dict[str, Any] = {"crop": load.crop, "crop_to_common": load.crop_to_common}
    settings["resize"] = load.resize or None  # a setting that an earlier release did not write reads as None
    settings |= {
        "align": load.aligns or None,
        "the masks": None if load.masks is None else masks_digest(load.masks),
    }
    settings |= dataclasses.asdict(load.hints) if is_video else {}
    for name, (metric, reading) in columns.items():
        settings[f"the metric {name} or round_luma"] = _fingerprint(metric)
        settings |= {f"{option} for {name}": value for option, value in dataclasses.asdict(reading).items()}
    return settings


def _fingerprint(metric: Any) -> str:
    def described(value: Any) -> Any:
        if isinstance(value, Metric):
            weights = {name: tensor.tolist() for name, tensor in value.state_dict().items()}
            return (
                type(value).__name__,
                described(fingerprinted_options(value)),
                described(list(value.children())),
                weights,
            )
        if isinstance(value, (list, tuple)):
            return list(map(described, value))
        if dataclasses.is_dataclass(value):
            return type(value).__name__, described(list(vars(value).values()))
        return getattr(value, "__qualname__", type(value).__name__) if callable(value) else value

    return hashlib.sha256(repr(described(metric)).encode()).hexdigest()
