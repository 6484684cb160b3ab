"""Read tables as people and spreadsheets save them."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

_SEPARATORS = (",", ";", "\t", "|")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


@dataclass
class Table:
    """Columns by their lower-case names, and the line on which each row ends."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]

    def texts(self, name: str) -> list[str]:
        for line, cell in zip(self.lines, self.columns[name], strict=True):
            if not cell:
                raise ValueError(f"{self.path}, line {line}: {name} is empty")
        return self.columns[name]

    def numbers(self, name: str, allows_percent: bool = False) -> list[float]:
        """Read a column of numbers. It may have decimal points or decimal commas, but not both."""
        cells = [unicodedata.normalize("NFKC", cell).replace("−", "-") for cell in self.texts(name)]
        divisors = [100 if allows_percent and cell.endswith("%") else 1 for cell in cells]
        cells = [cell.removesuffix("%").strip() for cell in cells] if allows_percent else cells
        has_points = any("." in cell for cell in cells)
        for line, cell in zip(self.lines, cells, strict=True):
            if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell.replace(",", "."))):
                raise ValueError(f"{self.path}, line {line}: {name} must be a plain number; got {cell!r}")
            if has_points and "," in cell:
                raise ValueError(
                    f"{self.path}, line {line}: {name} is {cell!r}, but other rows have a decimal point"
                )
        return [
            float(cell.replace(",", ".")) / divisor for cell, divisor in zip(cells, divisors, strict=True)
        ]


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive; save the table as CSV")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError:
        # Only file names can hold such letters. A wrong guess shows as an image that is not found.
        return data.decode("cp1252", errors="replace")


def read_table(path: Path, *headers: Sequence[str], roles: Mapping[str, str] | None = None) -> Table:
    """Return the rows below the first line that holds all the names of one of `headers`.

    `roles` renames columns, from the name that we look for to the one that the table has.
    """
    renamed = {_names([name])[0]: role for role, name in (roles or {}).items()}
    if len(renamed) < len(roles or {}):
        raise ValueError(f"each column can be named for one role only; got {dict(roles or {})}")
    # A column that was named for a role takes the place of those that have it by default.
    replaced = {*renamed.values(), *(("mos", "dmos") if {"mos", "dmos"} & {*renamed.values()} else ())}
    text = read_text(path)
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise ValueError(f"{path}, line {reader.line_num}: {error}") from None
        for index, (_, row) in enumerate(rows):
            typed = _names(row)
            names = [renamed.get(name, "" if name in replaced else name) for name in typed]
            if renamed.keys() <= set(typed) and any(set(header) <= set(names) for header in headers):
                return _table(path, names, [each for each in rows[index + 1 :] if _names(each[1]) != typed])
    wanted = " or ".join(", ".join(header) for header in headers)
    wanted += f", named {', '.join(renamed)} as you gave them" if renamed else ""
    raise ValueError(f"{path}: found no header line with the columns {wanted}; it begins {text[:60]!r}")


def _names(row: list[str]) -> list[str]:
    """A space counts as `_`, unless another column has that name."""
    typed = [cell.strip("\ufeff# ").casefold() for cell in row]
    joined = [name.replace(" ", "_") for name in typed]
    counts = Counter(joined)
    return [new if counts[new] == 1 else name for name, new in zip(typed, joined, strict=True)]


def _table(path: Path, names: list[str], rows: list[tuple[int, list[str]]]) -> Table:
    if doubled := sorted({name for name in names if name and names.count(name) > 1}):
        raise ValueError(f"{path}: the column {doubled[0]} appears twice")
    rows = [(line, row) for line, row in rows if any(row)]
    for line, row in rows:
        if any(row[len(names) :]):
            raise ValueError(
                f"{path}, line {line}: it has more cells than the header. "
                "Put quotes around a cell that holds the separator, such as a decimal comma."
            )
    columns = {
        name: [row[i] if i < len(row) else "" for _, row in rows] for i, name in enumerate(names) if name
    }
    return Table(path, columns, [line for line, _ in rows])
