"""What people said about pairs of images, however it was stored."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from .pairs import Locator, Pair, fold
from .tables import Table

log = logging.getLogger(__name__)


@dataclass
class Database:
    pairs: list[Pair]
    ratings: np.ndarray
    higher_is_worse: bool
    distortions: list[str] | None
    groups: list[str] | None = None  # if given, ratings compare only within one
    source: str = ""  # the name of the file of ratings
    are_votes: bool = False  # then pairs come in twos, each rated by the share of people who chose the other
    are_elo: bool = False
    listings: list[Path] = field(default_factory=list)  # the files that the ratings were read from

    @property
    def files(self) -> list[Path]:
        """Every file that is read, none of which an output may replace."""
        return [*self.listings, *map(Path, {image for pair in self.pairs for image in pair})]

    @property
    def badness(self) -> np.ndarray:
        return self.ratings if self.higher_is_worse else -self.ratings

    @property
    def comparable(self) -> np.ndarray:
        """Return a label for each pair, equal for those whose ratings can be compared."""
        return np.array(self.groups or [""] * len(self.pairs))

    @cached_property
    def scenes(self) -> np.ndarray:
        """Return a number for each pair, equal for those with one target."""
        files = {target: os.path.realpath(target) for target in {pair.target for pair in self.pairs}}
        numbers = {file: number for number, file in enumerate(sorted(set(files.values())))}
        return np.array([numbers[files[pair.target]] for pair in self.pairs])

    def votes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Return the indices of `a` and `b`, and the share that prefers `b` or that Elo ratings predict."""
        if self.are_votes:
            return np.arange(0, len(self.pairs), 2), np.arange(1, len(self.pairs), 2), self.ratings[::2]
        if not self.are_elo:
            return None
        members = [np.flatnonzero(self.scenes == scene) for scene in np.unique(self.scenes)]
        a, b = np.hstack([rows[np.array(np.triu_indices(len(rows), 1))] for rows in members])
        return a, b, 1 / (1 + 10 ** ((self.ratings[a] - self.ratings[b]) / 400))


def located(folder: Path, distorted: list[str], references: list[str]) -> list[Pair]:
    locate = Locator(folder)
    return [
        Pair(locate(image), locate(reference)) for image, reference in zip(distorted, references, strict=True)
    ]


def warn_of_unrated(database: Database, files: Iterable[Path]) -> None:
    """A download whose ratings are incomplete gives figures that compare with no published ones."""
    rated = {os.path.normpath(image) for pair in database.pairs for image in pair}
    images = (str(path) for path in files if path.suffix.lower() in (".png", ".bmp") and path.name[0] != ".")
    if unrated := sorted(path for path in images if os.path.normpath(path) not in rated):
        log.warning(
            "the database is incomplete: %d images have no rating, such as %s", len(unrated), unrated[0]
        )


def label(cell: str) -> str:
    """Return a label that does not depend on letter case or spacing."""
    return " ".join(fold(cell).split())


def table_types(table: Table) -> list[str] | None:
    types = list(map(label, table.columns.get("distortion", table.columns.get("type", []))))
    return types if any(types) else None
