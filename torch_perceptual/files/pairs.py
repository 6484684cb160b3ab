"""Decide which prediction goes with which target."""

import logging
import os
import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from .folders import is_video, media_files, of_one_kind
from .tables import WORKBOOKS, read_table

log = logging.getLogger(__name__)


class Pair(NamedTuple):
    prediction: str
    target: str


class Pairing(NamedTuple):
    pairs: list[Pair]
    problems: Sequence[str] = ()  # of the files and rows that have no partner
    extras: Sequence[dict[str, str]] = ()  # for each pair, the other cells in its row of a table


class Names(NamedTuple):
    """What is ignored in the names of files when they are paired."""

    prefixes: Sequence[str] = ()
    suffixes: Sequence[str] = ()
    pattern: str | None = None  # a regular expression for the part that counts

    def key(self, name: str) -> str:
        folder, slash, stem = os.path.splitext(name)[0].rpartition("/")
        prefix, suffix = self.affixes(name)
        stem = stem[len(prefix) : len(stem) - len(suffix)]
        found = re.search(self.pattern, stem) if self.pattern else None
        return folder + slash + (stem if found is None else "/".join(found.groups("") or [found[0]]))

    def affixes(self, name: str) -> tuple[str, str]:
        stem = os.path.splitext(name)[0].rpartition("/")[2].lower()
        prefix = max((each for each in self.prefixes if stem.startswith(each.lower())), key=len, default="")
        return prefix, next((each for each in self.suffixes if each and stem.endswith(each.lower())), "")


def find_pairs(prediction: Path, target: Path | None, names: Names) -> Pairing:
    """Pair two files, two folders, a folder and a file, or a table's rows."""
    for path in (prediction, target):
        if path is not None and not path.exists():
            raise ValueError(f"{path}: no such file or folder")
    if target is None:
        if prediction.suffix.lower() not in (".csv", ".tsv", ".txt", *WORKBOOKS):
            raise ValueError(f"{prediction} needs a target; only a table of pairs goes without")
        return _listed_pairs(prediction)
    if not prediction.is_dir():
        if target.is_dir():
            raise ValueError(f"the target {target} is a folder, so the prediction must be one too")
        return Pairing([Pair(str(prediction), str(target))])
    if target.is_dir():
        return _matched_pairs(prediction, target, names)
    files = of_one_kind(prediction, media_files(prediction), is_video(target))
    return Pairing([Pair(str(prediction / name), str(target)) for name in files])


def _listed_pairs(path: Path) -> Pairing:
    headers = ("prediction", "target"), ("distorted", "reference")
    table, locate = read_table(path, *headers), Locator(path.parent)
    names = next(header for header in headers if set(header) <= table.columns.keys())
    others = {table.titles[name]: table.columns[name] for name in table.columns if name not in names}
    pairs, problems, extras = [], [], []
    for row, (line, *cells) in enumerate(zip(table.lines, *(table.columns[n] for n in names), strict=True)):
        if all(cells):
            pairs.append(Pair(*map(locate, cells)))
            extras.append({title: column[row] for title, column in others.items()})
        else:
            problems.append(f"{path}, line {line}: {names[cells.index('')]} is empty")
    return Pairing(pairs, problems, extras)


def _matched_pairs(predictions: Path, targets: Path, naming: Names) -> Pairing:
    stem, left, right = naming.key, media_files(predictions), media_files(targets)
    # A table holds images or videos. Videos are meant unless both folders have images.
    videos = any(map(is_video, left + right)) and any(all(map(is_video, names)) for names in (left, right))
    left, right = of_one_kind(predictions, left, videos), of_one_kind(targets, right, videos)
    if predictions.samefile(targets):
        left, right = _split_by_affix(predictions, left, naming)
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

    if left and right and not partners and (flags := _flags_that_pair(left, right)):
        raise ValueError(f"found no pairs of names such as {left[0]} and {right[0]}; add {flags}")
    _check_pattern(partners, naming)
    problems = []
    for name in left:
        if name not in partners:
            rivals = candidates[fold(stem(name))]
            cause = (
                f"its target is ambiguous: {' or '.join(rivals)}"
                if len(rivals) > 1
                else f"no target in {targets}"
            )
            problems.append(f"{predictions / name}: {cause}")
    for name in sorted(set(right) - set(partners.values())):
        problems.append(f"{targets / name}: no prediction in {predictions}")
    pairs = [
        Pair(str(predictions / name), str(targets / partners[name])) for name in left if name in partners
    ]
    return Pairing(pairs, problems)


def _check_pattern(partners: dict[str, str], naming: Names) -> None:
    """Refuse a pattern that gives several predictions one target by picking one of several numbers."""
    sharers: dict[str, dict[str, str]] = defaultdict(dict)
    for name, partner in partners.items() if naming.pattern else ():
        sharers[partner][Path(name).stem] = name
    for partner, names in sharers.items():
        matches_twice = any(len(re.findall(naming.pattern or "", stem)) > 1 for stem in names)
        leaves_digits = re.search(r"\d", re.sub(naming.pattern or "", "", Path(partner).stem, count=1))
        if len(names) > 1 and (matches_twice or leaves_digits):
            raise ValueError(
                f"--pair-by {naming.pattern} pairs {' and '.join(list(names.values())[:3])} with one target, "
                f"{partner}. Give a pattern that matches all that tells the targets apart, and only once"
            )


def _flags_that_pair(left: list[str], right: list[str]) -> str:
    """Return the flags under which most files have a partner, or an empty string."""
    sides = [[os.path.splitext(name)[0].rpartition("/")[2] for name in names] for names in (left, right)]
    prefixes = [re.sub(r"\d*$", "", os.path.commonprefix(stems)) for stems in sides]
    suffixes = [
        re.sub(r"^\d*", "", os.path.commonprefix([stem[::-1] for stem in stems])[::-1]) for stems in sides
    ]
    suffixes.sort(key=len, reverse=True)
    trials = (
        Names(prefixes),
        Names((), suffixes),
        Names(prefixes, suffixes),
        Names(pattern=r"\d+"),
        Names(pattern=r"(\d+)\D*$"),
    )
    for names in trials:
        ours, theirs = ({fold(names.key(name)) for name in each} for each in (left, right))
        if (
            len(theirs) == len(right)
            and len(ours) == len(left)
            and 2 * len(ours & theirs) > min(len(left), len(right))
            and "" not in ours
        ):
            flags = [
                ("--drop-prefix", names.prefixes),
                ("--drop-suffix", names.suffixes),
                ("--pair-by", [names.pattern]),
            ]
            return " ".join(
                f"{flag}={shlex.quote(value)}"
                for flag, values in flags
                for value in dict.fromkeys(values)
                if value
            )
    return ""


def _split_by_affix(folder: Path, names: list[str], naming: Names) -> tuple[list[str], list[str]]:
    """Return the predictions and the targets in one folder, by their suffixes or else their prefixes."""
    for place, kind, given in ((1, "ending in", naming.suffixes), (0, "starting with", naming.prefixes)):  # noqa: B007
        endings = {name: naming.affixes(name)[place] for name in names}
        if used := [affix for affix in dict.fromkeys(given) if affix and affix in endings.values()]:
            break
    if not used:
        log.warning(
            "%s holds both the predictions and the targets, so each file is compared with itself", folder
        )
        return names, names
    if len(used) > 2:
        raise ValueError(
            f"{folder} holds both the predictions and the targets, so give at most two suffixes or prefixes: "
            f"that of the predictions, then that of the targets; got {', '.join(used)}"
        )
    log.warning(
        "%s: names %s %s are taken as the predictions, and the others as the targets", folder, kind, used[0]
    )
    return [n for n in names if endings[n] == used[0]], [n for n in names if endings[n] != used[0]]


def fold(name: str) -> str:
    """Return the name without differences of letter case and Unicode form."""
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
        if os.path.exists(path) or len(Path(name.replace("\\", "/")).parts) > 1:
            return str(path)
        below = self._below.get(fold(name), [])
        if len(below) > 1:
            raise ValueError(f"the name {name} is ambiguous: {below[0]} or {below[1]}; give its folder too")
        return below[0] if below else str(path)

    @cached_property
    def _below(self) -> dict[str, list[str]]:
        """The files in all subfolders, by their bare names."""
        files = defaultdict(list)
        for folder, subfolders, names in os.walk(self.folder):
            subfolders[:] = sorted(each for each in subfolders if not each.startswith((".", "__")))
            for name in names:
                files[fold(name)].append(os.path.normpath(os.path.join(folder, name)))
        return files

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            self._listings[folder] = defaultdict(list)
            with suppress(OSError, ValueError):
                for name in os.listdir(folder):
                    self._listings[folder][fold(name)].append(name)
        return self._listings[folder]
