"""What people said about pairs of images, however it was stored."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from .pairs import Locator, Pair, fold
from .tables import Table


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

    @property
    def badness(self) -> np.ndarray:
        return self.ratings if self.higher_is_worse else -self.ratings

    @property
    def comparable(self) -> np.ndarray:
        """A label for each pair, equal for those whose ratings can be compared."""
        return np.array(self.groups or [""] * len(self.pairs))

    @cached_property
    def scenes(self) -> np.ndarray:
        """A number for each pair, equal for those with one target."""
        files = {target: os.path.realpath(target) for target in {pair.target for pair in self.pairs}}
        numbers = {file: number for number, file in enumerate(sorted(set(files.values())))}
        return np.array([numbers[files[pair.target]] for pair in self.pairs])

    def votes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The places of `a` and of `b`, and the share preferring `b`. Elo ratings predict that share."""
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


def label(cell: str) -> str:
    """The same however it was capitalized and spaced."""
    return " ".join(fold(cell).split())


def table_types(table: Table) -> list[str] | None:
    types = list(map(label, table.columns.get("distortion", table.columns.get("type", []))))
    return types if any(types) else None
