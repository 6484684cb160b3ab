"""Votes between two images: a CSV, BAPPS, or PIPAL, whose Elo ratings were made from such votes."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .database import Database, located, table_types
from .pairs import Pair
from .tables import Table, read_text

COLUMNS = ("reference", "a", "b", "share_preferring_b")
_DEEPEST = 3  # as from BAPPS's own folder to 2afc/val/cnn


def from_table(table: Table) -> Database:
    shares = table.numbers("share_preferring_b", allows_percent=True)
    for line, share in zip(table.lines, shares, strict=True):
        if not 0 <= share <= 1:
            raise ValueError(
                f"{table.path}, line {line}: share_preferring_b must be from 0 to 1, or in %; got {share:g}"
            )
    a, b = (located(table.path.parent, table.texts(side), table.texts("reference")) for side in "ab")
    return _database(a, b, shares, table_types(table))


def _database(a: list[Pair], b: list[Pair], shares: list[float], types: list[str] | None) -> Database:
    pairs = [pair for both in zip(a, b, strict=True) for pair in both]
    against = np.column_stack([shares, np.subtract(1, shares)]).ravel()
    return Database(pairs, against, True, types and [kind for kind in types for _ in "ab"], are_votes=True)


def _folders(root: Path, depth: int) -> Iterator[Path]:
    yield root
    if depth and not (root / "judge").is_dir():
        for entry in sorted(os.scandir(root), key=lambda entry: entry.name):
            if entry.is_dir() and not entry.name.startswith((".", "__")):
                yield from _folders(Path(entry.path), depth - 1)


def bapps(root: Path) -> Database | None:
    """Every subset in or below the folder, unless the folder has a table of its own."""
    if any(
        path.suffix.lower() in (".csv", ".mat") or path.name.lower() == "mos_with_names.txt"
        for path in root.iterdir()
    ):
        return None
    a, b, shares, types = [], [], [], []
    for subset in (folder for folder in _folders(root, _DEEPEST) if (folder / "judge").is_dir()):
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
    return _database(a, b, shares, types) if shares else None


def pipal(root: Path) -> Database | None:
    folders = {path.name.lower(): path for path in sorted(root.iterdir()) if path.is_dir()}
    if "train_label" not in folders:
        return None
    others = [folder for name, folder in folders.items() if name not in ("train_label", "train_ref")]
    places = {
        path.name.lower(): path.relative_to(root).as_posix()
        for folder in others
        for path in folder.rglob("*.*")
    }
    names, references, ratings = [], [], []
    for file in sorted(folders["train_label"].glob("[!.]*.txt")):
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
    pairs = located(root, [places.get(name.lower(), name) for name in names], references)
    return Database(pairs, np.array(ratings), False, [name.split("_")[1] for name in names], are_elo=True)
