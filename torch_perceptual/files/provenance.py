"""What a score file was made from, kept in a hidden file beside it, so that resuming keeps no stale row.

Its first line holds the settings. Each further line vouches for one row, by a digest of its scores and of the
files that were scored.
"""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from .outputs import save_text
from .score_file import Row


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
    def __init__(self, score_file: Path) -> None:
        self.path = score_file.with_name(f".{score_file.name[-200:]}.sources")

    def read(self) -> tuple[dict[str, Any], set[str]]:
        """Return the settings and the seals, both empty if there is no record."""
        with suppress(OSError, ValueError, TypeError):
            first, *seals = self.path.read_text("utf-8").splitlines()
            return dict(json.loads(first)), set(seals)
        return {}, set()

    def rewrite(self, settings: dict[str, Any], seals: Iterable[str]) -> None:
        save_text("".join(f"{line}\n" for line in (json.dumps(settings), *seals)), self.path)

    def append(self, mark: str) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(f"{mark}\n")
