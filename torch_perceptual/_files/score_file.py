"""The CSV or JSON file of scores, which is whole and on disk after every row."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._support.atomic import replacing
from .pairs import Pair

Row = dict[str, Any]

_JSON_END = b"\n]\n"


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a path as a formula. With `./` in front it is still that path."""
    return f"./{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell[:1] in "\t\r" else cell


def csv_line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    # This terminator makes the writer quote both kinds of line break in a file name.
    csv.writer(line, lineterminator="\r\n").writerow(as_text(c) if isinstance(c, str) else c for c in cells)
    return line.getvalue()[:-2] + "\n"


def _json_line(row: Row) -> str:
    """JSON has no word for the PSNR of identical images, but parsers read 1e999 as infinity."""
    cells = (
        f"{json.dumps(key)}: {'1e999' if value == math.inf else json.dumps(value)}"
        for key, value in row.items()
    )
    return f"{{{', '.join(cells)}}}"


def identity(prediction: str, target: str) -> Pair:
    """Return a key for a pair that does not depend on how its paths are spelled."""
    return Pair(os.path.abspath(prediction), os.path.abspath(target))


class ScoreFile:
    def __init__(self, path: Path, metrics: Sequence[str], is_video: bool = False) -> None:
        if path.suffix.lower() not in (".csv", ".json"):
            raise ValueError(f"the output must end in .csv or .json; got {path}")
        self.path, self.columns = path, ["prediction", "target", *["frame"] * is_video, *metrics]
        self.metrics, self.is_video = metrics, is_video
        self.is_json = path.suffix.lower() == ".json"
        self._is_empty = True
        self._written: os.stat_result | None = None

    def finished_rows(self) -> list[Row]:
        """Return the rows of an earlier run. One that was cut off is left out, to be scored again."""
        text = self.path.read_bytes().decode("utf-8-sig", "surrogateescape") if self.path.exists() else ""
        try:
            rows = self._parse_json(text) if self.is_json else self._parse_csv(text)
            for row in rows:
                self._check_columns(list(row))
                row.update({name: float(row[name]) for name in self.metrics})
                row.update({"frame": int(row["frame"])} if self.is_video else {})
        except (ValueError, TypeError, csv.Error) as error:
            raise ValueError(
                f"cannot resume from {self.path}, which must be as score wrote it: {error}"
            ) from None
        return [row for row in rows if all(row[name] > -math.inf for name in self.metrics)]

    def rewrite(self, rows: Sequence[Row]) -> None:
        if self.is_json:
            text = "[" + ",".join(f"\n{_json_line(row)}" for row in rows) + _JSON_END.decode()
        else:
            text = "".join(map(csv_line, [self.columns, *(row.values() for row in rows)]))
        with replacing(self.path) as temporary:
            temporary.write_bytes(text.encode("utf-8", "surrogateescape"))
            self._written = temporary.stat()
        self._is_empty = not rows

    def append(self, row: Row) -> None:
        with self.path.open("r+b") as file:
            if self._written and not os.path.samestat(self._written, os.fstat(file.fileno())):
                return  # another rank has finished the same job, and put its whole table here
            if self.is_json:
                file.seek(-len(_JSON_END), os.SEEK_END)
                file.write(f"{'' if self._is_empty else ','}\n{_json_line(row)}".encode() + _JSON_END)
            else:
                file.seek(0, os.SEEK_END)
                file.write(csv_line(row.values()).encode("utf-8", "surrogateescape"))
        self._is_empty = False

    def _check_columns(self, found: list[str]) -> None:
        if found != self.columns:
            raise ValueError(f"its columns are {found}, but this run writes {self.columns}")

    def _parse_csv(self, text: str) -> list[Row]:
        lines = [line for line in csv.reader(io.StringIO(text, newline="")) if any(line)]
        if lines and lines[0] != [as_text(name) for name in self.columns]:
            self._check_columns(lines[0])
        whole = lines[1:] if text.endswith("\n") else lines[1:-1]
        if any(len(line) != len(self.columns) for line in whole):
            raise ValueError(f"a row does not have the {len(self.columns)} cells of the header")
        return [dict(zip(self.columns, line, strict=True)) for line in whole]

    def _parse_json(self, text: str) -> list[Row]:
        with suppress(ValueError):
            return json.loads(text or "[]")
        return json.loads(text.rstrip().rpartition("\n")[0].rstrip(",") + "]")
