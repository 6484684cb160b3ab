"""The CSV or JSON file of scores, which is whole and on disk after every row."""

import csv
import io
import json
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .outputs import as_json, csv_line, is_formula, save_text
from .pairs import Pair

Row = dict[str, Any]

_JSON_END = b"\n]\n"


def as_path(cell: str) -> str:
    """Keep a spreadsheet from running a path as a formula. With `./` in front it is still that path."""
    return f"./{cell}" if is_formula(cell) else cell


def csv_row(row: Row) -> str:
    return csv_line(as_path(cell) if name in Pair._fields else cell for name, cell in row.items())


def identity(prediction: str, target: str) -> Pair:
    """Return a key for a pair that does not depend on how its paths are spelled."""
    return Pair(os.path.abspath(prediction), os.path.abspath(target))


class ScoreFile:
    def __init__(self, path: Path) -> None:
        if path.suffix.lower() not in (".csv", ".json"):
            raise ValueError(f"the output must end in .csv or .json; got {path}")
        self.path, self.is_json = path, path.suffix.lower() == ".json"
        self._is_empty = True
        self._written: os.stat_result | None = None

    def read(self) -> tuple[list[str], list[list[Any]]]:
        """Return the columns and the rows. One that was cut off is left out."""
        text = self.path.read_bytes().decode("utf-8-sig", "surrogateescape") if self.path.is_file() else ""
        if self.is_json:
            rows = _json_rows(text)
            if not isinstance(rows, list) or any(
                not isinstance(r, dict) or list(r) != list(rows[0]) for r in rows
            ):
                raise ValueError("it is no list of rows with the same columns")
            return list(rows[0]) if rows else [], [list(row.values()) for row in rows]
        header, *lines = [line for line in csv.reader(io.StringIO(text, newline="")) if any(line)] or [[]]
        whole = lines if text.endswith("\n") else lines[:-1]
        if any(len(line) != len(header) for line in whole):
            raise ValueError(f"a row does not have the {len(header)} cells of the header")
        return [name[1:] if name[:1] == "'" and is_formula(name[1:]) else name for name in header], whole

    def header(self) -> list[str]:
        with suppress(ValueError, csv.Error):
            return self.read()[0]
        return []

    def finished_rows(self, columns: Sequence[str], extras: Sequence[str] = ()) -> list[Row]:
        """Return the rows of an earlier run, without the `extras` that it took from a table of pairs."""
        try:
            found, lines = self.read()
            own = list(map(as_path, found[: len(columns)]))
            if found and (
                own != list(map(as_path, columns)) or not set(found[len(columns) :]) <= set(extras)
            ):
                raise ValueError(f"its columns are {found}, but this run writes {[*columns, *extras]}")
            kinds = {"prediction": str, "target": str, "frame": int}
            rows = [
                {name: kinds.get(name, float)(cell) for name, cell in zip(columns, line, strict=False)}
                for line in lines
            ]
        except (ValueError, TypeError, csv.Error) as error:
            raise ValueError(
                f"cannot resume from {self.path}, which must be as score wrote it: {error}"
            ) from None
        return [row for row in rows if all(row[name] > -math.inf for name in columns[2:])]

    def rewrite(self, columns: Sequence[str], rows: Sequence[Row]) -> None:
        if self.is_json:
            text = "[" + ",".join(f"\n{as_json(row)}" for row in rows) + _JSON_END.decode()
        else:
            text = csv_line(columns) + "".join(map(csv_row, rows))
        save_text(text, self.path)
        self._is_empty, self._written = not rows, self.path.stat()

    def append(self, row: Row) -> None:
        with self.path.open("r+b") as file:
            if self._written and not os.path.samestat(self._written, os.fstat(file.fileno())):
                return  # another rank has finished the same job, and put its whole table here
            if self.is_json:
                file.seek(-len(_JSON_END), os.SEEK_END)
                file.write(f"{'' if self._is_empty else ','}\n{as_json(row)}".encode() + _JSON_END)
            else:
                file.seek(0, os.SEEK_END)
                file.write(csv_row(row).encode("utf-8", "surrogateescape"))
        self._is_empty = False


def _json_rows(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text or "[]")
    return json.loads(text.rstrip().rpartition("\n")[0].rstrip(",") + "]")
