"""Read tables as people and spreadsheets save them."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

_SEPARATORS = (",", ";", "\t", "|")
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


Rows = list[tuple[int, list[str]]]  # each with the line on which it ends


@dataclass(eq=False)
class _Columns(Mapping[str, list[str]]):
    """A column is gathered when it is asked for, since a table may have thousands that no one wants."""

    places: dict[str, int]
    rows: Rows

    def __getitem__(self, name: str) -> list[str]:
        place = self.places[name]
        return [row[place] if place < len(row) else "" for _, row in self.rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)


@dataclass
class Table:
    """Columns by their lower-case names, and the line on which each row ends."""

    path: Path
    columns: Mapping[str, list[str]]
    lines: list[int]
    titles: Mapping[str, str] = field(default_factory=dict)  # the names as they were typed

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


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None


def read_text(path: Path) -> str:
    import charset_normalizer

    found = charset_normalizer.from_bytes(_content(path), cp_isolation=_ENCODINGS).best()
    if found is None:
        raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")
    return str(found).rstrip("\x1a")


def _sheets(path: Path) -> Iterator[Rows]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(_content(path)))
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            rows = enumerate(sheet.to_python(), 1 + (sheet.start or (0, 0))[0])
            yield [(line, list(map(_cell_text, row))) for line, row in rows]
    except CalamineError as error:
        raise ValueError(f"{path} is a damaged workbook, or an archive ({error})") from None


def _cell_text(cell: object) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def _splittings(path: Path, text: str) -> Iterator[Rows]:
    for separator in _SEPARATORS:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
        try:
            yield [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise ValueError(f"{path}, line {reader.line_num}: {error}") from None


def read_table(path: Path, *headers: Sequence[str], roles: Mapping[str, str] | None = None) -> Table:
    """Return the rows below the first line that holds all the names of one of `headers`.

    `roles` renames columns, from the name that we look for to the one that the table has.
    """
    renamed = {_names([name])[0]: role for role, name in (roles or {}).items()}
    if len(renamed) < len(roles or {}):
        raise ValueError(f"each column can be named for one role only; got {dict(roles or {})}")
    # A column that was named for a role takes the place of those that have it by default.
    replaced = {*renamed.values(), *(("mos", "dmos") if {"mos", "dmos"} & {*renamed.values()} else ())}

    def below_header(rows: Rows) -> Table | None:
        for index, (_, row) in enumerate(rows):
            typed = _names(row)
            names = [renamed.get(name, "" if name in replaced else name) for name in typed]
            if renamed.keys() <= set(typed) and any(set(header) <= set(names) for header in headers):
                return _table(
                    path, names, row, [each for each in rows[index + 1 :] if _names(each[1]) != typed]
                )
        return None

    if _content(path).startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        beginning, tables = "", list(filter(None, map(below_header, _sheets(path))))
        if len(tables) > 1:
            raise ValueError(f"{path}: {len(tables)} of its sheets have the columns; keep the one to use")
        table = next(iter(tables), None)
    else:
        text = read_text(path)
        beginning = f"; it begins {text[:60]!r}"
        table = next(filter(None, map(below_header, _splittings(path, text))), None)
    if table:
        return table
    wanted = " or ".join(", ".join(header) for header in headers)
    wanted += f", named {', '.join(renamed)} as you gave them" if renamed else ""
    raise ValueError(f"{path}: found no header line with the columns {wanted}{beginning}")


def _names(row: list[str]) -> list[str]:
    """A space counts as `_`, unless another column has that name."""
    typed = [cell.strip("\ufeff# ").casefold() for cell in row]
    joined = [name.replace(" ", "_") for name in typed]
    counts = Counter(joined)
    return [new if counts[new] == 1 else name for name, new in zip(typed, joined, strict=True)]


def _table(path: Path, names: list[str], titles: list[str], rows: Rows) -> Table:
    if doubled := sorted(name for name, count in Counter(names).items() if name and count > 1):
        raise ValueError(f"{path}: the column {doubled[0]} appears twice")
    rows = [(line, row) for line, row in rows if any(row)]
    for line, row in rows:
        if any(row[len(names) :]):
            raise ValueError(
                f"{path}, line {line}: it has more cells than the header. "
                "Put quotes around a cell that holds the separator, such as a decimal comma."
            )
    places = {name: place for place, name in enumerate(names) if name}
    typed = {name: titles[place].strip("\ufeff") for name, place in places.items()}
    return Table(path, _Columns(places, rows), [line for line, _ in rows], typed)
