"""Fit a pyramid's normalization to undistorted images, by equations 5 and 6 of the paper on NLPD."""

import logging
import os
from collections.abc import Iterable, Iterator, Sized
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..files.folders import image_files
from ..files.images import Range, read_image
from ..files.outputs import check_weights_and_plot
from ..limits import MAX_PIXELS
from ..losses.base import Metric
from ..losses.mistakes import is_out_of_range
from ..losses.nlpd import NLPD, Color
from ..losses.texture_nlpd import TextureNLPD
from ..ops import checks, inputs
from ..ops.checks import PathLike
from . import weight_changes
from .bounds import scaled
from .comparability import check_first_targets
from .options import Options
from .terminal import track
from .trial import Crops, Trial, scale_for_same_gradient, tried

log = logging.getLogger(__name__)

SIZE = 5
_CENTRE = SIZE**2 // 2
_NEIGHBOURS = [index for index in range(SIZE**2) if index != _CENTRE]
_FEWEST_PATCHES = 4 * len(_NEIGHBOURS)
_FLAT_SIGMA = 1e-6  # below one step of 16 bits, and near the rounding of float32
_PATCHES_AT_ONCE = 2**14


Images = PathLike | Iterable[PathLike | Tensor]


class Fitted(NamedTuple):
    metric: NLPD | TextureNLPD
    changes: list[weight_changes.Change]
    trial: Trial | None


def fit(
    images: Images,
    metric: Literal["nlpd", "texture-nlpd"] = "nlpd",
    *,
    purpose: Literal["training", "scoring"] = "training",
    levels: int = 6,
    color: Color = None,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    trial: bool = True,
    data_range: Range = None,
    max_pixels: int = MAX_PIXELS,
    progress: bool = False,
) -> NLPD | TextureNLPD:
    """Return a loss whose normalization suits your images, which are read one at a time.

    Args:
        images: A folder, a file, or any iterable of files and tensors `(*, C, H, W)`. A file that
            cannot be read is logged as an error and left out.
        metric: `"nlpd"` (the default) fits the sigmas and the neighbour weights. `"texture-nlpd"` adapts
            `TextureNLPD()` to the contrast of each level, which helps on dark scenes. That is for training
            only, has 6 levels, and takes no `color` but `"channels"`.
        purpose: `"training"` (the default) takes the divisor from the target alone, so that a network cannot
            hide its errors in it, and keeps the gradient as long as that of `NLPD()`. `"scoring"` gives
            exactly the paper's metric with the fitted numbers, which ruins training.
        levels: The depth of the pyramid. By default 6.
        color: The `color` option of the result. By default `"luma+color"`, or `"luma"` for scoring. The fit
            is to luma, or with `"channels"` to all channels.
        output: A JSON file to save the result in.
        plot: A picture file for each weight before and after.
        trial: Whether a loss for training is tried on a tiny denoiser, and moved back towards the published
            weights if it fails. By default it is.
        data_range: The stored value of white, or `(black, white)`, of the files and the tensors. The result
            takes images on [0, 1]. By default it is that of each one's depth.
        max_pixels: Files with more pixels are refused. By default 250 million.
        progress: Show progress bars on standard error.

    Raises:
        ValueError: The images are too small for this depth, or too flat.

    Examples:
        >>> fit([torch.rand(1, 64, 64)], levels=2, purpose="scoring").levels
        2
    """
    start = starting_point(metric, purpose, levels, color)
    options = Options(data_range=data_range, max_pixels=max_pixels, progress=progress)
    return fit_in_full(images, start, output, plot, trial, options).metric


def starting_point(metric: str, purpose: str, levels: int, color: Any) -> NLPD | TextureNLPD:
    checks.choice("purpose", purpose, ("training", "scoring"))
    start: NLPD | TextureNLPD
    if checks.choice("metric", metric, ("nlpd", "texture-nlpd")) == "nlpd":
        start = NLPD(levels=levels, color=color or ("luma" if purpose == "scoring" else None))
    else:
        start = TextureNLPD(color=color or "ycbcr")
        if purpose != "training" or levels != len(start.sigmas):
            raise ValueError("texture-nlpd is fitted only for training, and with 6 levels")
    start.purpose = purpose
    return start


def fit_in_full(
    images: Images,
    start: NLPD | TextureNLPD,
    output: PathLike | None,
    plot: PathLike | None,
    has_trial: bool,
    options: Options,
) -> Fitted:
    sources = list_images(Path(images)) if isinstance(images, (str, os.PathLike)) else images
    files = sources if isinstance(sources, (list, tuple)) else ()
    paths = [Path(file) for file in files if isinstance(file, (str, os.PathLike))]
    check_weights_and_plot(output, plot, paths)
    check_first_targets(map(str, paths), [options.reading], options.max_pixels)
    levels = len(start._starts["sigmas"])
    plain = NLPD(levels=levels, color="channels" if start.color == "channels" else "luma", normalize=False)
    moments, crops = [_Moments() for _ in range(levels)], Crops()
    shown = track(sources, "Fitting", len(sources) if isinstance(sources, Sized) else None, options.progress)
    for image in _readable_images(shown, options):
        with torch.no_grad():
            for level, band in zip(moments, plain.pyramid(image), strict=True):
                level.add(band.abs().cpu().double())
            for each in image.reshape(-1, *image.shape[-3:]):
                crops.add(each)
    if not moments[0].count:
        raise ValueError("found no images to fit to")
    sample = crops.stacked()
    metric: Any
    if isinstance(start, TextureNLPD):
        means = [level.mean(number) for number, level in enumerate(moments, 1)]
        at_share = partial(_adapted, start, np.array(means), sample)
    else:
        sigmas, weights = zip(*(level.solve(number) for number, level in enumerate(moments, 1)), strict=True)
        metric = start._rebuilt(sigmas=sigmas, neighbor_weights=weights)
        at_share = partial(_for_training, start, metric, sample)
    trial = None
    if start.purpose == "training":
        trial = tried(at_share, start, sample, options.progress) if has_trial else None
        metric = at_share(trial.share if trial else 1)
    changes = weight_changes.changes(start, metric)
    if output is not None:
        metric.save(output)
    if plot is not None:
        weight_changes.plot(changes, Path(plot))
    return Fitted(metric, changes, trial)


def _for_training(start: NLPD, fitted: Any, crops: Tensor | None, share: float) -> Metric:
    """Return the loss that lies a share of the way from the published weights to the fitted ones."""
    if not share:
        return start
    old, new = (
        {name: np.array(each._starts[name]) for name in ("sigmas", "neighbors")} for each in (start, fitted)
    )
    loss = start._rebuilt(
        divisor="target",
        sigmas=old["sigmas"] ** (1 - share) * new["sigmas"] ** share,
        neighbor_weights=(1 - share) * old["neighbors"] + share * new["neighbors"],
    )
    return loss._rebuilt(
        nlpd_weight=scale_for_same_gradient(lambda scale: loss._rebuilt(nlpd_weight=scale), start, crops)
    )


def _adapted(start: TextureNLPD, means: np.ndarray, crops: Tensor | None, share: float) -> Metric:
    """Return the loss that treats bands with these mean magnitudes as `start` treats those of photographs."""
    if not share:
        return start
    contrasts = (means / NLPD()._starts["sigmas"]) ** share  # the published sigmas are such means
    # The squared errors have no divisor, so on faint images they would no longer keep out false colour.
    gain = min(contrasts[:-1].mean(), 1) ** -2
    band_sigmas = start._starts["band_sigmas"]
    loss = start._rebuilt(
        sigmas=contrasts * start.sigmas,
        band_sigmas=contrasts[: len(band_sigmas)] * band_sigmas,
        mse_weight=gain * start.mse_weight,
        color_weight=gain * start.color_weight,
    )
    return scaled(loss, scale_for_same_gradient(partial(scaled, loss), start, crops))


def list_images(path: Path) -> list[Path]:
    if not path.exists():
        raise ValueError(f"{path}: no such file or folder")
    return [path / name for name in image_files(path)] if path.is_dir() else [path]


def _readable_images(sources: Iterable[PathLike | Tensor], options: Options) -> Iterator[Tensor]:
    for source in sources:
        if isinstance(source, Tensor):
            image = inputs.to_unit_range(source, options.reading.data_range, inputs.working_type(source))
        else:
            try:
                image = read_image(source, max_pixels=options.max_pixels, data_range=options.data_range)
            except ValueError as error:
                log.error("%s", error)
                continue
        if options.data_range is None and image.dim() > 2 and image.numel() and is_out_of_range(image):
            raise ValueError("the images are not on [0, 1]; give their range as data_range or --data-range")
        yield image


class _Moments:
    """The sums from which one level's least-squares problem can be set up."""

    def __init__(self) -> None:
        self.count, self.total, self.patches = 0, 0.0, 0
        self.sums = torch.zeros(SIZE**2, dtype=torch.float64, device="cpu")
        self.products = torch.zeros(SIZE**2, SIZE**2, dtype=torch.float64, device="cpu")

    def add(self, magnitudes: Tensor) -> None:
        self.count += magnitudes.numel()
        self.total += float(magnitudes.sum())
        if min(magnitudes.shape[-2:]) < SIZE:
            return
        for plane in magnitudes.flatten(0, -3):
            for rows in (
                plane.unfold(0, SIZE, 1).unfold(1, SIZE, 1).split(_PATCHES_AT_ONCE // plane.shape[1] + 1)
            ):
                patches = rows.permute(2, 3, 0, 1).reshape(SIZE**2, -1)
                self.patches += patches.shape[1]
                self.sums += patches.sum(1)
                self.products += patches @ patches.T

    def mean(self, level: int) -> float:
        mean = self.total / self.count
        if not np.isfinite(mean):
            raise ValueError("the images hold NaN or infinite values")
        if mean < _FLAT_SIGMA:
            raise ValueError(
                f"the images are too flat or small: level {level} has a mean magnitude of only {mean:.2g}"
            )
        return mean

    def solve(self, level: int) -> tuple[float, np.ndarray]:
        if self.patches < _FEWEST_PATCHES:
            raise ValueError(
                f"the images are too small: level {level} has {self.patches} whole 5×5 patches and needs "
                f"{_FEWEST_PATCHES}. Give larger or more images"
                + (f", or at most {level - 1} levels" if level > 1 else "")
            )
        sigma = self.mean(level)
        # Scaled by sigma, so that dim images give the solver the same numbers as bright ones.
        scale = self.patches * sigma**2
        gram = self.products[_NEIGHBOURS][:, _NEIGHBOURS].numpy() / scale
        correlation = (self.products[_CENTRE] - sigma * self.sums)[_NEIGHBOURS].numpy() / scale
        # With gram = L Lᵀ, this small problem has the same solution as the one over all patches.
        lower = np.linalg.cholesky(gram + 1e-10 * (1 + gram.trace()) * np.eye(len(gram)))
        weights, _ = nnls(lower.T, np.linalg.solve(lower, correlation), maxiter=10_000)
        return sigma, np.insert(weights, _CENTRE, 0).reshape(SIZE, SIZE)
