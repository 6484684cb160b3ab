"""Databases of human ratings and votes: TID, KADID-10k, LIVE release 2, PIPAL, BAPPS, or a CSV."""

import logging
import os
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.io

from ..ops import checks
from . import votes
from .database import Database, label, located, table_types, warn_of_unrated
from .pairs import Locator
from .tables import WORKBOOKS, Table, read_table, read_text

log = logging.getLogger(__name__)

_TABLES = (".csv", *WORKBOOKS)
_FEWEST_PAIRS = 5  # one more than the logistic curve has parameters

_LIVE_FOLDERS = {"jp2k": 227, "jpeg": 233, "wn": 174, "gblur": 174, "fastfading": 174}
_KADID, _PYIQA = ("dist_img", "ref_img", "dmos"), ("dist_name", "ref_name")
_HEADERS = (
    *((*names, kind) for names in (("distorted", "reference"), _PYIQA) for kind in ("mos", "dmos")),
    _KADID,
    *votes.HEADERS,
)
_ROLES = ("distorted", "reference", "mos", "dmos", "distortion", "group", "a", "b", *votes.ANSWERS)

Roles = Mapping[str, str] | None


def read_ratings(path: Path, columns: Roles = None) -> Database:
    """Read a database's folder or its file of ratings. `columns` gives a table's own name for a role."""
    for role in columns or ():
        checks.choice("the role of a column", role, _ROLES)
    download = votes.pipal(path) if path.is_dir() else None
    if path.is_dir() and not download and not _listings_in(path, columns):
        download = votes.bapps(path)
    listing = _listing_in(path, columns) if path.is_dir() and not download else path
    name = listing.name.lower()
    if download:
        database = download
    elif name in ("dmos.mat", "dmos_realigned.mat", "refnames_all.mat"):
        listing = _listing_in(listing.parent) if name == "refnames_all.mat" else listing
        database = _live(listing)
    else:
        database = _tid(listing) if name == "mos_with_names.txt" else _table(listing, columns)
    database.source = listing.name
    if not download:
        others = listing.parent.glob("*.[mM][aA][tT]") if name.endswith(".mat") else ()
        database.listings = [listing, *others]
    if columns and (download or name.endswith(".mat") or name == "mos_with_names.txt"):
        raise ValueError(f"{listing} has no table whose columns could be named")
    if len(database.pairs) < (1 if database.are_votes else _FEWEST_PAIRS):
        raise ValueError(
            f"{listing}: too few rows; found {len(database.pairs)} rated pairs and need {_FEWEST_PAIRS}"
        )
    if np.ptp(database.ratings) == 0 and not database.are_votes:
        raise ValueError(f"{listing}: the ratings are constant, so nothing can correlate with them")
    if missing := sorted({image for pair in database.pairs for image in pair if not os.path.isfile(image)}):
        shown = ", ".join(missing[:10]) + (", ..." if len(missing) > 10 else "")
        raise ValueError(f"{listing}: {len(missing)} of its images are missing: {shown}")
    return database


def _listings_in(folder: Path, columns: Roles) -> list[Path]:
    """Return a known database's file of ratings, or else the tables that have the columns of one."""
    files = {path.name.lower(): path for path in folder.iterdir() if not path.name.startswith((".", "~$"))}
    known = [
        files[name]
        for name in ("mos_with_names.txt", "dmos.csv", "dmos_realigned.mat", "dmos.mat")
        if name in files
    ]
    tables: list[Path] = []
    for name, path in sorted(files.items(), key=lambda item: item[0].endswith(WORKBOOKS)):
        if name.endswith(WORKBOOKS) and any(each.suffix.lower() == ".csv" for each in tables):
            continue  # the CSV is what was exported from it
        with suppress(ValueError):
            tables += (
                [path]
                if name.endswith(_TABLES) and not known and read_table(path, *_HEADERS, roles=columns)
                else []
            )
    return known[:1] or tables


def _listing_in(folder: Path, columns: Roles = None) -> Path:
    # A single table that cannot be read is returned too, so that reading it names the cause.
    tables = [path for path in folder.glob("[!.~]*") if path.suffix.lower() in _TABLES]
    listings = _listings_in(folder, columns) or tables
    if len(listings) == 1:
        return listings[0]
    raise ValueError(
        f"{folder} holds no mos_with_names.txt (TID), dmos.csv (KADID-10k), dmos.mat (LIVE), "
        "Train_Label (PIPAL), judge (BAPPS) or single table; "
        "give the file of ratings itself"
    )


def _table(path: Path, columns: Roles) -> Database:
    try:
        table = read_table(path, *_HEADERS, roles=columns)
    except ValueError as error:
        advice = ". Name other columns as in --column mos=score" * ("no header line" in str(error))
        raise ValueError(f"{error}{advice}") from None
    if not any(set(header) <= table.columns.keys() for header in _HEADERS[: -len(votes.HEADERS)]):
        return votes.from_table(table)
    if set(_KADID) <= table.columns.keys():
        names = table.texts("dist_img")
        pairs = located(path.parent / "images", names, table.texts("ref_img"))
        # KADID-10k calls its ratings dmos, yet higher is better.
        database = Database(pairs, np.array(table.numbers("dmos")), False, _numbered_types(names))
        return _checked_as_whole(database, path)
    if {"mos", "dmos"} <= table.columns.keys():
        raise ValueError(f"{path} has both a mos and a dmos column; keep the one to use")
    is_dmos = "dmos" in table.columns
    distorted, references = map(
        table.texts,
        ("distorted", "reference") if {"distorted", "reference"} <= table.columns.keys() else _PYIQA,
    )
    pairs = located(path.parent, distorted, references)
    types = table_types(table)
    ratings = np.array(table.numbers("dmos" if is_dmos else "mos"))
    return Database(pairs, ratings, is_dmos, types, _groups(table))


def _groups(table: Table) -> list[str] | None:
    if not any(table.columns.get("group", [])):
        if "group" in table.columns:
            log.warning("%s: its column group is empty, so all ratings are compared", table.path)
        return None
    groups = list(map(label, table.texts("group")))
    sizes = Counter(groups)
    if len(sizes) == len(groups):
        raise ValueError(f"{table.path}: every group has one pair, so no ratings can be compared")
    for line, group in zip(table.lines, groups, strict=True):
        if sizes[group] == 1:
            log.warning(
                "%s, line %d: the group %r has only this pair, which is left out", table.path, line, group
            )
    return groups


def _tid(path: Path) -> Database:
    rows = {
        number: line.split() for number, line in enumerate(read_text(path).splitlines(), 1) if line.strip()
    }
    for number, row in rows.items():
        if len(row) != 2 or not re.match(r"(?i)i\d+_\d+_\d+\.", row[1]):
            raise ValueError(
                f"{path}, line {number}: expected a line like '5.9706 i01_01_1.bmp'; got {' '.join(row)!r}"
            )
    names = [row[1] for row in rows.values()]
    ratings = Table(path, {"mos": [row[0] for row in rows.values()]}, list(rows)).numbers("mos")
    references = [f"reference_images/{name.split('_')[0]}.bmp" for name in names]
    pairs = located(path.parent, [f"distorted_images/{name}" for name in names], references)
    return _checked_as_whole(Database(pairs, np.array(ratings), False, _numbered_types(names)), path)


def _checked_as_whole(database: Database, listing: Path) -> Database:
    if doubled := [pair.prediction for pair, count in Counter(database.pairs).items() if count > 1]:
        log.warning("%s: %d images are rated twice, such as %s", listing, len(doubled), doubled[0])
    folders = {Path(pair.prediction).parent for pair in database.pairs}
    warn_of_unrated(database, (path for folder in folders for path in folder.glob("*")))
    return database


def _live(listing: Path) -> Database:
    folder, locate = listing.parent, Locator(listing.parent)
    try:
        scores = scipy.io.loadmat(listing, squeeze_me=True)
        references = scipy.io.loadmat(locate("refnames_all.mat"), squeeze_me=True)["refnames_all"]
        ratings = np.ravel(scores["dmos_new" if "dmos_new" in scores else "dmos"]).astype(float)
        with_originals = scores if "orgs" in scores else scipy.io.loadmat(locate("dmos.mat"), squeeze_me=True)
        is_original = np.ravel(with_originals["orgs"])
    except Exception as error:  # SciPy raises errors of many kinds for damaged files
        raise ValueError(
            f"{folder}: cannot read {listing.name} and refnames_all.mat of LIVE: {error!r}"
        ) from None
    counts = _LIVE_FOLDERS
    if len(ratings) != sum(
        counts.values()
    ):  # a part of the database: each folder's own files say how long it is
        counts = {kind: len(list(Path(locate(kind)).glob("[iI][mM][gG]*.*"))) for kind in counts}
    entries = [
        (kind, f"{kind}/img{number + 1}.bmp") for kind, count in counts.items() for number in range(count)
    ]
    if (
        not len(entries) == len(ratings) == len(is_original) == np.size(references)
        or not np.isfinite(ratings).all()
    ):
        raise ValueError(
            f"{folder}: expected one finite rating and one reference for each of {len(entries)} images; "
            f"got {len(ratings)} and {np.size(references)}"
        )
    kept = np.flatnonzero(is_original == 0)
    pairs = located(
        folder, [entries[i][1] for i in kept], [f"refimgs/{str(references[i]).strip()}" for i in kept]
    )
    return Database(pairs, ratings[kept], True, [entries[i][0] for i in kept])


def _numbered_types(names: list[str]) -> list[str] | None:
    """Return the middle number of names like `I01_07_3.png`."""
    parts = [name.split("_") for name in names]
    return [part[1] for part in parts] if all(len(part) == 3 for part in parts) else None
