"""The normalized Laplacian pyramid distance."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._kernels import nlpd as kernel
from .._kernels import weights as learned
from .._kernels.layout import EVERY_NEIGHBOR, NEAREST_NEIGHBORS, Form, Weights, neighbors_in_use
from .._ops import colour, inputs
from .._ops.filters import convolve
from .._ops.inputs import DataRange
from .._ops.modes import needs_gradient, plain, without_autocast
from .._ops.pooling import power_mean, root, spatial_mean, with_mean, zero_if_identical
from .._ops.pyramid import enlarge, gaussian_pyramid, laplacian_pyramid
from .._support import checks
from . import presets
from .base import Metric, Reduction

Color = Literal["luma", "ycbcr", "channels"] | None
Numbers = Sequence[float] | Tensor


class Analysis(NamedTuple):
    """Both images and their pyramids, with the mask at each level's size. Every term is computed from it."""

    prediction: Tensor
    target: Tensor
    y: list[Tensor]
    x: list[Tensor]
    masks: Sequence[Tensor | None]


def analyse(prediction: Tensor, target: Tensor, mask: Tensor | None, levels: int, color: str) -> Analysis:
    masks = [None] * levels if mask is None else gaussian_pyramid(mask, levels)
    return Analysis(prediction, target, bands(prediction, levels, color), bands(target, levels, color), masks)


def bands(image: Tensor, levels: int, color: str) -> list[Tensor]:
    """Return the Laplacian pyramid `z` of each of the image's planes."""
    if color != "channels" and image.shape[-3] == 3:
        image = colour.ycbcr(image) if color == "ycbcr" else colour.luma(image)
    return laplacian_pyramid(image, levels)


def amplitude(z: Tensor, neighbors: Tensor) -> Tensor:
    """Return `A(z)`, the weighted sum of the magnitudes around each coefficient."""
    reach = neighbors.shape[-1] // 2
    return convolve(z.abs(), neighbors, padding=(reach, reach))


def squared_errors(analysis: Analysis, weights: Weights, form: Form) -> list[Tensor]:
    """Return `d²` for each level, as `(*, planes, h, w)`."""
    errors, is_3_by_3 = [], form.in_use | NEAREST_NEIGHBORS == NEAREST_NEIGHBORS
    neighbors = weights.neighbors[:, 1:-1, 1:-1] if is_3_by_3 else weights.neighbors
    for y, x, sigma, near in zip(
        analysis.y, analysis.x, weights.sigmas.unbind(), neighbors.unbind(), strict=True
    ):
        around_y, around_x = amplitude(y, near), amplitude(x, near)
        if form.shared:
            gap = around_y - around_x
            if form.excess:  # more contrast than the target has costs more than less
                gap = F.leaky_relu(gap, math.sqrt(form.contrast / (form.contrast + form.excess)))
            numerator = (y - x).square().add(gap.square(), alpha=form.contrast + form.excess)
            errors.append(numerator / (sigma + around_y.lerp(around_x, 0.5)).square())
        else:
            errors.append((y / (sigma + around_y) - x / (sigma + around_x)).square())
    return errors


def mean_squares(errors: list[Tensor], masks: Sequence[Tensor | None]) -> Tensor:
    """Return the mean of `d²` in each level and plane, as `(*, levels, planes)`."""
    return torch.stack([spatial_mean(level, mask) for level, mask in zip(errors, masks, strict=True)], -2)


def over_planes(squares: Tensor, chroma_weight: Tensor, color: str) -> Tensor:
    """Combine the last dimension: luma and the weighted chroma, or all channels alike."""
    if color != "ycbcr":
        return squares.mean(-1)
    return squares[..., 0] + chroma_weight.square() * squares[..., 1:].sum(-1)


def pooled(means: Tensor, weights: Weights, form: Form) -> Tensor:
    """Return the score from the `mean_squares`: each level's RMS, then their weighted power mean."""
    levels = root(over_planes(means, weights.chroma_weights, form.color))
    return power_mean(levels, weights.level_weights / weights.level_weights.sum(), form.exponent)


def nlpd_score(
    prediction: Tensor, target: Tensor, mask: Tensor | None, weights: Weights, form: Form
) -> Tensor:
    """Return each image's NLPD. This is the function that the kernels must equal."""
    analysis = analyse(prediction, target, mask, weights.sigmas.shape[0], form.color)
    means = mean_squares(squared_errors(analysis, weights, form), analysis.masks)
    return zero_if_identical(pooled(means, weights, form), prediction, target)


def nlpd_map(analysis: Analysis, weights: Weights, form: Form) -> Tensor:
    """Return the weighted sum of the levels' enlarged errors, rescaled so that its mean is the score."""
    errors, size, maps = squared_errors(analysis, weights, form), analysis.target.shape[-2:], []
    for level, planes in enumerate(errors):
        square = over_planes(planes.movedim(-3, -1), weights.chroma_weights[level], form.color)
        share = weights.level_weights[level] * root(square.mean((-2, -1)), 2 / form.exponent)
        maps.append(with_mean(enlarge(square, level, *size), share))
    return with_mean(torch.stack(maps).sum(0), pooled(mean_squares(errors, analysis.masks), weights, form))


class NLPD(Metric):
    """The normalized Laplacian pyramid distance of Laparra, Ballé, Berardino and Simoncelli (2016).

    With `z` a level of an image's Laplacian pyramid, and `A(z) = conv2d(|z|, neighbor_weights)`:

        own divisor      d² = (z_y / (σ + A(z_y)) - z_x / (σ + A(z_x)))²
        shared divisor   d² = ((z_y - z_x)² + contrast_weight (A(z_y) - A(z_x))²)
                              / (σ + (A(z_y) + A(z_x)) / 2)²
        a level          r = sqrt(mean d_Y² + chroma_weight² (mean d_Cb² + mean d_Cr²))
        the score        (Σ level_weight · r^β / Σ level_weight)^(1/β)

    With the defaults it equals the authors' MATLAB program on unrounded luma, at every image size.

    Args:
        preset: A shipped setting of the options below: `"tuned_v1"` for compression and scoring, or
            `"denoise_v1"`. An option that is given beside it overrides it. By default there is none.
        levels: The depth of the pyramid, including the low-pass residual. By default 6.
        color: `"luma"` (the paper, and the default) is blind to colour. Train on colour images with
            `"ycbcr"`. `"channels"` treats any number of channels alike.
        normalize: Whether to divide by the local contrast, which is the default.
        learnable: Whether to learn offsets from `sigmas` and from the neighbour, level and chroma weights.
            By default nothing is learned.
        divisor: `"own"` (the paper, and the default) or `"shared"`, which also sees a loss of contrast.
        level_exponent: The exponent β of the power mean over the levels. By default 1.
        sigmas: The positive constant σ of each level, finest first. By default the published ones.
        neighbor_weights: The non-negative weights in `A`, of shape `(levels, 5, 5)`. By default the
            published ones. A centre of 0 stays 0 when learning.
        level_weights: The relative weight of each level, finest first. By default they are equal.
        chroma_weight: The weight of Cb and Cr beside Y, for `color="ycbcr"`: one for all levels, or one for
            each. By default 0.25.
        contrast_weight: The weight of a change of local contrast, for the shared divisor. By default 0.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.

    Examples:
        >>> target = torch.full((2, 3, 32, 32), 0.5)
        >>> NLPD(color="ycbcr", reduction="none")(target + 0.1, target).shape
        torch.Size([2])
    """

    option_names = (
        *("preset", "levels", "color", "normalize", "learnable", "divisor", "level_exponent"),
        *("sigmas", "neighbor_weights", "level_weights", "chroma_weight", "contrast_weight"),
    )
    _command = _function = "nlpd"
    _has_kernel = _is_exact_at_zero = True

    def __init__(
        self,
        *,
        preset: str | None = None,
        levels: int | None = None,
        color: Color = None,
        normalize: bool = True,
        learnable: bool = False,
        divisor: Literal["own", "shared"] | None = None,
        level_exponent: float | None = None,
        sigmas: Numbers | None = None,
        neighbor_weights: Sequence[Sequence[Sequence[float]]] | Tensor | None = None,
        level_weights: Numbers | None = None,
        chroma_weight: float | Numbers | None = None,
        contrast_weight: float | None = None,
        reduction: Reduction = "mean",
        data_range: DataRange = None,
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.preset = checks.choice("preset", preset, (None, *presets.SHIPPED))
        self.levels = levels = checks.integer("levels", 6 if levels is None else levels, at_least=1)
        self.normalize = checks.flag("normalize", normalize)
        self.learnable = checks.flag("learnable", learnable)
        option = checks.with_defaults(presets.options(preset, levels))
        self.color = option(checks.choice, "color", color, (None, "luma", "ycbcr", "channels"))
        self.divisor = option(checks.choice, "divisor", divisor, ("own", "shared"))
        self.level_exponent = option(checks.number, "level_exponent", level_exponent, above=0)
        self.sigmas = option(checks.numbers, "sigmas", sigmas, (levels,), above=0)
        self.neighbor_weights = option(
            checks.numbers, "neighbor_weights", neighbor_weights, (levels, 5, 5), at_least=0
        )
        self.level_weights = option(checks.numbers, "level_weights", level_weights, (levels,), above=0)
        self.chroma_weight = option(checks.one_or_each, "chroma_weight", chroma_weight, levels, above=0)
        contrast = option(checks.number, "contrast_weight", contrast_weight, at_least=0)
        if self.divisor == "own" and contrast_weight:
            raise ValueError(f'contrast_weight needs divisor="shared"; got {contrast_weight} with "own"')
        self.contrast_weight = contrast if self.divisor == "shared" else 0.0
        self._derive()

        if learnable:
            self.level_offsets = learned.offsets(levels)
            if normalize:
                self.sigma_offsets = learned.offsets(levels)
                self.neighbor_offsets = learned.offsets(levels, 5, 5)
            if self.color == "ycbcr":
                self.chroma_offset = learned.offsets(levels if isinstance(self.chroma_weight, tuple) else 1)

    def pyramid(self, image: Tensor) -> list[Tensor]:
        """Return the normalized Laplacian pyramid of an image, in which each level has its own divisor.

        Args:
            image: Images of shape `(*, C, H, W)`.

        Returns:
            One tensor of shape `(*, planes, h, w)` for each level, from fine to coarse.
        """
        image = plain(image)
        inputs.check_image("image", image)
        self.check_channels(image)
        data_range = inputs.range_for_images(self.data_range, tuple(image.shape[:-3]), image)
        image = inputs.to_unit_range(image, data_range, inputs.working_type(image))
        with without_autocast(image.device):
            weights, form = in_force(self, image)
            levels = zip(
                bands(image, self.levels, form.color), weights.sigmas, weights.neighbors, strict=True
            )
            return [(z / (sigma + amplitude(z, near))).contiguous() for z, sigma, near in levels]

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        return kernel.nlpd_score(nlpd_score, prediction, target, mask, *in_force(self, target))

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        weights, form = in_force(self, target)
        errors = nlpd_map(analyse(prediction, target, None, self.levels, form.color), weights, form)
        return zero_if_identical(errors, prediction, target)

    def check_channels(self, image: Tensor) -> None:
        if self.color != "channels":
            super().check_channels(image)

    def _likely_mistakes(self, prediction: Tensor, target: Tensor) -> list[str]:
        if self.color is not None or prediction.shape[-3] != 3 or not needs_gradient(prediction):
            return []
        return [
            "color is unset, so training sees only luma and leaves colour errors in. Pass a preset or "
            'color="ycbcr" to train on colour, or color="luma" to keep the metric of the paper.'
        ]

    def _derive(self) -> None:
        super()._derive()
        published = presets.published_normalization(self.levels)
        self._sigmas, self._kernels = self.sigmas or published[0], self.neighbor_weights or published[1]
        self._in_use = EVERY_NEIGHBOR if self.learnable else neighbors_in_use(self._kernels)

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        if not self.learnable:
            return {}
        sigmas, neighbors, chroma, levels = in_force(self, like)[0][:4]
        options: dict[str, Any] = {"level_weights": levels / levels.mean()}
        if self.color == "ycbcr":
            options["chroma_weight"] = chroma if isinstance(self.chroma_weight, tuple) else chroma[0].item()
        if self.normalize:
            options["sigmas"], options["neighbor_weights"] = sigmas, neighbors
        return options


def in_force(metric: NLPD, like: Tensor) -> tuple[Weights, Form]:
    """Return a metric's options, moved by any learned offsets, with the type and device of `like`."""
    count, chroma = metric.levels, metric.chroma_weight
    chroma = metric._constant(chroma if isinstance(chroma, tuple) else (chroma,) * count, like)
    levels = metric._constant(metric.level_weights or (1.0,) * count, like)
    sigmas, neighbors = metric._constant(metric._sigmas, like), metric._constant(metric._kernels, like)
    if not metric.normalize:
        sigmas, neighbors = torch.ones_like(sigmas), torch.zeros_like(neighbors)
    elif metric.learnable:
        free = tuple((1.0,) * 12 + (float(weights[2][2] > 0),) + (1.0,) * 12 for weights in metric._kernels)
        sigmas = learned.positive(sigmas, metric.sigma_offsets)
        neighbors = learned.non_negative(neighbors, metric.neighbor_offsets)
        neighbors = neighbors * metric._constant(free, like).view(-1, 5, 5)
    if metric.learnable:
        levels = learned.positive(levels, metric.level_offsets)
        if metric.color == "ycbcr":
            chroma = learned.positive(chroma, metric.chroma_offset.expand(count))
    shared, contrast = metric.divisor == "shared", metric.contrast_weight
    form = Form(metric.color or "luma", shared, contrast, metric.level_exponent, metric._in_use)
    return Weights(sigmas, neighbors, chroma, levels), form
