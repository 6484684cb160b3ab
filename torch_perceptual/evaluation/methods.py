"""Find the images of each method that is compared, and of each rate point of a codec."""

import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..files.folders import media_files
from ..files.pairs import Names, Pair, find_pairs, fold
from ..files.tables import read_table
from ..ops.checks import PathLike

log = logging.getLogger(__name__)

Methods = Mapping[str, PathLike] | Sequence[PathLike]

_LOSSLESS = {".png", ".bmp", ".ppm", ".pgm", ".pfm", ".npy", ".y4m", ".yuv"}
_UNITS = {"bpp": 1, "bits": 1, "bytes": 8}
_MOST_NAMED = 20


class Point(NamedTuple):
    """One folder of results, with a pair for each target."""

    method: str
    setting: str | None  # the name of the subfolder, for a codec
    folder: Path
    pairs: list[Pair]


def named(methods: Methods) -> dict[str, Path]:
    """Name each method after its folder, or where those names are equal, after its whole path."""
    if isinstance(methods, Mapping):
        folders = {str(name): Path(folder) for name, folder in methods.items()}
    else:
        paths = [Path(each) for each in ([methods] if isinstance(methods, (str, os.PathLike)) else methods)]
        names = [Path(os.path.abspath(path)).name for path in paths]
        folders = {
            name if names.count(name) == 1 else str(path): path
            for name, path in zip(names, paths, strict=True)
        }
        if len(folders) < len(paths):
            raise ValueError("each method's folder can be given only once")
    if not folders:
        raise ValueError("there are no methods to compare")
    return folders


def find_points(methods: dict[str, Path], target: Path, names: Names) -> list[Point]:
    """Every folder must have exactly one result for each target."""
    for folder in (target, *methods.values()):
        if not folder.is_dir():
            raise ValueError(f"{folder}: no such folder")
    scenes = {fold(name.partition("/")[0]) for name in media_files(target) if "/" in name}
    points, problems = [], list[str]()
    for method, folder in methods.items():
        for setting in _settings(folder, scenes):
            pairs, unmatched, _ = find_pairs(folder / (setting or ""), target, names)
            counts = Counter(pair.target for pair in pairs)
            problems += unmatched
            problems += [
                f"{y}: its target {x} has {counts[x]} predictions" for y, x in pairs if counts[x] > 1
            ]
            points.append(
                Point(method, setting, folder / (setting or ""), sorted(pairs, key=lambda pair: pair.target))
            )
    if problems or not points[0].pairs:
        causes = "; ".join(problems[:_MOST_NAMED]) + "; ..." * (len(problems) > _MOST_NAMED)
        raise ValueError(f"all methods must have the same images: {causes or f'found none in {target}'}")
    return points


def _settings(folder: Path, scenes: set[str]) -> Sequence[str | None]:
    """Subfolders are rate points, unless the targets have them too."""
    subfolders = {
        entry.name
        for entry in os.scandir(folder)
        if entry.is_dir() and not entry.name.startswith((".", "__"))
    }
    if not subfolders or scenes & set(map(fold, subfolders)):
        return [None]
    tops = [name.partition("/") for name in media_files(folder)]
    return sorted({top for top, _, _ in tops}) if tops and all(slash for _, slash, _ in tops) else [None]


class Rates:
    """The rate of each image: from a table if that lists its method, and otherwise from its file's size."""

    def __init__(self, path: Path | None, points: list[Point], target: Path) -> None:
        self._path, self._target = path, target
        self._listed: dict[tuple[str, ...], float] = {}
        self._unit = "bytes"
        if path is not None:
            table = read_table(path, *(("method", unit) for unit in _UNITS))
            self._unit = next(unit for unit in _UNITS if unit in table.columns)
            blank = [""] * len(table.lines)
            cells = zip(
                table.texts("method"),
                *(table.columns.get(name, blank) for name in ("setting", "image")),
                strict=True,
            )
            for line, key, rate in zip(table.lines, cells, table.numbers(self._unit), strict=True):
                if rate <= 0 or self._listed.setdefault(_key(*key), rate) != rate:
                    raise ValueError(f"{path}, line {line}: a rate must be above 0, and be given only once")
        self._methods = {key[0] for key in self._listed}
        if unknown := self._methods - {fold(point.method) for point in points}:
            log.warning("%s: no method is named %s, so its rates are not used", path, min(unknown))
        decoded = {
            point.method
            for point in points
            if point.setting is not None
            and not self.is_listed(point)
            and Path(point.pairs[0].prediction).suffix.lower() in _LOSSLESS
        }
        for method in sorted(decoded):
            if path is not None:
                raise ValueError(f"{path} has no rate for {method}, whose files hold decoded images")
            log.warning(
                "the rates of %s are the sizes of lossless files; for decoded images, pass --rates", method
            )
        for point in filter(self.is_listed, points):  # a gap shows before the work
            for pair in point.pairs:
                self.of(point, pair, 1)

    def is_listed(self, point: Point) -> bool:
        return fold(point.method) in self._methods

    def of(self, point: Point, pair: Pair, pixels: float) -> float:
        """Return the bits a pixel."""
        if not self.is_listed(point):
            return 8 * os.path.getsize(pair.prediction) / pixels
        paths = Path(pair.prediction).relative_to(point.folder), Path(pair.target).relative_to(self._target)
        images = [each.as_posix() for path in paths for each in (path, path.with_suffix(""))]
        for image in (*images, ""):
            if rate := self._listed.get(_key(point.method, point.setting or "", image)):
                return rate if self._unit == "bpp" else _UNITS[self._unit] * rate / pixels
        raise ValueError(f"{self._path} has no rate for {pair.prediction}")


def _key(*cells: str) -> tuple[str, ...]:
    return tuple(fold(cell).replace("\\", "/") for cell in cells)
