"""Find the images and videos in a folder."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)

_READABLE = (
    ".png .apng .jpg .jpeg .jpe .jfif .bmp .tif .tiff .webp .gif .ppm .pgm .pbm .pnm .pfm .npy "
    ".avif .jxl .jp2 .j2k .j2c .jpf .jpx .exr .hdr"
)
# Listed so that they fail by name instead of being passed over.
_UNREADABLE = ".heic .heif .tga .dng .dcm .dicom .nii"
_IMAGES = frozenset(f"{_READABLE} {_UNREADABLE}".split())
_VIDEO = (
    ".y4m .yuv .mp4 .m4v .mov .mkv .webm .avi .ts .m2ts .mpg .mpeg .ivf .obu "
    ".264 .h264 .265 .h265 .hevc .266 .vvc .flv .wmv .ogv .mxf .nut .3gp "
    ".mts .m2t .m2v .m1v .mpv .vob .mod .tod .dv .asf .f4v .3g2 .qt .av1 .vc1 .apv .mjpeg .mjpg"
)
_VIDEOS = frozenset(_VIDEO.split())
_MEDIA = _IMAGES | _VIDEOS
_SYSTEM_FILES = frozenset({"thumbs.db", "desktop.ini", "__macosx"})


def is_video(path: str | Path) -> bool:
    return os.path.splitext(path)[1].lower() in _VIDEOS


def image_files(folder: Path) -> list[str]:
    return of_one_kind(folder, media_files(folder), videos=False)


def media_files(folder: Path) -> list[str]:
    """Sorted paths relative to `folder`, through subfolders and links, without hidden files."""
    return sorted(_walk(folder, "", ()))


def of_one_kind(folder: Path, names: list[str], videos: bool) -> list[str]:
    for name in names:
        if is_video(name) != videos:
            log.warning(
                "%s: skipped, since this run takes %s", folder / name, "videos" if videos else "images"
            )
    return [name for name in names if is_video(name) == videos]


def _walk(folder: Path, prefix: str, ancestors: tuple[Path, ...]) -> Iterator[str]:
    if folder.resolve() in ancestors:
        return
    try:
        entries = list(os.scandir(folder))
    except OSError as error:
        if not ancestors:
            raise ValueError(f"{folder}: {error.strerror}") from None
        log.error("%s: %s", folder, error.strerror)
        return
    for entry in entries:
        if entry.name.startswith(".") or entry.name.lower() in _SYSTEM_FILES:
            continue
        if entry.is_dir():
            yield from _walk(Path(entry.path), f"{prefix}{entry.name}/", (*ancestors, folder.resolve()))
        elif os.path.splitext(entry.name)[1].lower() in _MEDIA or entry.name.lower().endswith(".nii.gz"):
            yield prefix + entry.name
        else:
            log.warning("%s: skipped, since its extension is not that of an image", entry.path)
