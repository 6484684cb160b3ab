"""From a decoded frame of video to the picture that a player would show."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .colour_spaces import from_code_points

# The shares of red and blue in luma, by the matrix's code point in ITU-T H.273.
_MATRICES = {1: (0.2126, 0.0722), 4: (0.30, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593)}
_MATRICES |= dict.fromkeys((5, 6), (0.299, 0.114))
MATRIX_NAMES = {"bt601": 6, "bt709": 1, "bt2020": 9}
_UNTAGGED, _MOST_SD_LINES = (0, 2, 3), 576
_PLANAR = re.compile(r"(?:yuvj?a?4\d\dp|gray|gbra?p)(f?)\d*([lb]e)?")


class Tags(NamedTuple):
    """What a stream says of all its frames, and what the user says of those without tags."""

    siting: str | None  # of chroma, by FFmpeg's name
    crop: tuple[int, ...]  # left, right, top and bottom
    rate: float
    aspect: float  # of a pixel
    matrix: int | None
    video_range: str | None


class Frame(NamedTuple):
    planes: list[Tensor]  # as stored: Y alone, Y, Cb and Cr, or R, G and B
    alpha: Tensor | None  # on [0, 1], unless it is 1 throughout
    bits: int
    is_rgb: bool
    is_full_range: bool
    matrix: int | None
    primaries: tuple[float, ...]  # these two are empty where nothing is said
    curve: float | str
    is_interlaced: bool
    turn: tuple[int, ...]  # the signs in the display matrix
    time: float | None
    tags: Tags

    def coding(self) -> tuple[float, float, float]:
        """Return the code of black, and the spans of luma and of chroma."""
        step, white = 2 ** (self.bits - 8), 2**self.bits - 1
        return (0, white, white) if self.is_full_range else (16 * step, 219 * step, 224 * step)


def unpacked(frame: Any, tags: Tags) -> Frame:
    layout, said_range = frame.format, {1: "limited", 2: "full"}.get(frame.color_range, tags.video_range)
    is_rgb = layout.is_rgb or layout.has_palette or layout.name.startswith(("ya", "mono", "xyz"))
    is_full = said_range == "full" or (layout.name.startswith("gray") and said_range is None)
    planes, bits = _planes(frame, is_rgb)
    alpha = planes.pop() / (2**bits - 1) if len(planes) == 4 else None
    shown = frame.side_data.get("DISPLAYMATRIX")
    turn = (1, 0, 0, 1) if shown is None else np.frombuffer(bytes(shown), np.int32)[[0, 1, 3, 4]]
    primaries, curve, _ = from_code_points(frame.color_primaries, frame.color_trc)
    return Frame(
        planes=[planes[index] for index in (2, 0, 1)] if is_rgb else planes,
        alpha=None if alpha is None or bool((alpha == 1).all()) else alpha,
        bits=bits,
        is_rgb=is_rgb,
        is_full_range=is_rgb or is_full or layout.name.startswith(("yuvj", "grayf")),
        matrix=tags.matrix if frame.colorspace in _UNTAGGED else int(frame.colorspace),
        primaries=() if frame.color_primaries in _UNTAGGED else primaries,
        curve="" if frame.color_trc in _UNTAGGED else curve,
        is_interlaced=bool(frame.interlaced_frame),
        turn=tuple(np.round(turn / np.abs(turn).max(initial=1)).astype(int).tolist()),
        time=frame.time,
        tags=tags,
    )


def _planes(frame: Any, is_rgb: bool) -> tuple[list[Tensor], int]:
    """Return the planes in FFmpeg's order, and their depth. Floats count as one bit, since white is 1."""
    layout = frame.format
    if not _PLANAR.fullmatch(layout.name):  # the same samples, in planes of their own
        bits, alpha = (
            max(part.bits for part in layout.components),
            "a" * (len(layout.components) in (2, 4) or layout.has_palette),
        )
        if is_rgb:
            name = f"gbr{alpha}p{'f32le' if re.search('f(16|32)', layout.name) else '16le' * (bits > 8)}"
        else:
            chroma = {(1, 1): "420", (2, 1): "422"}.get(
                (layout.chroma_height(2), layout.chroma_width(2)), "444"
            )
            name = f"yuv{alpha}{chroma}p{f'{bits}le' * (bits > 8)}"
        frame = frame.reformat(format=name)
    (is_float, order), bits = _PLANAR.fullmatch(frame.format.name).groups(), frame.format.components[0].bits  # type: ignore[union-attr]
    kind = np.dtype(f"{'>' if order == 'be' else '<'}{is_float or 'u'}{-(-bits // 8)}")
    rows = [np.frombuffer(plane, kind).reshape(plane.height, -1)[:, : plane.width] for plane in frame.planes]
    planes = [torch.from_numpy(each.astype(np.float32)) for each in rows]
    if is_float and not all(plane.isfinite().all() for plane in planes):
        raise ValueError("it holds NaN or infinite values")
    return planes, 1 if is_float else bits


def completed(y: Frame, x: Frame) -> tuple[Frame, Frame, str]:
    """Fill in each frame's missing tags from the other or from convention, with a note for the user."""
    name = "bt709" if x.planes[0].shape[0] > _MOST_SD_LINES else "bt601"
    matrix, siting, note = x.matrix or y.matrix, x.tags.siting or y.tags.siting, ""
    if any(f.matrix is None and not f.is_rgb and len(f.planes) > 1 for f in (y, x)):
        assumed = "that of the other video" if matrix else f"BT.{name[2:]}, as usual for its size"
        note = f"an untagged video's matrix is taken to be {assumed}, and its range to be limited"
        note += " unless it says so; see --matrix and --range"
    y, x = (
        f._replace(
            matrix=f.matrix or matrix or MATRIX_NAMES[name],
            tags=f.tags._replace(siting=f.tags.siting or siting),
        )
        for f in (y, x)
    )
    return y, x, note


def colour_differences(y: Frame, x: Frame) -> Iterator[str]:
    """Yield the differences between the tags under which the same samples mean other colours."""
    is_hdr = [frame.curve in ("pq", "hlg") for frame in (y, x)]
    if y.curve != x.curve and (any(is_hdr) or (y.curve and x.curve)):
        yield f"transfer curves ({y.curve or 'untagged'} and {x.curve or 'untagged'})"
    if y.primaries and x.primaries and y.primaries != x.primaries:
        yield "colour primaries"


def other_differences(y: Frame, x: Frame) -> Iterator[str]:
    if y.is_interlaced != x.is_interlaced:
        yield "interlacing"
    if abs(y.tags.aspect / x.tags.aspect - 1) > 0.01:
        yield "the shape of their pixels"


def to_rgb(frame: Frame, background: Sequence[float]) -> Tensor:
    """Return the frame as RGB or grey on [0, 1], clipped as a player would clip it."""
    black, luma_span, chroma_span = frame.coding()
    if frame.is_rgb or len(frame.planes) == 1:
        rgb = (torch.stack(frame.planes) - black) / luma_span
    elif frame.matrix not in _MATRICES:
        raise ValueError(f"its colour matrix, number {frame.matrix} of H.273, is not supported")
    else:
        (of_red, of_blue), luma = _MATRICES[frame.matrix], (frame.planes[0] - black) / luma_span
        cb, cr = (_full_chroma(frame) - 2 ** (frame.bits - 1)) / chroma_span
        red, blue = luma + 2 * (1 - of_red) * cr, luma + 2 * (1 - of_blue) * cb
        rgb = torch.stack([red, (luma - of_red * red - of_blue * blue) / (1 - of_red - of_blue), blue])
    return _shown(frame, rgb.clamp(0, 1), torch.tensor(background, dtype=rgb.dtype, device="cpu"))


def to_luma(frame: Frame, coded_as: Frame, background: Sequence[float]) -> Tensor:
    """Return the Y plane over its largest code, in the range and depth of `coded_as`."""
    if coded_as.is_rgb:  # it has no Y plane, so the two are treated as images are
        coded_as = coded_as._replace(bits=8, is_full_range=False)
    (black, span, _), (new_black, new_span, _) = frame.coding(), coded_as.coding()
    of_red, of_blue = _MATRICES.get(coded_as.matrix or 0, _MATRICES[6])

    def luma(red: Any, green: Any, blue: Any) -> Any:
        return of_red * red + (1 - of_red - of_blue) * green + of_blue * blue

    codes = ((luma(*frame.planes) if frame.is_rgb else frame.planes[0]) - black) * (
        new_span / span
    ) + new_black
    return _shown(frame, codes[None], codes.new_tensor([new_black + new_span * luma(*background)])) / (
        2**coded_as.bits - 1
    )


def _full_chroma(frame: Frame) -> Tensor:
    """Interpolated from where its samples lie. Each field of an interlaced frame has its own."""
    (height, width), chroma, siting = (
        frame.planes[0].shape,
        torch.stack(frame.planes[1:]),
        frame.tags.siting or "center",
    )
    chroma = _stretched(chroma, -1, width, 0 if "left" in siting else 0.5)
    if not (frame.is_interlaced and 1 < chroma.shape[1] < height):
        return _stretched(chroma, -2, height, 0 if "top" in siting else 1 if "bottom" in siting else 0.5)
    full = chroma.new_empty(2, height, width)
    for field, place in enumerate((0.25, 0.75)):
        full[:, field::2] = _stretched(chroma[:, field::2], -2, (height + 1 - field) // 2, place)
    return full


def _stretched(values: Tensor, dim: int, size: int, place: float) -> Tensor:
    """`place` is where a sample lies among those that it stands for: 0 at the first, 1 at the last."""
    count = values.shape[dim]
    if (factor := -(-size // count)) == 1:
        return values
    at = (
        ((torch.arange(size, device="cpu") - place * (factor - 1)) / factor)
        .clamp(0, count - 1)
        .to(values.dtype)
    )
    before, after = (values.index_select(dim, index.long()) for index in (at.floor(), at.ceil()))
    return before.lerp(after, at.frac() if dim == -1 else at.frac()[:, None])


def _shown(frame: Frame, image: Tensor, background: Tensor) -> Tensor:
    """Lay the image over the background, crop it, and then turn or mirror it."""
    if frame.alpha is not None:
        image = image * frame.alpha + background[:, None, None] * (1 - frame.alpha)
    (left, right, top, bottom), (a, b, c, d) = frame.tags.crop, frame.turn
    image = image[:, top : image.shape[1] - bottom, left : image.shape[2] - right]
    image, signs = (image, (d, a)) if a else (image.mT, (b, c))
    return image.flip([dim for dim, sign in zip((-2, -1), signs, strict=True) if sign < 0]).contiguous()
