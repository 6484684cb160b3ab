"""Votes between two images: a CSV, BAPPS, or PIPAL, whose Elo ratings were made from such votes."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .database import Database, label, located, table_types, warn_of_unrated
from .pairs import Pair
from .tables import Table, read_text

log = logging.getLogger(__name__)

ANSWERS = ("share_preferring_b", "choice", "winner", "preferred", "vote")
HEADERS = tuple(("reference", "a", "b", answer) for answer in ANSWERS)
_DEEPEST = 3  # as from BAPPS's own folder to 2afc/val/cnn


def _shares(table: Table) -> list[float]:
    """Read the shares that prefer `b`, or answers that name the better image as A or B, or by its file."""
    name = next(name for name in ANSWERS if name in table.columns)
    rows = list(zip(table.lines, table.texts(name), table.texts("a"), table.texts("b"), strict=True))
    answers = [
        {label(a): 0.0, label(b): 1.0 - (a == b) / 2, "a": 0.0, "b": 1.0, "tie": 0.5}.get(label(answer))
        for _, answer, a, b in rows
    ]
    if name == "share_preferring_b" and all(answer is None for answer in answers):
        shares = table.numbers(name, allows_percent=True)
        for line, share in zip(table.lines, shares, strict=True):
            if not 0 <= share <= 1:
                raise ValueError(
                    f"{table.path}, line {line}: {name} must be from 0 to 1, or in %; got {share:g}"
                )
        return shares
    if None in answers:
        line, cell, *_ = rows[answers.index(None)]
        raise ValueError(
            f"{table.path}, line {line}: {name} must be A, B, tie or the better file; got {cell!r}. "
            "If it holds the share that prefers b, name it share_preferring_b"
        )
    return [answer or 0.0 for answer in answers]


def from_table(table: Table) -> Database:
    shares = _shares(table)
    a, b = (located(table.path.parent, table.texts(side), table.texts("reference")) for side in "ab")
    types, groups = table_types(table), list(map(label, table.columns.get("group", [])))
    if types and any(groups):
        log.warning("%s: votes are reported by distortion, and the column group is not used", table.path)
    types = types or (groups if any(groups) else None)
    # A table may have a row for each person. Rows that ask the same question, in either order, are pooled.
    questions: dict[tuple[Pair, Pair], list[float]] = {}
    kinds = []
    for row, (first, second, share) in enumerate(zip(a, b, shares, strict=True)):
        if first != second and (second, first) in questions:
            first, second, share = second, first, 1 - share
        kinds += [types[row]] if types and (first, second) not in questions else []
        questions.setdefault((first, second), []).append(share)
    a, b = ([question[side] for question in questions] for side in (0, 1))
    return _database(a, b, [float(np.mean(each)) for each in questions.values()], kinds or None)


def _database(a: list[Pair], b: list[Pair], shares: list[float], types: list[str] | None) -> Database:
    pairs = [pair for both in zip(a, b, strict=True) for pair in both]
    against = np.column_stack([shares, np.subtract(1, shares)]).ravel()
    return Database(pairs, against, True, types and [kind for kind in types for _ in "ab"], are_votes=True)


def _folders(root: Path, depth: int) -> Iterator[Path]:
    yield root
    if depth and not (root / "judge").is_dir() and not (root / "p0").is_dir():
        for entry in sorted(os.scandir(root), key=lambda entry: entry.name):
            if entry.is_dir() and not entry.name.startswith((".", "__")):
                yield from _folders(Path(entry.path), depth - 1)


def bapps(root: Path) -> Database | None:
    """Return the votes of every subset in or below the folder."""
    a, b, shares, types, listings = [], [], [], [], []
    subsets = [folder for folder in _folders(root, _DEEPEST) if (folder / "judge").is_dir()]
    for subset in subsets:
        name = subset.relative_to(root).as_posix() if subset != root else subset.resolve().name
        for file in sorted((subset / "judge").glob("[!.]*.npy")):
            try:
                share = float(np.load(file).item())
            except (ValueError, OSError, EOFError, TypeError):
                share = np.nan
            if not 0 <= share <= 1:
                raise ValueError(f"{file}: expected one number from 0 to 1, the share of people who chose p1")
            first, second, reference = (
                f"{subset}{os.sep}{side}{os.sep}{file.stem}.png" for side in ("p0", "p1", "ref")
            )
            a.append(Pair(first, reference))
            b.append(Pair(second, reference))
            shares.append(share)
            types.append(name)
            listings.append(file)
    if not shares:
        return None
    database = _database(a, b, shares, types)
    database.listings = listings
    warn_of_unrated(database, (path for side in ("p0", "p1", "ref") for path in _in_subsets(root, side)))
    if {"train", "val"} <= {subset.parent.name for subset in subsets}:
        log.warning(
            "%s: train and val are pooled, and images keep their size. Published BAPPS figures are for each "
            "subset of val, on images resized to 64×64; give the folder val, and read by_distortion",
            root,
        )
    return database


def _in_subsets(root: Path, side: str) -> Iterator[Path]:
    return (path for folder in _folders(root, _DEEPEST) for path in (folder / side).glob("*.png"))


def pipal(root: Path) -> Database | None:
    folders = {path.name.lower(): path for path in sorted(root.iterdir()) if path.is_dir()}
    if "train_label" not in folders:
        return None
    # Other folders may hold a user's results under the same names.
    others = [folder for name, folder in folders.items() if re.match(r"(train_)?dis(t|$|_)", name)]
    places: dict[str, Path] = {}
    for path in (path for folder in others for path in sorted(folder.rglob("[!.]*.*"))):
        if places.setdefault(path.name.lower(), path) != path and path.suffix.lower() in (".bmp", ".png"):
            raise ValueError(
                f"{root} has two images named {path.name}: {places[path.name.lower()]} and {path}"
            )
    if not places:
        raise ValueError(
            f"{root}: PIPAL's distorted images belong in Distortion_1 and so on, or in Train_Dis"
        )
    listings = sorted(folders["train_label"].glob("[!.]*.txt"))
    names, references, ratings = [], [], []
    for file in listings:
        for number, line in enumerate(read_text(file).splitlines(), 1):
            if not line.strip():
                continue
            if not (found := re.fullmatch(r"\s*(([^_,]+)_[^,]+?)\s*,\s*(\d+(?:\.\d*)?)\s*", line)):
                raise ValueError(
                    f"{file}, line {number}: expected a line like 'A0001_00_00.bmp,1520.0648'; got {line!r}"
                )
            names.append(found[1])
            references.append(f"Train_Ref/{found[2]}{Path(found[1]).suffix}")
            ratings.append(float(found[3]))
    if doubled := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"{folders['train_label']}: {len(doubled)} images are rated twice, such as {doubled[0]}"
        )
    found_at = [
        places[name.lower()].relative_to(root).as_posix() if name.lower() in places else name
        for name in names
    ]
    pairs, types = located(root, found_at, references), [name.split("_")[1] for name in names]
    database = Database(pairs, np.array(ratings), False, types, are_elo=True, listings=listings)
    warn_of_unrated(database, [*places.values(), *folders.get("train_ref", root / "Train_Ref").glob("*")])
    return database
