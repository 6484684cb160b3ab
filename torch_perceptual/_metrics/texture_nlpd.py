"""NLPD with a second, oriented stage, which asks for texture where the exact detail cannot be known."""

from typing import Any

import torch
from torch import Tensor

from .._kernels import texture as kernel
from .._kernels import weights as learned
from .._kernels.layout import Form
from .._ops.blocks import at_samples, magnitudes, repeating_part
from .._ops.constants import constant
from .._ops.inputs import DataRange
from .._ops.pooling import root, spatial_mean, with_mean, zero_if_identical
from .._ops.pyramid import enlarge, reduce
from .._support import checks
from . import nlpd, presets
from .base import Metric, Reduction
from .nlpd import NLPD, Numbers


def texture_errors(y: Tensor, x: Tensor, sigma: Tensor, power: int) -> Tensor:
    """The RMS of `d` in each block of a band, to the `power`, spread over its samples."""
    a_y, a_x = magnitudes(y), magnitudes(x)
    m = (a_y + a_x) / 2
    d = (a_y - a_x) / (sigma + (m + m.mean(-3, keepdim=True)) / 2)
    return at_samples(d.square().mean(-3, keepdim=True) ** (power // 2), *x.shape[-2:])


def local_errors(prediction: Tensor, target: Tensor, band_sigmas: Tensor, power: int) -> list[Tensor]:
    """Of the pixels, of the grid, and of each band's texture, as `(*, 1, h, w)`."""
    y, x = (nlpd.bands(image, len(band_sigmas) + 1, "luma") for image in (prediction, target))
    return [
        (prediction - target).square().mean(-3, keepdim=True),
        repeating_part(y[0] - x[0]).square(),
        *(texture_errors(y[k], x[k], sigma, power) for k, sigma in enumerate(band_sigmas.unbind())),
    ]


def distance(
    prediction: Tensor,
    target: Tensor,
    weight: Tensor | None,
    term_weights: Tensor,
    band_sigmas: Tensor,
    *first_stage: Tensor,
    form: Form,
    power: int,
) -> Tensor:
    """NLPD, MSE, the grid and each band's texture. This is what the kernels compute too."""
    total = nlpd.distance(prediction, target, weight, *first_stage, form=form)
    pixels, grid, *textures = local_errors(prediction, target, band_sigmas, power)
    terms = [spatial_mean(pixels, weight), root(spatial_mean(grid, weight))]
    for errors in textures:
        terms.append(root(spatial_mean(errors, weight), power))
        weight = None if weight is None else reduce(weight)
    return zero_if_identical(total + (torch.cat(terms, -1) * term_weights).sum(-1), prediction, target)


class TextureNLPD(Metric):
    """A whole loss for sharp results, in place of L1 + LPIPS: NLPD, MSE, and a comparison of texture.

    The finest bands of the luma's pyramid are cut into overlapping 16×16 blocks. With `a` a block's Fourier
    magnitudes, `m = (a_y + a_x) / 2`, and `M` the mean of `m` over the block's frequencies:

        d        (a_y - a_x) / (band_sigma + (m + M) / 2)
        texture  Σ band_weight · (the mean over blocks of RMS(d)^block_power)^(1 / block_power)
        grid     the RMS of that part of the first band's error which repeats every 8 samples
        score    NLPD + mse_weight · MSE + texture_weight · texture
                 + max(texture_weight, 1) · grid_weight · grid

    Args:
        preset: `"sharp_v1"` to train with, or `"score_v1"` to judge with. Any option given beside it wins.
        texture_weight: From faithful, at 0, to sharp. By default 1.
        mse_weight: How much MSE counts.
        learnable: Learn offsets from all the numbers below, and from `mse_weight`. One that is 0 stays 0.
        grid_weight: How much a regular pattern costs.
        band_weights: One weight for each of the finest bands, up to five.
        band_sigmas: One positive constant for all those bands, or one for each.
        block_power: 2, or 4 to let a band's worst blocks count more. It is not learned.
        sigmas: Of the first stage, as for `NLPD`, with six levels.
        neighbor_weights: The same.
        level_weights: The same.
        chroma_weight: The same.
        contrast_weight: The same. It is not learned.
        level_exponent: The same. It is not learned.
        reduction: See `Metric`.
        data_range: See `Metric`.

    Examples:
        >>> _ = torch.manual_seed(0)
        >>> target, other_grain = 0.5 + 0.03 * torch.randn(2, 1, 64, 64)
        >>> bool(TextureNLPD()(other_grain, target) < TextureNLPD()(torch.full_like(target, 0.5), target))
        True
    """

    _of_first_stage = (
        "sigmas",
        "neighbor_weights",
        "level_weights",
        "chroma_weight",
        "contrast_weight",
        "level_exponent",
    )
    option_names = (
        *("preset", "texture_weight", "mse_weight", "learnable"),
        *("grid_weight", "band_weights", "band_sigmas", "block_power", *_of_first_stage),
    )
    _command, _function = "texture-nlpd", "texture_nlpd"
    _has_kernel = _is_exact_at_zero = True

    def __init__(
        self,
        *,
        preset: str = "sharp_v1",
        texture_weight: float | None = None,
        mse_weight: float | None = None,
        learnable: bool = False,
        grid_weight: float | None = None,
        band_weights: Numbers | None = None,
        band_sigmas: float | Numbers | None = None,
        block_power: int | None = None,
        sigmas: Numbers | None = None,
        neighbor_weights: Any = None,
        level_weights: Numbers | None = None,
        chroma_weight: float | Numbers | None = None,
        contrast_weight: float | None = None,
        level_exponent: float | None = None,
        reduction: Reduction = "mean",
        data_range: DataRange = None,
    ) -> None:
        super().__init__(reduction=reduction, data_range=data_range)
        self.preset = checks.choice("preset", preset, tuple(presets.TEXTURE))
        self.learnable = checks.flag("learnable", learnable)
        start = presets.TEXTURE[preset]

        def option(check: Any, name: str, given: Any, *arguments: Any, **bounds: float) -> Any:
            return check(name, start[name] if given is None else given, *arguments, **bounds)

        self.texture_weight = option(checks.number, "texture_weight", texture_weight, at_least=0)
        self.mse_weight = option(checks.number, "mse_weight", mse_weight, at_least=0)
        self.grid_weight = option(checks.number, "grid_weight", grid_weight, at_least=0)
        self.band_weights = option(checks.numbers, "band_weights", band_weights, (None,), at_least=0)
        count = len(self.band_weights)
        if count > 5:
            raise ValueError(
                f"band_weights must have at most 5 entries, as the pyramid has bands; got {count}"
            )
        self.band_sigmas = option(checks.one_or_each, "band_sigmas", band_sigmas, count, above=0)
        self.block_power = int(option(checks.choice, "block_power", block_power, (2, 4)))

        given: Any = (sigmas, neighbor_weights, level_weights, chroma_weight, contrast_weight, level_exponent)
        first = {n: start[n] if v is None else v for n, v in zip(self._of_first_stage, given, strict=True)}
        self.first_stage = NLPD(color="ycbcr", divisor="shared", learnable=learnable, **first)
        for name in first:
            setattr(self, name, getattr(self.first_stage, name))
        if learnable:
            self.term_offsets, self.band_sigma_offsets = learned.offsets(2 + count), learned.offsets(count)

    def score_images(self, prediction: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
        weights = *self._weights(target, self.texture_weight), *self.first_stage._weights(target)
        return kernel.distance(
            distance,
            prediction,
            target,
            weight,
            *weights,
            form=self.first_stage._form(),
            power=self.block_power,
        )

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        term_weights, band_sigmas = self._weights(target, self.texture_weight)
        pixels, grid, *textures = (
            e[..., 0, :, :] for e in local_errors(prediction, target, band_sigmas, self.block_power)
        )
        maps = [pixels]
        for level, errors, degree in [
            (0, grid, 2),
            *((k, e, self.block_power) for k, e in enumerate(textures)),
        ]:
            maps.append(
                with_mean(enlarge(errors, level, *target.shape[-2:]), root(errors.mean((-2, -1)), degree))
            )
        total = self.first_stage.error_map(prediction, target) + (torch.stack(maps, -1) * term_weights).sum(
            -1
        )
        return zero_if_identical(total, prediction, target)

    def _weights(self, like: Tensor, texture_weight: float) -> tuple[Tensor, Tensor]:
        """Those of MSE, the grid and each band, then the bands' sigmas."""
        grid = max(texture_weight, 1.0) * self.grid_weight  # the first stage's contrast can paint a grid too
        terms = (self.mse_weight, grid, *(texture_weight * w for w in self.band_weights))
        sigmas = (
            self.band_sigmas
            if isinstance(self.band_sigmas, tuple)
            else (self.band_sigmas,) * (len(terms) - 2)
        )
        if not self.learnable:
            return constant(terms, like), constant(sigmas, like)
        return learned.positive(terms, self.term_offsets, like), learned.positive(
            sigmas, self.band_sigma_offsets, like
        )

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        if not self.learnable:
            return {}
        (mse, grid, *bands), sigmas = (values.tolist() for values in self._weights(like, 1.0))
        own = {"mse_weight": mse, "grid_weight": grid, "band_weights": bands, "band_sigmas": sigmas}
        return own | self.first_stage._learned_options(like)
