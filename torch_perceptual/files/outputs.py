"""Write results. A command replaces only a file of the same kind, which one of our commands wrote."""

import csv
import io
import json
import os
import re
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..ops.checks import PathLike
from ..storage import FORMAT, read_weights, replacing

PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp")


def check_output(
    path: Path, kind: str, is_ours: Callable[[Path], object], inputs: Iterable[Path] = ()
) -> None:
    """Fail now rather than after the work, and touch nothing."""
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if path.exists():
        if any(os.path.exists(source) and path.samefile(source) for source in inputs):
            raise ValueError(f"cannot write {path}: it is also an input")
        if not os.access(path, os.W_OK):
            raise PermissionError(f"cannot write {path}: it is read-only")
        if not path.is_file():
            return
        check_replaceable(path, kind, is_ours)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    try:
        # One try. On Windows, `tempfile` takes a refusal for a clash of names, and tries almost for ever.
        (trial := path.with_name(f".{uuid.uuid4().hex}")).touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None


def check_replaceable(path: Path, kind: str, is_ours: Callable[[Path], object]) -> None:
    with suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError, csv.Error):
        if not path.is_file() or not path.stat().st_size or is_ours(path):
            return
    raise ValueError(
        f"cannot write {path}: it exists, and is no {kind} that this command wrote. "
        "Choose another name, or delete it"
    )


def check_different(*paths: PathLike | None) -> None:
    given = [Path(path).resolve() for path in paths if path is not None]
    if doubled := [path for path in given if given.count(path) > 1]:
        raise ValueError(f"two results cannot both be written to {doubled[0]}")


def check_weights_and_plot(weights: PathLike | None, plot: PathLike | None, inputs: list[Path]) -> None:
    if weights is not None:
        check_output(Path(weights), "weights file", read_weights, inputs)
    if plot is not None:
        check_picture(Path(plot), "plot", inputs)
    check_different(weights, plot)


def mark(kind: str) -> str:
    """Return the words by which a picture or a page is known again."""
    return f"{FORMAT} {kind}"


def is_marked(kind: str) -> Callable[[Path], bool]:
    return lambda path: mark(kind).encode() in path.read_bytes()


def check_picture(path: Path, kind: str, inputs: Iterable[Path] = ()) -> None:
    if path.suffix.lower() not in PICTURES:
        raise ValueError(f"the {kind} must end in one of {', '.join(PICTURES)}; got {path}")
    check_output(path, kind, is_marked(kind), inputs)


def save_picture(figure: Any, path: Path, kind: str) -> None:
    suffix = path.suffix[1:].lower()
    if suffix in ("png", "svg", "pdf"):
        marked: dict[str, Any] = {"metadata": {"Creator": mark(kind)}}
    else:
        marked = {"pil_kwargs": {"xmp": mark(kind).encode()}}
    with replacing(path) as file:
        figure.savefig(file, dpi=110, format=suffix, **marked)


def save_text(text: str, path: Path) -> None:
    with replacing(path) as file:
        file.write(text.encode("utf-8", "surrogateescape"))


def as_json(value: Any, indent: int | None = None) -> str:
    """JSON has no word for the PSNR of identical images, but parsers read 1e999 as infinity."""
    return re.sub(
        r'("(?:\\.|[^"\\])*")|Infinity', lambda found: found[1] or "1e999", json.dumps(value, indent=indent)
    )


def is_formula(cell: str) -> bool:
    """Return whether a spreadsheet would run it."""
    is_number = re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell)
    return not is_number and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")))


def csv_line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    # This terminator makes the writer quote both kinds of line break.
    writer = csv.writer(line, lineterminator="\r\n")
    writer.writerow(f"'{cell}" if isinstance(cell, str) and is_formula(cell) else cell for cell in cells)
    return line.getvalue()[:-2] + "\n"
