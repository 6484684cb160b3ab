"""Find the image files in a folder."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)

_READABLE = ".png .jpg .jpeg .jpe .jfif .bmp .tif .tiff .webp .gif .ppm .pgm .pbm .pnm .npy"
# Listed so that they fail by name instead of being passed over.
_UNREADABLE = ".avif .heic .heif .jxl .jp2 .exr .hdr .tga .dng"
_EXTENSIONS = frozenset(f"{_READABLE} {_UNREADABLE}".split())
_SYSTEM_FILES = frozenset({"thumbs.db", "desktop.ini", "__macosx"})


def image_files(folder: Path) -> list[str]:
    """Sorted paths relative to `folder`, through subfolders and links, without hidden files."""
    return sorted(_walk(folder, "", ()))


def _walk(folder: Path, prefix: str, ancestors: tuple[Path, ...]) -> Iterator[str]:
    if folder.resolve() in ancestors:
        return
    try:
        entries = list(os.scandir(folder))
    except OSError as error:
        raise ValueError(f"{folder}: {error.strerror}") from None
    for entry in entries:
        if entry.name.startswith(".") or entry.name.lower() in _SYSTEM_FILES:
            continue
        if entry.is_dir():
            try:
                yield from _walk(Path(entry.path), f"{prefix}{entry.name}/", (*ancestors, folder.resolve()))
            except ValueError as error:
                log.error("%s", error)
        elif os.path.splitext(entry.name)[1].lower() in _EXTENSIONS:
            yield prefix + entry.name
        else:
            log.warning("%s: skipped, since its extension is not that of an image", entry.path)
