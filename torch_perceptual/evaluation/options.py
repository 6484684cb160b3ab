"""How files are paired, read and compared."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ..files.images import Background, Range, Reading
from ..files.pairs import Names
from ..files.streams import Hints
from ..limits import MAX_PIXELS, MAX_SHIFT, MAX_WORKERS
from ..ops import checks
from ..ops.checks import PathLike


@dataclass(frozen=True)
class Options:
    """The keywords that `score` and `compare` share. The commands have a flag for each.

    Attributes:
        drop_suffix: Endings of file names, such as `"_x4"`, to ignore when pairing.
        drop_prefix: Beginnings of file names, such as `"low"`, to ignore when pairing.
        pair_by: A regular expression. Names are paired by what it matches, or by its groups if it has any.
        mask: An image, or a folder of images that are named as the predictions or the targets. White pixels
            count in full, and black or transparent ones not at all.
        align: Move each target onto its prediction first, as `torch_perceptual.align` does.
        max_shift: The largest shift that `align` finds, in pixels. By default 8.
        crop: The number of pixels to remove from each border. By default 0.
        crop_to_common: Cut a pair of different sizes to the part that both have. That is at the top left,
            unless the middle or another corner fits far better.
        resize: Scale a prediction to its target's size, with a bicubic filter.
        data_range: The stored value of white, or `(black, white)`. By default that of each file's depth. A
            metric's own `data_range` overrides it.
        background: The colour behind transparent pixels, as for `read_image`. By default white.
        to_srgb: `True` converts from the colour space that a file describes, and `False` compares the values
            as they are stored. By default a pair whose colour spaces or scales differ is refused.
        nits: The cd/m² of a value of 1, for `DisplayNLPD(transfer="linear")`. By default 1.
        size: The frame size of raw `.yuv` video, such as `"1920x1080"`.
        pixel_format: FFmpeg's name for the format of raw video. By default `"yuv420p"`.
        matrix: The colour matrix of untagged video: `"bt601"`, `"bt709"` or `"bt2020"`.
        video_range: The range of video that names none: `"limited"` or `"full"`.
        frame_offset: Pair the prediction's frame `k` with the target's `k + frame_offset`.
        round_luma: Round luma to 8 bits for NLPD, as the authors' MATLAB program does.
        max_pixels: Images with more pixels are refused. By default 250 million.
        batch_pixels: The most pixels in a batch. By default 1 million on a CPU, else 8 million.
        workers: The number of threads that decode. By default one for each core, up to 8.
        device: The device to compute on. By default the best one present.
        distributed: Share the pairs between the ranks of `torchrun`, all of which must call. The first
            writes, and all get the whole result. Otherwise this process works alone.
        progress: Show a progress bar on standard error.
    """

    drop_suffix: str | Sequence[str] = ()
    drop_prefix: str | Sequence[str] = ()
    pair_by: str | None = None
    mask: PathLike | None = None
    align: bool = False
    max_shift: float = 8.0
    crop: int = 0
    crop_to_common: bool = False
    resize: bool = False
    data_range: Range = None
    background: Background = "white"
    to_srgb: bool | None = None
    nits: float | None = None
    size: str | None = None
    pixel_format: str = "yuv420p"
    matrix: str | None = None
    video_range: str | None = None
    frame_offset: int = 0
    round_luma: bool = False
    max_pixels: int = MAX_PIXELS
    batch_pixels: int | None = None
    workers: int | None = None
    device: str | torch.device | None = None
    distributed: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        for name in ("align", "crop_to_common", "resize", "round_luma", "distributed"):
            checks.flag(name, getattr(self, name))
        if self.resize and self.crop_to_common:
            raise ValueError("resize and crop_to_common both settle different sizes; give one")
        checks.number("max_shift", self.max_shift, above=0, at_most=MAX_SHIFT)
        checks.integer("crop", self.crop, at_least=0)
        checks.integer("frame_offset", self.frame_offset)
        checks.integer("max_pixels", self.max_pixels, at_least=1)
        checks.integer("batch_pixels", self.batch_pixels or 1, at_least=1)
        if self.workers is not None:
            checks.integer("workers", self.workers, 1, MAX_WORKERS)
        try:
            re.compile(self.pair_by or "")
        except re.error as error:
            raise ValueError(f"pair_by must be a regular expression; got {self.pair_by!r}: {error}") from None
        _ = self.reading, self.hints  # they check the rest

    @property
    def names(self) -> Names:
        affixes = ([each] if isinstance(each, str) else each for each in (self.drop_prefix, self.drop_suffix))
        return Names(next(affixes), next(affixes), self.pair_by)

    @property
    def reading(self) -> Reading:
        return Reading.of(self.data_range, self.background, self.to_srgb or False, self.nits)

    @property
    def hints(self) -> Hints:
        return Hints(self.size, self.pixel_format, self.matrix, self.video_range, self.frame_offset or None)
