"""TextureNLPD: NLPD, a term for texture, and terms that guard against artefacts."""

from typing import Any, Literal

import torch.nn.functional as F
from torch import Tensor

from ..ops import checks, colour
from ..ops.blocks import at_samples, magnitudes, repeating_part
from ..ops.inputs import DataRange
from ..ops.phases import phase_deviations, step_errors
from ..ops.pooling import mean_square
from ..ops.settings import Form
from . import presets
from .base import Reduction
from .nlpd import Numbers, chroma_error, nlpd_term
from .pyramid_loss import PyramidLoss
from .terms import Analysis, LocalError, Term, fused_as

_LEVELS = 6


@fused_as("mse")
def mse_term(analysis: Analysis) -> LocalError:
    return LocalError(mean_square(analysis.error))


@fused_as("grid")
def grid_term(analysis: Analysis) -> LocalError:
    """Return the part of the finest luma band's error that repeats."""
    y, x = analysis.luma(0)
    return LocalError(repeating_part(y - x).square(), degree=2)


@fused_as("texture")
def texture_term(analysis: Analysis) -> list[LocalError]:
    """Return for each fine luma band the RMS of `d` in each block, to a power, spread over the block."""
    errors, power = [], analysis.form.block_power
    for level, sigma in enumerate(analysis.weights.band_sigmas.unbind()):
        y, x = analysis.luma(level)
        a_y, a_x = magnitudes(y), magnitudes(x)
        half_m = (a_y + a_x) / 4
        d = (a_y - a_x) / (half_m + (sigma + half_m.mean(-1, keepdim=True)))
        squares = mean_square(d, -1)[..., 0]
        errors.append(LocalError(at_samples(squares ** (power // 2), *x.shape[-2:]), level, power))
    return errors


@fused_as("color")
def color_term(analysis: Analysis) -> LocalError:
    return LocalError(chroma_error(analysis))


@fused_as("blocking")
def blocking_term(analysis: Analysis) -> LocalError:
    """Return how much the steps between neighbouring pixels depend on their position, across and down."""
    images = analysis.prediction, analysis.target
    y, x = (colour.luma(image) if image.shape[-3] == 3 else image for image in images)
    mask, halves = analysis.mask(0), []
    for turn in (lambda plane: plane, lambda plane: plane.mT):
        errors, weights = step_errors(turn(y), turn(x)), None if mask is None else turn(mask)[..., :-1]
        deviations = F.pad(phase_deviations(errors, weights), (0, 1))  # the last pixel starts no step
        halves.append(turn(deviations) / 2)
    return LocalError(halves[0] + halves[1], degree=2)


def _texture_gain(loss: "TextureNLPD") -> float:
    return loss.texture_weight


def _grid_gain(loss: "TextureNLPD") -> float:
    """It does not fall with the texture's weight, since NLPD's contrast term can paint a grid too."""
    return max(loss.texture_weight, 1.0)


_OF_PIXELS = "color_weight", "blocking_weight"

TERMS = (
    Term("nlpd", "nlpd_weight", nlpd_term),
    Term("mse", "mse_weight", mse_term, is_guard=True),
    Term("grid", "grid_weight", grid_term, is_guard=True, gain=_grid_gain),
    Term("texture", "band_weights", texture_term, gain=_texture_gain),
    Term("color", "color_weight", color_term, is_guard=True, needs=_OF_PIXELS),
    Term("blocking", "blocking_weight", blocking_term, is_guard=True, needs=_OF_PIXELS),
)


class TextureNLPD(PyramidLoss):
    """A complete training loss for sharp results, which replaces L1 + LPIPS and needs no network.

    It is a weighted sum of these terms, which `terms()` returns by name:

        nlpd      The error in a Laplacian pyramid, relative to the local contrast.
        mse       The mean squared error.
        grid      The part of the finest luma error that repeats every 8 pixels.
        texture   The difference between the Fourier magnitudes of overlapping 16×16 blocks of luma.
        color     The mean squared error of Cb and Cr.
        blocking  How much the steps between pixels depend on their position.

    Images have the shape `(*, C, H, W)`. An option that is left at `None` takes the preset's value. The
    manual's page on TextureNLPD has the equations and those values.

    Args:
        preset: The default, `"sharp_v2"`, is the one to train with. `"score_v2"` is the one to evaluate with.
            `"sharp_v1"` and `"score_v1"` reproduce earlier work.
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
        nlpd_weight: The weight of NLPD. By default 1. It sets the scale, and is never learned.
        reduction: `"mean"` (the default) or `"sum"` over the images, or `"none"` for scores of shape `(*)`.
        data_range: The value of white, or `(black, white)`. By default floats are on [0, 1], and uint8 and
            uint16 span their type.
        **term_weights: The weights of any further terms in the `table` of a subclass.

    Attributes:
        table: The terms, each a `Term`. A subclass may list others.

    Examples:
        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> loss = TextureNLPD()
        >>> target, other_grain = 0.5 + 0.03 * torch.randn(2, 1, 64, 64)
        >>> texture = [loss.terms(y, target)["texture"] for y in (other_grain, torch.full_like(target, 0.5))]
        >>> bool(texture[0] < texture[1])
        True
    """

    option_names = (
        *("preset", "texture_weight", "mse_weight", "learnable", "grid_weight", "band_weights"),
        *("band_sigmas", "block_power", "sigmas", "neighbor_weights", "level_weights", "chroma_weight"),
        *("contrast_weight", "level_exponent", "color", "color_weight", "blocking_weight", "halo_weight"),
    )
    table = TERMS
    _command = "texture-nlpd"

    def __init__(
        self,
        *,
        preset: str | None = None,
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
        nlpd_weight: float = 1.0,
        reduction: Reduction = "mean",
        data_range: DataRange = None,
        **term_weights: float,
    ) -> None:
        given = frozenset(
            name for name, value in locals().items() if name in self.option_names and value is not None
        )
        super().__init__(reduction=reduction, data_range=data_range)
        self.preset = checks.choice(
            "preset", presets.FOR_TRAINING if preset is None else preset, tuple(presets.TEXTURE)
        )
        self.learnable = checks.flag("learnable", learnable)
        self.color = checks.choice("color", color, ("ycbcr", "channels"))
        option = checks.with_defaults(presets.TEXTURE[self.preset])
        self.texture_weight = option(checks.number, "texture_weight", texture_weight, at_least=0)
        self.mse_weight = option(checks.number, "mse_weight", mse_weight, at_least=0)
        self.color_weight = option(checks.number, "color_weight", color_weight, at_least=0)
        self.blocking_weight = option(checks.number, "blocking_weight", blocking_weight, at_least=0)
        self.halo_weight = option(checks.number, "halo_weight", halo_weight, at_least=0)
        self.grid_weight = option(checks.number, "grid_weight", grid_weight, at_least=0)
        self.band_weights = option(checks.numbers, "band_weights", band_weights, (None,), at_least=0)
        count = len(self.band_weights)
        if count >= _LEVELS:
            raise ValueError(
                f"band_weights must have at most 5 entries, as the pyramid has bands; got {count}"
            )
        self.band_sigmas = option(checks.one_or_each, "band_sigmas", band_sigmas, count, above=0)
        self.block_power = int(option(checks.choice, "block_power", block_power, (2, 4)))
        self.sigmas = option(checks.numbers, "sigmas", sigmas, (_LEVELS,), above=0)
        self.neighbor_weights = option(
            checks.numbers, "neighbor_weights", neighbor_weights, (_LEVELS, 5, 5), at_least=0
        )
        self.level_weights = option(checks.numbers, "level_weights", level_weights, (_LEVELS,), above=0)
        self.chroma_weight = option(checks.one_or_each, "chroma_weight", chroma_weight, _LEVELS, above=0)
        self.contrast_weight = option(checks.number, "contrast_weight", contrast_weight, at_least=0)
        self.level_exponent = option(checks.number, "level_exponent", level_exponent, above=0)
        self._given = given
        self._finish(option, term_weights | {"nlpd_weight": nlpd_weight})

    def _starting_weights(self) -> dict[str, Any]:
        chroma, sigmas = self.chroma_weight, self.band_sigmas
        return {
            "sigmas": self.sigmas,
            "neighbors": self.neighbor_weights,
            "chroma_weights": chroma if isinstance(chroma, tuple) else (chroma,) * _LEVELS,
            "level_weights": self.level_weights,
            "band_sigmas": sigmas if isinstance(sigmas, tuple) else (sigmas,) * len(self.band_weights),
        }

    def _fixed_form(self) -> Form:
        return Form(
            color="ycbcr",
            has_own_divisors=False,
            prediction_share=0.5,
            contrast_weight=self.contrast_weight,
            halo_weight=self.halo_weight,
            level_exponent=self.level_exponent,
            block_power=self.block_power,
        )

    def _learned_fields(self) -> list[str]:
        return ["band_sigmas", "level_weights", "sigmas", "neighbors", "chroma_weights"]

    def _as_compared(self, y: Tensor, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """With `color="channels"`, each channel becomes a grey image."""
        if self.color != "channels":
            return y, x, mask
        return y.unsqueeze(-3), x.unsqueeze(-3), None if mask is None else mask.unsqueeze(-3)

    def _over_channels(self, values: Tensor, dim: int) -> Tensor:
        return values.mean(dim) if self.color == "channels" else values
