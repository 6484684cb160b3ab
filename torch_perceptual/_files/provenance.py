"""What a score file was made from, kept in a hidden file beside it, so that resuming keeps no stale row.

Its first line holds the settings. Each further line vouches for one row, by a digest of the row and of the
two files that were scored.
"""

import hashlib
import json
import logging
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from .._support.atomic import replacing
from .score_file import Row, identity

log = logging.getLogger(__name__)


def file_digest(path: str) -> str:
    digest = hashlib.sha1(usedforsecurity=False)
    try:
        with open(path, "rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    except OSError:
        return "unreadable"
    return digest.hexdigest()


def seal(row: Row, digests: Iterable[str]) -> str:
    """Return a digest of a row and its files. It leaves out the paths, so that a folder can move."""
    return hashlib.sha1(
        json.dumps([*list(row.values())[2:], *digests]).encode(), usedforsecurity=False
    ).hexdigest()


class Provenance:
    def __init__(self, score_file: Path, settings: dict[str, Any]) -> None:
        self.score_file, self.path = score_file, score_file.with_name(f".{score_file.name[-200:]}.sources")
        self.settings = json.loads(json.dumps(settings))

    def still_true(self, rows: list[Row]) -> tuple[list[Row], list[str]]:
        """Return the rows whose files have not changed, and their seals."""
        digest = lru_cache(maxsize=None)(file_digest)
        seals = [seal(row, map(digest, identity(row["prediction"], row["target"]))) for row in rows]
        if not rows:
            return rows, seals
        settings, known = None, []
        with suppress(OSError, ValueError):
            first, *known = self.path.read_text("utf-8").splitlines()
            settings = dict(json.loads(first))
        if settings is None:
            log.warning("%s has no record of its sources, so its rows are kept unchecked", self.score_file)
            return rows, seals
        if changed := [name for name, value in self.settings.items() if settings.get(name) != value]:
            raise ValueError(
                f"cannot resume from {self.score_file}: {' and '.join(changed)} changed since then. "
                "Restore that, or start again without --resume"
            )
        vouched = set(known)
        kept = [(row, mark) for row, mark in zip(rows, seals, strict=True) if mark in vouched]
        if len(kept) < len(rows):
            log.warning(
                "%d rows of %s are dropped, since their files changed", len(rows) - len(kept), self.score_file
            )
        return [row for row, _ in kept], [mark for _, mark in kept]

    def rewrite(self, seals: Iterable[str]) -> None:
        with replacing(self.path) as temporary:
            temporary.write_text(
                "".join(f"{line}\n" for line in (json.dumps(self.settings), *seals)), "utf-8"
            )

    def append(self, mark: str) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(f"{mark}\n")
