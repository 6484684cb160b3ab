"""Decide which prediction goes with which target."""

import logging
import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .folders import image_files
from .tables import read_table

log = logging.getLogger(__name__)


class Pair(NamedTuple):
    prediction: str
    target: str


def find_pairs(prediction: Path, target: Path | None, suffixes: Sequence[str] = ()) -> list[Pair]:
    """From two files, two folders, a folder and a file, or one table. Leftover files are logged as errors."""
    for path in (prediction, target):
        if path is not None and not path.exists():
            raise ValueError(f"{path}: no such file or folder")
    if target is None:
        if prediction.suffix.lower() not in (".csv", ".tsv", ".txt"):
            raise ValueError(f"{prediction} needs a target; only a CSV of pairs goes without")
        return _listed_pairs(prediction)
    if not prediction.is_dir():
        if target.is_dir():
            raise ValueError(f"the target {target} is a folder, so the prediction must be one too")
        return [Pair(str(prediction), str(target))]
    if target.is_dir():
        return _matched_pairs(prediction, target, suffixes)
    return [Pair(str(prediction / name), str(target)) for name in image_files(prediction)]


def _listed_pairs(path: Path) -> list[Pair]:
    headers = ("prediction", "target"), ("distorted", "reference")
    table, locate = read_table(path, *headers), Locator(path.parent)
    names = next(header for header in headers if set(header) <= table.columns.keys())
    pairs = []
    for line, *cells in zip(table.lines, *(table.columns[name] for name in names), strict=True):
        if all(cells):
            pairs.append(Pair(*map(locate, cells)))
        else:
            log.error("%s, line %d: %s is empty", path, line, names[cells.index("")])
    return pairs


def _matched_pairs(predictions: Path, targets: Path, suffixes: Sequence[str]) -> list[Pair]:
    def stem(name: str) -> str:
        name = os.path.splitext(name)[0]
        return next((name[: -len(s)] for s in suffixes if s and name.lower().endswith(s.lower())), name)

    left, right = image_files(predictions), image_files(targets)
    partners: dict[str, str] = {}
    # From the strictest reading of a name to the loosest; each takes what the one before left over.
    readings: tuple[Callable[[str], str], ...] = (str, stem, lambda name: fold(stem(name)))
    for reading in readings:
        candidates = defaultdict(list)
        for name in right:
            candidates[reading(name)].append(name)
        claimed = {partner: stem(name) for name, partner in partners.items()}
        for name in left:
            found = candidates[reading(name)]
            if name not in partners and len(found) == 1 and claimed.get(found[0], stem(name)) == stem(name):
                partners[name] = found[0]

    for name in left:
        if name not in partners:
            rivals = candidates[fold(stem(name))]
            cause = (
                f"its target is ambiguous: {' or '.join(rivals)}"
                if len(rivals) > 1
                else f"no target in {targets}"
            )
            log.error("%s: %s", predictions / name, cause)
    for name in sorted(set(right) - set(partners.values())):
        log.error("%s: no prediction in %s", targets / name, predictions)
    return [Pair(str(predictions / name), str(targets / partners[name])) for name in left if name in partners]


def fold(name: str) -> str:
    """Without letter case and Unicode form."""
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).casefold())


class Locator:
    """Finds the file that a table names, also if it was listed on a system with other habits."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def __call__(self, name: str) -> str:
        if os.path.exists(self.folder / name):
            return str(self.folder / name)
        path = self.folder
        for part in Path(name.replace("\\", "/")).parts:
            similar = self._listing(path).get(fold(part), [])
            path = path / (similar[0] if len(similar) == 1 else part)
        return str(path)

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            self._listings[folder] = defaultdict(list)
            with suppress(OSError, ValueError):
                for name in os.listdir(folder):
                    self._listings[folder][fold(name)].append(name)
        return self._listings[folder]
