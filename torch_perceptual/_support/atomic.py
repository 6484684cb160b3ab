"""Write a file so that a failure never leaves half of it, or destroys the one before."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds."""
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        yield path
        return
    check_writable(path)
    path = path.resolve()
    temporary = _beside(path)
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}.{path.name[-50:]}")


def check_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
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
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    try:
        # One try. On Windows, `tempfile` takes a refusal for a clash of names, and tries almost for ever.
        (trial := _beside(path)).touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
