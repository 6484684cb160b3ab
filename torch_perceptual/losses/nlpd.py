"""The normalized Laplacian pyramid distance."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..limits import MAX_LEVELS
from ..ops import checks, colour, inputs
from ..ops.filters import convolve
from ..ops.inputs import DataRange
from ..ops.modes import plain, without_autocast
from ..ops.pooling import mean_square, power_mean, root, spatial_mean, with_mean
from ..ops.pyramid import enlarge
from ..ops.settings import NEAREST_NEIGHBORS, Form, Weights
from . import presets
from .base import Reduction
from .pyramid_loss import PyramidLoss
from .terms import Analysis, LocalError, Term, bands, fused_as

Color = Literal["luma+color", "luma", "ycbcr", "channels"] | None
Numbers = Sequence[float] | Tensor


def amplitude(z: Tensor, neighbors: Tensor) -> Tensor:
    """Return `A(z)`, the weighted sum of the magnitudes around each coefficient."""
    reach = neighbors.shape[-1] // 2
    return convolve(z.abs(), neighbors, padding=(reach, reach))


def squared_error(y: Tensor, x: Tensor, sigma: Tensor, neighbors: Tensor, form: Form) -> Tensor:
    """Return `d²` at each sample of one level."""
    around_y, around_x = amplitude(y, neighbors), amplitude(x, neighbors)
    if form.has_own_divisors:
        return (y / (sigma + around_y) - x / (sigma + around_x)).square()
    gap, of_excess = around_y - around_x, form.contrast_weight + form.halo_weight
    if form.halo_weight:  # more contrast than the target has costs more than less
        gap = F.leaky_relu(gap, math.sqrt(form.contrast_weight / of_excess))
    error, divisor = y - x, sigma + around_x.lerp(around_y, form.prediction_share)
    return (error * error).add(gap * gap, alpha=of_excess) / (divisor * divisor)


def over_planes(squares: Tensor, chroma_weight: Tensor, color: str) -> Tensor:
    """Combine the last dimension: luma and the weighted chroma, or all channels alike."""
    if color != "ycbcr":
        return squares.mean(-1)
    return squares[..., 0] + chroma_weight.square() * squares[..., 1:].sum(-1)


def pooled(means: Tensor, weights: Weights, form: Form) -> Tensor:
    """Return the score from the mean of `d²`, `(*, levels, planes)`: each level's RMS, then a power mean."""
    levels = root(over_planes(means, weights.chroma_weights, form.color))
    return power_mean(
        levels, weights.level_weights / weights.level_weights.sum(-1, keepdim=True), form.level_exponent
    )


class LevelErrors(NamedTuple):
    """`d²` at each level, as `(*, planes, h, w)`. It serves as a `LocalError` with its own pooling."""

    levels: list[Tensor]

    def means(self, analysis: Analysis) -> Tensor:
        return torch.stack([spatial_mean(each, analysis.mask(k)) for k, each in enumerate(self.levels)], -2)

    def pooled(self, analysis: Analysis) -> Tensor:
        return pooled(self.means(analysis), analysis.weights, analysis.form)

    def as_map(self, analysis: Analysis) -> Tensor:
        """Return the weighted sum of the levels' enlarged errors, rescaled so that its mean is the score."""
        weights, form, maps = analysis.weights, analysis.form, []
        for level, planes in enumerate(self.levels):
            square = over_planes(planes.movedim(-3, -1), weights.chroma_weights[level], form.color)
            share = weights.level_weights[level] * root(square.mean((-2, -1)), 2 / form.level_exponent)
            maps.append(with_mean(enlarge(square, level, *analysis.target.shape[-2:]), share))
        return with_mean(torch.stack(maps).sum(0), self.pooled(analysis))


@fused_as("nlpd")
def nlpd_term(analysis: Analysis) -> LevelErrors:
    sigmas, neighbors, form = analysis.weights.sigmas, analysis.weights.neighbors, analysis.form
    if form.neighbors_in_use | NEAREST_NEIGHBORS == NEAREST_NEIGHBORS:
        neighbors = neighbors[:, 1:-1, 1:-1]
    levels = zip(analysis.y, analysis.x, sigmas.unbind(), neighbors.unbind(), strict=True)
    return LevelErrors([squared_error(y, x, sigma, near, form) for y, x, sigma, near in levels])


def chroma_error(analysis: Analysis) -> Tensor:
    """Return the squared error of Cb and Cr. No divisor hides it, so false colour cannot mask itself."""
    error = analysis.error
    return mean_square(colour.chroma(error) if error.shape[-3] == 3 else 0 * error)


@fused_as("color_rms")
def color_term(analysis: Analysis) -> LocalError:
    return LocalError(chroma_error(analysis), degree=2)


class NLPD(PyramidLoss):
    """The normalized Laplacian pyramid distance of Laparra, Ballé, Berardino and Simoncelli (2016).

    With `z` a level of an image's Laplacian pyramid, and `A(z) = conv2d(|z|, neighbor_weights)`:

        own divisor      d² = (z_y / (σ + A(z_y)) - z_x / (σ + A(z_x)))²
        shared divisor   d² = ((z_y - z_x)² + contrast_weight (A(z_y) - A(z_x))²)
                              / (σ + (A(z_y) + A(z_x)) / 2)²
        a level          r = sqrt(mean d_Y² + chroma_weight² (mean d_Cb² + mean d_Cr²))
        the score        (Σ level_weight · r^β / Σ level_weight)^(1/β)

    On grey images, the default equals the authors' MATLAB program at every size. On colour images it adds
    `color_weight` times the RMS error of Cb and Cr, without which training leaves colour noise in.
    **To report the published NLPD of colour images, pass `color="luma"`.**

    Args:
        preset: A shipped setting of the options below: `"tuned_v1"` for compression and scoring, or
            `"denoise_v1"`. An option that is given beside it overrides it. By default there is none.
        levels: The depth of the pyramid, including the low-pass residual. By default 6.
        color: `"luma+color"` (the default) is the paper's metric plus the colour term, and `"luma"` is the
            paper's metric alone. `"ycbcr"` builds pyramids of Cb and Cr too. `"channels"` treats any number
            of channels alike.
        normalize: Whether to divide by the local contrast, which is the default.
        learnable: Whether to learn offsets from `sigmas` and from the neighbour, level, chroma and colour
            weights. By default nothing is learned.
        divisor: `"own"` (the paper, and the default); `"shared"`, which also sees a loss of contrast; or
            `"target"`, which is `σ + A(z_x)` alone, so that no prediction can hide its own error.
        level_exponent: The exponent β of the power mean over the levels. By default 1.
        sigmas: The positive constant σ of each level, finest first. By default the published ones.
        neighbor_weights: The non-negative weights in `A`, of shape `(levels, 5, 5)`. By default the
            published ones. A centre of 0 stays 0 when learning.
        level_weights: The relative weight of each level, finest first. By default they are equal.
        chroma_weight: The weight of Cb and Cr beside Y, for `color="ycbcr"`: one for all levels, or one for
            each. By default 0.25.
        contrast_weight: The weight of a change of local contrast, unless the divisor is `"own"`. By default
            0.
        color_weight: The weight of the colour term, for `color="luma+color"`. By default 4.
        nlpd_weight: The weight of the pyramid's term. By default 1.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.
        **term_weights: The weights of any further terms in the `table` of a subclass.

    Examples:
        >>> target = torch.full((2, 3, 32, 32), 0.5)
        >>> NLPD(color="ycbcr", reduction="none")(target + 0.1, target).shape
        torch.Size([2])
    """

    option_names = (
        *("preset", "levels", "color", "normalize", "learnable", "divisor", "level_exponent"),
        *("sigmas", "neighbor_weights", "level_weights", "chroma_weight", "contrast_weight"),
    )
    table = (
        Term("nlpd", "nlpd_weight", nlpd_term),
        Term("color", "color_weight", color_term, is_guard=True, needs=("_has_color_term",)),
    )
    _command = "nlpd"

    def __init__(
        self,
        *,
        preset: str | None = None,
        levels: int | None = None,
        color: Color = None,
        normalize: bool = True,
        learnable: bool = False,
        divisor: Literal["own", "shared", "target"] | None = None,
        level_exponent: float | None = None,
        sigmas: Numbers | None = None,
        neighbor_weights: Sequence[Sequence[Sequence[float]]] | Tensor | None = None,
        level_weights: Numbers | None = None,
        chroma_weight: float | Numbers | None = None,
        contrast_weight: float | None = None,
        color_weight: float | None = None,
        nlpd_weight: float = 1.0,
        reduction: Reduction = "mean",
        data_range: DataRange = None,
        **term_weights: float,
    ) -> None:
        given = frozenset(
            name for name, value in locals().items() if name in self.option_names and value is not None
        )
        super().__init__(reduction=reduction, data_range=data_range)
        self.preset = checks.choice("preset", preset, (None, *presets.SHIPPED))
        self.levels = levels = checks.integer("levels", 6 if levels is None else levels, 1, MAX_LEVELS)
        self.normalize = checks.flag("normalize", normalize)
        self.learnable = checks.flag("learnable", learnable)
        option = checks.with_defaults(presets.options(preset, levels))
        self.color = option(checks.choice, "color", color, ("luma+color", "luma", "ycbcr", "channels"))
        self.divisor = option(checks.choice, "divisor", divisor, ("own", "shared", "target"))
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
        self.contrast_weight = 0.0 if self.divisor == "own" else contrast
        self.color_weight = option(checks.number, "color_weight", color_weight, at_least=0)
        if self.color != "luma+color" and self.color_weight != presets.COLOR_WEIGHT:
            raise ValueError(f'color_weight needs color="luma+color"; got {color_weight} with "{self.color}"')
        self._given = given
        self._finish(option, term_weights | {"nlpd_weight": nlpd_weight})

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
        data_range = self._placed(self.data_range, image, inputs.working_type(image))
        data_range = inputs.range_for_images(data_range, tuple(image.shape[:-3]), image)
        image = inputs.to_unit_range(image, data_range, inputs.working_type(image))
        with without_autocast(image.device):
            weights, form = self._weights(image), self._form
            levels = zip(
                bands(image, self.levels, form.color), weights.sigmas, weights.neighbors, strict=True
            )
            return [(z / (sigma + amplitude(z, near))).contiguous() for z, sigma, near in levels]

    @property
    def _has_color_term(self) -> bool:
        return self.color == "luma+color"

    def _starting_weights(self) -> dict[str, Any]:
        count, chroma, (sigmas, neighbors) = self.levels, self.chroma_weight, presets.published(self.levels)
        return {
            "sigmas": (self.sigmas or sigmas) if self.normalize else (1.0,) * count,
            "neighbors": (self.neighbor_weights or neighbors)
            if self.normalize
            else (presets.box(0.0),) * count,
            "chroma_weights": chroma if isinstance(chroma, tuple) else (chroma,) * count,
            "level_weights": self.level_weights or (1.0,) * count,
        }

    def _fixed_form(self) -> Form:
        return Form(
            color=self.color.removesuffix("+color"),
            has_own_divisors=self.divisor == "own",
            prediction_share=0.0 if self.divisor == "target" else 0.5,
            contrast_weight=self.contrast_weight,
            halo_weight=0.0,
            level_exponent=self.level_exponent,
        )

    def _learned_fields(self) -> list[str]:
        of_chroma = ["chroma_weights"] * (self.color == "ycbcr")
        return ["level_weights", *["sigmas", "neighbors"] * self.normalize, *of_chroma]
