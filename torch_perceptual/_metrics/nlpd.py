"""The normalized Laplacian pyramid distance."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from .._kernels import nlpd as kernel
from .._kernels import weights as learned
from .._kernels.layout import EVERY_NEIGHBOR, Form, neighbors_in_use
from .._ops import colour, inputs
from .._ops.constants import constant
from .._ops.filters import convolve
from .._ops.inputs import DataRange
from .._ops.modes import needs_gradient, plain, without_autocast
from .._ops.pooling import power_mean, root, spatial_mean, with_mean, zero_if_identical
from .._ops.pyramid import enlarge, laplacian_pyramid, reduce
from .._support import checks
from . import presets
from .base import Metric, Reduction

Color = Literal["luma", "ycbcr", "channels"] | None
Numbers = Sequence[float] | Tensor


def bands(image: Tensor, levels: int, color: str) -> list[Tensor]:
    """The Laplacian pyramid `z` of each of the image's planes."""
    if color != "channels" and image.shape[-3] == 3:
        image = colour.ycbcr(image) if color == "ycbcr" else colour.luma(image)
    return laplacian_pyramid(image, levels)


def amplitude(z: Tensor, neighbors: Tensor) -> Tensor:
    """`A(z)`, the weighted sum of the magnitudes around each coefficient."""
    return convolve(z.abs(), neighbors, padding=(2, 2))


def squared_errors(
    prediction: Tensor, target: Tensor, sigmas: Tensor, neighbors: Tensor, form: Form
) -> list[Tensor]:
    """`d²` for each level, as `(*, planes, h, w)`."""
    errors = []
    pyramids = bands(prediction, len(sigmas), form.color), bands(target, len(sigmas), form.color)
    for y, x, sigma, weights in zip(*pyramids, sigmas.unbind(), neighbors.unbind(), strict=True):
        around_y, around_x = amplitude(y, weights), amplitude(x, weights)
        if form.shared:
            numerator = (y - x).square() + form.contrast * (around_y - around_x).square()
            errors.append(numerator / (sigma + (around_y + around_x) / 2).square())
        else:
            errors.append((y / (sigma + around_y) - x / (sigma + around_x)).square())
    return errors


def over_planes(squares: Tensor, chroma_weight: Tensor, color: str) -> Tensor:
    """The last dimension, combined: luma and the weighted chroma, or all channels alike."""
    if color != "ycbcr":
        return squares.mean(-1)
    return squares[..., 0] + chroma_weight.square() * squares[..., 1:].sum(-1)


def distance(
    prediction: Tensor,
    target: Tensor,
    weight: Tensor | None,
    sigmas: Tensor,
    neighbors: Tensor,
    chroma_weights: Tensor,
    level_weights: Tensor,
    *,
    form: Form,
) -> Tensor:
    """Each level's RMS of `d`, then their mean. This is what the kernels compute too."""
    means: list[Tensor] = []
    for errors in squared_errors(prediction, target, sigmas, neighbors, form):
        weight = reduce(weight) if means and weight is not None else weight
        means.append(spatial_mean(errors, weight))
    levels = root(over_planes(torch.stack(means, -2), chroma_weights, form.color))
    score = power_mean(levels, level_weights / level_weights.sum(), form.exponent)
    return zero_if_identical(score, prediction, target)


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
            `"denoise_v1"`. Any option given beside it wins.
        levels: Depth of the pyramid, the low-pass residual included. By default 6.
        color: `"luma"` (the paper, and the default) is blind to colour. Train on colour images with
            `"ycbcr"`. `"channels"` treats any number of channels alike.
        normalize: `False` compares the plain pyramids.
        learnable: Learn offsets from `sigmas` and the neighbour, level and chroma weights.
        divisor: `"own"` (the paper, and the default) or `"shared"`, which also sees a loss of contrast.
        level_exponent: β. By default 1.
        sigmas: One positive constant a level. By default the published ones.
        neighbor_weights: Non-negative, `(levels, 5, 5)`. By default the published ones. A centre of 0
            stays 0 when learning.
        level_weights: Positive weights of the mean over levels. By default equal.
        chroma_weight: How much Cb and Cr count beside Y, for `color="ycbcr"`: one weight, or one a
            level. By default 0.25.
        contrast_weight: How much a change of local contrast counts, for the shared divisor. By default 0.
        reduction: See `Metric`.
        data_range: See `Metric`.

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
        start = presets.options(preset, levels)

        def option(check: Any, name: str, given: Any, *arguments: Any, **bounds: float) -> Any:
            value = start.get(name) if given is None else given
            return None if value is None else check(name, value, *arguments, **bounds)

        self.color = option(checks.choice, "color", color, (None, "luma", "ycbcr", "channels"))
        self.divisor = option(checks.choice, "divisor", divisor, ("own", "shared"))
        self.level_exponent = option(checks.number, "level_exponent", level_exponent, above=0)
        self.sigmas = option(checks.numbers, "sigmas", sigmas, (levels,), above=0)
        self.neighbor_weights = option(
            checks.numbers, "neighbor_weights", neighbor_weights, (levels, 5, 5), at_least=0
        )
        self.level_weights = option(checks.numbers, "level_weights", level_weights, (levels,), above=0)
        self.chroma_weight = option(checks.one_or_each, "chroma_weight", chroma_weight, levels, above=0)
        self.contrast_weight = option(checks.number, "contrast_weight", contrast_weight, at_least=0)
        if self.divisor == "own":
            if contrast_weight:
                raise ValueError(f'contrast_weight needs divisor="shared"; got {contrast_weight} with "own"')
            self.contrast_weight = 0.0
        published = presets.published_normalization(levels)
        self._sigmas, self._kernels = self.sigmas or published[0], self.neighbor_weights or published[1]

        if learnable:
            self.level_offsets = learned.offsets(levels)
            if normalize:
                self.sigma_offsets = learned.offsets(levels)
                self.neighbor_offsets = learned.offsets(levels, 5, 5)
            if self.color == "ycbcr":
                self.chroma_offset = learned.offsets(levels if isinstance(self.chroma_weight, tuple) else 1)

    def pyramid(self, image: Tensor) -> list[Tensor]:
        """Each level over its own divisor: one `(*, planes, h, w)` a level, fine to coarse."""
        image = plain(image)
        inputs.check_image("image", image)
        self.check_channels(image)
        data_range = inputs.range_for_images(self.data_range, tuple(image.shape[:-3]), image)
        image = inputs.to_unit_range(image, data_range, inputs.working_type(image))
        with without_autocast(image.device):
            levels = zip(
                bands(image, self.levels, self.color or "luma"), *self._normalization(image), strict=True
            )
            return [(z / (sigma + amplitude(z, weights))).contiguous() for z, sigma, weights in levels]

    def score_images(self, prediction: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        return kernel.distance(
            distance, prediction, target, weight, *self._weights(target), form=self._form()
        )

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        (sigmas, neighbors, chroma_weights, level_weights), form = self._weights(target), self._form()
        maps, levels = [], []
        for level, planes in enumerate(squared_errors(prediction, target, sigmas, neighbors, form)):
            square = over_planes(planes.movedim(-3, -1), chroma_weights[level], form.color)
            levels.append(root(square.mean((-2, -1))))
            maps.append(
                with_mean(enlarge(square, level, *target.shape[-2:]), root(levels[-1], 1 / form.exponent))
            )
        shares = level_weights / level_weights.sum()
        total = (torch.stack(maps, -3) * shares[:, None, None]).sum(-3)
        score = power_mean(torch.stack(levels, -1), shares, form.exponent)
        return zero_if_identical(with_mean(total, score), prediction, target)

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

    # The weights in force: the options, moved by any learned offsets.

    def _form(self) -> Form:
        neighbors = EVERY_NEIGHBOR if self.learnable else neighbors_in_use(self._kernels)
        shared = self.divisor == "shared"
        return Form(self.color or "luma", shared, self.contrast_weight, self.level_exponent, neighbors)

    def _weights(self, like: Tensor) -> tuple[Tensor, ...]:
        """Sigmas, neighbour weights, chroma weights and level weights, each by level."""
        chroma, levels = self.chroma_weight, self.level_weights or (1.0,) * self.levels
        each = chroma if isinstance(chroma, tuple) else (chroma,) * self.levels
        if self.learnable and self.color == "ycbcr":
            chroma = learned.positive(each, self.chroma_offset.expand(self.levels), like)
        else:
            chroma = constant(each, like)
        weights = (
            learned.positive(levels, self.level_offsets, like) if self.learnable else constant(levels, like)
        )
        return *self._normalization(like), chroma, weights

    def _normalization(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Each level's sigma and neighbour weights."""
        if not self.normalize:
            return like.new_ones(self.levels), like.new_zeros(self.levels, 5, 5)
        if not self.learnable:
            return constant(self._sigmas, like), constant(self._kernels, like)
        free = tuple((1.0,) * 12 + (float(weights[2][2] > 0),) + (1.0,) * 12 for weights in self._kernels)
        return (
            learned.positive(self._sigmas, self.sigma_offsets, like),
            learned.non_negative(self._kernels, self.neighbor_offsets, like)
            * constant(free, like).view(-1, 5, 5),
        )

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        if not self.learnable:
            return {}
        sigmas, neighbors, chroma, levels = self._weights(like)
        options: dict[str, Any] = {"level_weights": levels / levels.mean()}
        if self.color == "ycbcr":
            options["chroma_weight"] = chroma if isinstance(self.chroma_weight, tuple) else chroma[0].item()
        if self.normalize:
            options["sigmas"], options["neighbor_weights"] = sigmas, neighbors
        return options
