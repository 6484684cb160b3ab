"""The module TextureNLPD: its options and weights. `texture_terms.py` has its equations."""

from typing import Any, Literal

import torch.nn.functional as F
from torch import Tensor

from .._kernels import texture as kernel
from .._kernels import weights as learned
from .._kernels.layout import BANDS, Form, Weights
from .._ops.inputs import DataRange
from .._support import checks
from . import nlpd, presets
from .base import Metric, Reduction
from .nlpd import NLPD, Numbers
from .texture_terms import texture_map, texture_score, texture_terms

_FIRST_STAGE = (
    "sigmas",
    "neighbor_weights",
    "level_weights",
    "chroma_weight",
    "contrast_weight",
    "level_exponent",
)


def _of_first_stage(name: str) -> Any:
    """Return an attribute that reads and sets an option of the first stage, which alone holds it."""
    return property(
        lambda self: getattr(self.first_stage, name),
        lambda self, value: setattr(self.first_stage, name, value),
    )


class TextureNLPD(Metric):
    """A complete training loss for sharp results, which replaces L1 + LPIPS and needs no network.

    It is a weighted sum of these terms, which `terms()` returns by name:

        nlpd      The error in a Laplacian pyramid, relative to the local contrast.
        mse       The mean squared error.
        grid      The part of the finest luma error that repeats every 8 pixels.
        texture   The difference between the Fourier magnitudes of overlapping 16×16 blocks of luma.
        color     The mean squared error of Cb and Cr (`sharp_v2` only).
        blocking  How much the steps between pixels depend on their position (`sharp_v2` only).

    Images have the shape `(*, C, H, W)`. An option that is left at `None` takes the preset's value. The
    manual's page on TextureNLPD has the equations and those values.

    Args:
        preset: `"sharp_v2"` is the one to train with, and `"score_v1"` the one to evaluate with. The default,
            `"sharp_v1"`, is an earlier training preset that can leave false colour and blocks.
        texture_weight: The main parameter. It goes from faithful and smooth, at 0, to sharp, at the default
            of 1.
        mse_weight: The weight of the mean squared error.
        color: `"ycbcr"` (the default) takes grey or RGB images. `"channels"` takes any number of channels,
            such as RAW planes or latents, and averages their scores as grey images.
        learnable: Whether to learn offsets from the weights and sigmas; by default not. A weight of 0 stays
            0. `halo_weight`, `contrast_weight`, `level_exponent` and `block_power` are never learned.
        color_weight: The weight of the colour term, which prevents false colour.
        blocking_weight: The weight of the blocking term, which prevents blocks of 2, 3, 4 or 8 pixels.
        halo_weight: The weight, within NLPD, of local contrast that the prediction has and the target lacks.
            It reduces halos and mosquito noise.
        grid_weight: The weight of the grid term. It is multiplied by `texture_weight` if that is above 1.
        band_weights: The weight of the texture term in each of the finest one to five bands, finest first.
        band_sigmas: The positive constant in the texture term's divisor: one for all bands, or one for each.
        block_power: The power, 2 or 4, with which a band's blocks are pooled. With 4 the worst blocks count
            more.
        sigmas: The positive constant in NLPD's divisor at each of the six pyramid levels, finest first.
        neighbor_weights: The non-negative weights of the neighbours in NLPD's divisor, of shape `(6, 5, 5)`.
        level_weights: The relative weight of each of the six pyramid levels, finest first.
        chroma_weight: The weight of Cb and Cr beside Y within NLPD: one for all levels, or one for each.
        contrast_weight: The weight, within NLPD, of any change of local contrast.
        level_exponent: The exponent of the power mean over NLPD's levels.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.

    Examples:
        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> loss = TextureNLPD(preset="sharp_v2")
        >>> target, other_grain = 0.5 + 0.03 * torch.randn(2, 1, 64, 64)
        >>> texture = [loss.terms(y, target)["texture"] for y in (other_grain, torch.full_like(target, 0.5))]
        >>> bool(texture[0] < texture[1])
        True
    """

    option_names = (
        *("preset", "texture_weight", "mse_weight", "learnable", "grid_weight", "band_weights"),
        *("band_sigmas", "block_power", *_FIRST_STAGE),
        *("color", "color_weight", "blocking_weight", "halo_weight"),
    )
    sigmas, neighbor_weights, level_weights, chroma_weight, contrast_weight, level_exponent = map(
        _of_first_stage, _FIRST_STAGE
    )
    _command, _function = "texture-nlpd", "texture_nlpd"
    _has_kernel = _is_exact_at_zero = True

    def __init__(
        self,
        *,
        preset: str = "sharp_v1",
        texture_weight: float | None = None,
        mse_weight: float | None = None,
        color: Literal["ycbcr", "channels"] = "ycbcr",
        learnable: bool = False,
        color_weight: float | None = None,
        blocking_weight: float | None = None,
        halo_weight: float | None = None,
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
        self.color = checks.choice("color", color, ("ycbcr", "channels"))
        start = presets.TEXTURE[preset]
        option = checks.with_defaults(start)
        self.texture_weight = option(checks.number, "texture_weight", texture_weight, at_least=0)
        self.mse_weight = option(checks.number, "mse_weight", mse_weight, at_least=0)
        self.color_weight = option(checks.number, "color_weight", color_weight, at_least=0)
        self.blocking_weight = option(checks.number, "blocking_weight", blocking_weight, at_least=0)
        self.halo_weight = option(checks.number, "halo_weight", halo_weight, at_least=0)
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
        first = {n: start[n] if v is None else v for n, v in zip(_FIRST_STAGE, given, strict=True)}
        self.first_stage = NLPD(color="ycbcr", divisor="shared", learnable=learnable, **first)
        self._derive()
        if learnable:
            self.term_offsets = learned.offsets(BANDS - 1 + count + 2 * self._has_pixel_terms)
            self.band_sigma_offsets = learned.offsets(count)

    def score_images(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        images = self._as_compared(prediction, target, mask)
        return self._over_channels(kernel.texture_score(texture_score, *images, *in_force(self, target)), -1)

    def error_map(self, prediction: Tensor, target: Tensor) -> Tensor:
        y, x = self._as_compared(prediction, target)
        return self._over_channels(texture_map(y, x, *in_force(self, target)), -3)

    def check_channels(self, image: Tensor) -> None:
        if self.color != "channels":
            super().check_channels(image)

    def _terms(self, prediction: Tensor, target: Tensor, mask: Tensor | None) -> dict[str, Tensor]:
        weights, form = in_force(self, target)
        images = self._as_compared(prediction, target, mask)
        each = kernel.texture_terms(texture_terms, texture_score, *images, weights, form)
        each = self._over_channels(each, -2) * weights.term_weights
        sizes = {"nlpd": 1, "mse": 1, "grid": 1, "texture": len(self.band_weights)}
        sizes |= {"color": 1, "blocking": 1} if form.has_pixel_terms else {}
        return {
            name: part.sum(-1) for name, part in zip(sizes, each.split([*sizes.values()], -1), strict=True)
        }

    def _derive(self) -> None:
        super()._derive()
        self._has_pixel_terms = bool(self.color_weight or self.blocking_weight)

    def _as_compared(self, *images: Tensor | None) -> Any:
        """With `color="channels"`, each channel becomes a grey image."""
        if self.color != "channels":
            return images
        return [image if image is None else image.unsqueeze(-3) for image in images]

    def _over_channels(self, values: Tensor, dim: int) -> Tensor:
        return values.mean(dim) if self.color == "channels" else values

    def _learned_options(self, like: Tensor) -> dict[str, Any]:
        if not self.learnable:
            return {}
        weights = in_force(self, like, texture_weight=1.0)[0]
        (_, mse, grid, *bands), sigmas = weights.term_weights.tolist(), weights.band_sigmas.tolist()
        of_pixels = {}
        if self._has_pixel_terms:
            *bands, of_pixels["color_weight"], of_pixels["blocking_weight"] = bands
        own = {"mse_weight": mse, "grid_weight": grid, "band_weights": bands, "band_sigmas": sigmas}
        return own | of_pixels | self.first_stage._learned_options(like)


def in_force(metric: TextureNLPD, like: Tensor, texture_weight: float | None = None) -> tuple[Weights, Form]:
    """Return a metric's options, moved by any learned offsets, with the type and device of `like`."""
    texture = metric.texture_weight if texture_weight is None else texture_weight
    grid = max(texture, 1.0) * metric.grid_weight  # the first stage's contrast term can paint a grid too
    bands = [texture * weight for weight in metric.band_weights]
    of_pixels = (metric.color_weight, metric.blocking_weight) if metric._has_pixel_terms else ()
    terms = metric._constant((1.0, metric.mse_weight, grid, *bands, *of_pixels), like)
    sigmas = metric.band_sigmas
    sigmas = metric._constant(
        sigmas if isinstance(sigmas, tuple) else (sigmas,) * len(metric.band_weights), like
    )
    if metric.learnable:
        terms = learned.positive(terms, F.pad(metric.term_offsets, (1, 0)))  # NLPD's weight stays 1
        sigmas = learned.positive(sigmas, metric.band_sigma_offsets)
    first_stage, form = nlpd.in_force(metric.first_stage, like)
    form = Form(*form[:5], metric.block_power, metric._has_pixel_terms, metric.halo_weight)
    return Weights(*first_stage[:4], terms, sigmas), form
